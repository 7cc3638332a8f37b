"""Read an experiment's files: every one is checked, and each batch's cells are drawn."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from otmap._runtime.limits import MAX_CATEGORIES, check_limit
from otmap.correction.batches import BatchStore, labelled_cells, rows_to_learn_on
from otmap.correction.panel import Panel
from otmap.correction.sheet import Entry, batch_name, is_control
from otmap.errors import DataError, require
from otmap.io.columns.categories import read_labels
from otmap.io.columns.lookup import Names
from otmap.io.formats.detect import open_table
from otmap.io.reading.reservoir import Reservoir
from otmap.io.tables.options import ReadOptions, Selection
from otmap.io.tables.table import Chunk, Table, no_value


@dataclass(frozen=True)
class InputFiles:
    entries: Sequence[Entry]
    options: ReadOptions
    selection: Selection
    #: The columns that name a row's batch, and that mark it as a control.
    batch: str | None = None
    control: str | None = None

    def open(self, entry: Entry) -> tuple[Names, dict[str, int]]:
        """A file, and the columns in it that describe its rows."""
        names = Names(open_table(entry.path, self.options))
        wanted = {
            "--batch": self.batch,
            "--control": self.control,
            "--labels": self.selection.labels,
        }
        found = {}
        for flag, name in wanted.items():
            if len(columns := [] if name is None else names.matching(name)) == 1:
                found[flag] = columns[0]
            elif name is not None and (columns or flag != "--labels"):
                raise names.unknown(name, f"for {flag}")
        return names, found

    def tables(self) -> Iterator[tuple[Names, set[int]]]:
        return ((names, set(found.values())) for names, found in map(self.open, self.entries))


def collect(
    files: InputFiles,
    panel: Panel,
    batches: BatchStore,
    seed: int,
    check: Callable[[np.ndarray, str], None],
    note: Callable[[str], None],
) -> None:
    """A batch's files are read together, so that only one batch's cells are held at a time."""
    groups = defaultdict(list)
    for entry in sorted(files.entries, key=lambda entry: entry.path.name):
        groups[entry.batch].append(entry)
    labelled = files.selection.labels is None
    for entries in groups.values():
        reservoirs: dict[str, Reservoir] = {}
        for entry in entries:
            names, roles = files.open(entry)
            table, places = names.table, panel.places(names, set(roles.values()))
            labelled |= "--labels" in roles
            for chunk in table.chunks():
                everyone = np.ones(len(chunk.rows), bool)
                values, kept = table.points(chunk, places, files.selection.drop_missing, everyone)
                check(values[kept], str(entry.path))
                own, learnt, labels = _rows(table, chunk, entry, roles, files.selection)
                for name in filter(None, pd.unique(own)):
                    if name not in reservoirs:
                        check_limit(
                            "Batches", len(reservoirs) + 1, MAX_CATEGORIES, "Check --batch."
                        )
                        size = files.selection.max_rows or rows_to_learn_on(panel.dim)
                        reservoirs[name] = Reservoir(size, np.random.default_rng(seed))
                    rows = kept & learnt & (own == name)
                    reservoirs[name].add(values[rows], labels[rows])
            for line in table.notes:
                note(line)
        for name, reservoir in reservoirs.items():
            if not reservoir.seen:
                raise DataError(f"The batch '{name}' has no control to learn on. Each needs one.")
            batches.add(name, labelled_cells(*reservoir.take()), reservoir.seen)
    require(labelled, f"No file has a column '{files.selection.labels}' for --labels.")


def _rows(
    table: Table, chunk: Chunk, entry: Entry, roles: dict[str, int], selection: Selection
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's batch, whether it is learnt on, and its label."""
    read = {flag: read_labels(table, chunk, column) for flag, column in roles.items()}
    own, learnt = (
        np.full(len(chunk.rows), entry.batch, object),
        np.full(len(chunk.rows), entry.control),
    )
    if entry.batch is None:
        codes, distinct = pd.factorize(read["--batch"])
        own = np.array([*map(batch_name, distinct)], object)[codes]
        if (own == "").any() and not selection.drop_missing:
            place = table.place(chunk.rows[(own == "").argmax()], roles["--batch"])
            raise DataError(f"{place}: {no_value('')}")
    if "--control" in read:
        codes, distinct = pd.factorize(read["--control"])
        place = f"{table.path}, {table.label(roles['--control'])}"
        learnt &= np.array([is_control(batch_name(mark), place) for mark in distinct])[codes]
    return own, learnt, read.get("--labels", np.full(len(chunk.rows), "", object))
