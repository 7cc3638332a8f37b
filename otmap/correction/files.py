"""Read an experiment's files: every one is checked, and each batch's cells are drawn."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from otmap._runtime.limits import MAX_CATEGORIES, check_limit
from otmap.correction.batches import BatchStore, Rows, rows_to_learn_on
from otmap.correction.panel import Panel
from otmap.correction.sheet import Entry, is_control
from otmap.errors import DataError, require
from otmap.io.columns.categories import read_labels
from otmap.io.columns.lookup import Names
from otmap.io.formats.detect import open_table
from otmap.io.reading.reservoir import Reservoir
from otmap.io.tables.numbers import as_text
from otmap.io.tables.options import ReadOptions, Selection
from otmap.io.tables.table import Chunk, Table, no_value
from otmap.samples.labels import batch_spellings, spellings

#: The column of each flag's each name.
Roles = dict[tuple[str, str], int]


@dataclass(frozen=True)
class InputFiles:
    entries: Sequence[Entry]
    options: ReadOptions
    selection: Selection
    #: The columns that name a row's batch, that mark it as a control, and that are to be kept.
    batch: Sequence[str] = ()
    control: str | None = None
    covariates: Sequence[str] = ()

    @property
    def has_controls(self) -> bool:
        return self.control is not None or not all(entry.control for entry in self.entries)

    def open(self, entry: Entry) -> tuple[Names, Roles]:
        """A file, and the columns in it that describe its rows."""
        names, found = Names(open_table(entry.path, self.options)), {}
        wanted: dict[str, Sequence[str | None]] = {
            "--batch": self.batch,
            "--control": [self.control],
            "--labels": [self.selection.labels],
            "--covariates": [name for name in self.covariates if name.lower() not in entry.about],
        }
        for flag, listed in wanted.items():
            for name in filter(None, listed):
                if len(columns := names.matching(name)) == 1:
                    found[flag, name] = columns[0]
                elif columns or flag != "--labels":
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
            labelled |= ("--labels", files.selection.labels) in roles
            batches.sources.append(f"{table.path}, {table.row_word}")
            for chunk in table.chunks():
                everyone = np.ones(len(chunk.rows), bool)
                values, kept = table.points(chunk, places, files.selection.drop_missing, everyone)
                check(values[kept], str(entry.path))
                own, learnt, *about = _rows(table, chunk, entry, roles, files)
                origins = np.column_stack(np.broadcast_arrays(len(batches.sources) - 1, chunk.rows))
                for name in filter(None, pd.unique(own)):
                    if name not in reservoirs:
                        check_limit(
                            "Batches", len(reservoirs) + 1, MAX_CATEGORIES, "Check --batch."
                        )
                        size = files.selection.max_rows or rows_to_learn_on(panel.dim)
                        reservoirs[name] = Reservoir(size, np.random.default_rng(seed))
                    rows = kept & learnt & (own == name)
                    reservoirs[name].add(*(each[rows] for each in (values, *about, origins)))
            for line in table.notes:
                note(line)
        for name, reservoir in reservoirs.items():
            if not reservoir.seen:
                lacking = "control" if files.has_controls else "complete row"
                raise DataError(f"The batch '{name}' has no {lacking} to learn on. Each needs one.")
            batches.add(name, Rows(*reservoir.take()), reservoir.seen)
    require(labelled, f"No file has a column '{files.selection.labels}' for --labels.")


def _rows(
    table: Table, chunk: Chunk, entry: Entry, roles: Roles, files: InputFiles
) -> tuple[np.ndarray, ...]:
    """Each row's batch, whether it is learnt on, its label, and its covariates."""
    read = {role: read_labels(table, chunk, column) for role, column in roles.items()}
    count, may_lack = len(chunk.rows), files.selection.drop_missing
    own, learnt = np.full(count, entry.batch, object), np.full(count, entry.control)
    if entry.batch is None:
        keys = np.column_stack([read["--batch", key] for key in files.batch])
        if (keys == "").any() and not may_lack:
            row, key = np.argwhere(keys == "")[0]
            column = roles["--batch", files.batch[key]]
            cell = as_text(chunk.cells(column))[row].as_py()
            raise DataError(f"{table.place(chunk.rows[row], column)}: {no_value(cell)}")
        codes, names = batch_spellings(keys, count, "table")
        own = np.array(names, object)[codes]
    if files.control is not None:
        codes, distinct = pd.factorize(read[role := ("--control", files.control)])
        place = f"{table.path}, {table.label(roles[role])}"
        learnt &= np.array([is_control(mark, place) for mark in distinct])[codes]
    covariates = np.empty((count, len(files.covariates)), object)
    for j, name in enumerate(files.covariates):
        given = read.get(("--covariates", name), np.full(count, entry.about.get(name.lower())))
        codes, names = spellings(given, count, "table", "covariates")
        covariates[:, j] = np.array(names, object)[codes]
    if may_lack:
        learnt &= (covariates != "").all(1)
    labels = read.get(("--labels", files.selection.labels or ""), np.full(count, "", object))
    return own, learnt, labels, covariates
