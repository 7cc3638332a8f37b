"""`otmap.compare`: run what a suite still lacks, and report all of it."""

from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from otmap._runtime.devices import default_threads
from otmap.errors import require
from otmap.execution.dispatcher import Dispatcher
from otmap.io.output.folders import output_folder
from otmap.suites import tables
from otmap.suites.cell import Cell, Record, failure, run_cells
from otmap.suites.grid import plan_cells
from otmap.suites.results import rank, tidy_frame
from otmap.suites.store import Store
from otmap.suites.suite import load_suite


@dataclass(frozen=True, repr=False)
class Comparison:
    """The result of `otmap.compare`. See `frame` and `ranking` for its tables.

    Attributes:
        cells: The runs: one for each objective, network, solver, problem, seed and device.
        records: Each cell's status and metrics, by its key.
        reused: How many results an earlier run had stored.
    """

    cells: Sequence[Cell]
    records: dict[str, Record]
    reused: int

    @cached_property
    def frame(self) -> pd.DataFrame:
        """One row for each cell, with versions and hardware."""
        return tidy_frame(self.cells, self.records)

    @cached_property
    def ranking(self) -> pd.DataFrame:
        """One row for each problem and method, with the spread over seeds."""
        return rank(self.frame)

    def save(self, folder: str | PathLike[str]) -> None:
        """Write results.csv, ranking.md, ranking.tex and report.html to `folder`."""
        from otmap.suites.report import to_html

        Store(Path(folder)).create()
        texts = {
            "results.csv": tables.to_csv(self.frame),
            "ranking.md": tables.to_markdown(self.ranking),
            "ranking.tex": tables.to_latex(self.ranking),
            "report.html": to_html(self.frame, self.ranking, self.records),
        }
        with output_folder(Path(folder)) as staged:
            for name, text in texts.items():
                (staged / name).write_text(text, "utf-8")

    def __repr__(self) -> str:
        return f"Comparison({self.frame.status.value_counts().to_dict()})"


def compare(
    suite: str | PathLike[str] | None = None,
    *,
    out: str | PathLike[str] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    client: Any = None,
    dry_run: bool = False,
    progress: Callable[[str], None] | None = None,
    **settings: Any,
) -> Comparison:
    """Run every combination of methods and problems in a suite, and rank the methods.

    Ctrl-C returns what is finished; the other cells have the status "missing".

    Args:
        suite: The name of a built-in suite, or a TOML file.
        out: A folder that stores each result, so that a second call runs only what it lacks.
        workers: The number of local processes.
        scheduler: The address of a Dask scheduler to run on instead.
        client: A Dask client to run on instead.
        dry_run: List the cells, and run none.
        progress: A function that is called with each line of progress.
        **settings: Keys of a suite file, which override the suite's: the axes `objective`, `arch`,
            `solver`, `problem`, `seed` and `device`, and terms such as `steps` and `time`.

    Examples:
        >>> import otmap
        >>> len(otmap.compare(objective="gaussian", seed=[0, 1], dry_run=True).frame)
        2
    """
    chosen = load_suite(suite, **settings)
    require(
        sum(place is not None for place in (workers, scheduler, client)) <= 1,
        "Give only one of workers, scheduler and client: a Dask cluster has its own workers.",
    )
    require(
        workers is None or (type(workers) is int and workers >= 1),
        f"workers must be a whole number, 1 or more, not {workers!r}.",
    )
    cluster = scheduler if client is None else client
    cells = plan_cells(chosen, local=cluster is None)
    store = None if out is None else Store(Path(out))
    records = {cell.key: _known(cell, store) for cell in cells}
    reused = sum(record["status"] == "ok" for record in records.values())
    if dry_run:
        return Comparison(cells, records, reused)
    if store is not None:
        store.create()
    note = progress or (lambda line: None)
    if todo := [cell for cell in cells if records[cell.key]["status"] == "missing"]:
        note(f"Cells to run: {len(todo)}. Stored already: {reused}.")
        workers = workers or max(1, default_threads() // chosen.threads)
        dispatcher = Dispatcher(workers, cluster, chosen.timeout, note)
        outcomes = run_cells(todo, dispatcher)
        with suppress(KeyboardInterrupt), closing(dispatcher), closing(outcomes):
            for count, (cell, record) in enumerate(outcomes, 1):
                if store is not None:
                    store.save(cell, record)
                records[cell.key] = record
                note(f"[{count}/{len(todo)}] {record['status']}: {cell}")
    comparison = Comparison(cells, records, reused)
    if out is not None:
        comparison.save(out)
    return comparison


def load_comparison(folder: str | PathLike[str]) -> Comparison:
    """The results that `compare` stored in `folder`, in any version of otmap. Nothing runs.

    Examples:
        >>> import otmap
        >>> otmap.load_comparison("results").ranking  # doctest: +SKIP
    """
    stored = Store(Path(folder)).everything()
    reused = sum(record["status"] == "ok" for _, record in stored)
    return Comparison([cell for cell, _ in stored], {c.key: r for c, r in stored}, reused)


def _known(cell: Cell, store: Store | None) -> Record:
    if cell.skip:
        return failure("skipped", cell.skip)
    return (store and store.finished(cell)) or failure("missing", "Not run yet.")
