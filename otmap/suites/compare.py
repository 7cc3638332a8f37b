"""`otmap.compare`: run what a suite still lacks, and report all of it."""

from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from os import PathLike
from pathlib import Path
from typing import Any

from otmap._runtime.devices import default_threads
from otmap.errors import SpecError, did_you_mean, require
from otmap.execution.dispatcher import Dispatcher
from otmap.suites.cell import Cell, Record, failure, run_cells
from otmap.suites.comparison import Comparison as Comparison
from otmap.suites.grid import measure_name, plan_cells
from otmap.suites.measures import ERRORS
from otmap.suites.store import Store
from otmap.suites.suite import load_suite
from otmap.suites.tuning import trials_of, with_best_values

_NOT_RUN = failure("missing", "Not run yet.")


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
) -> Any:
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
        **settings: Keys of a suite file, which override the suite's. The axes are `objective`,
            `arch`, `solver`, `problem`, `seed`, `device` and every option of `run`, such as
            `steps`, `samples` and `learning_rate`; each takes one value or a list. Objectives,
            problems and `metrics` may be instances. `tune` gives the values to try for some
            options, and `measure` names the column to rank by. With `corrector` or `experiment`,
            correctors are ranked instead, and the only other axis is `seed`.

    Returns:
        A `Comparison`, or for correctors a `CorrectorComparison`.

    Examples:
        >>> import otmap
        >>> len(otmap.compare(objective="gaussian", seed=[0, 1], dry_run=True).frame)
        2
    """
    note = progress or (lambda line: None)
    if settings.keys() & {"corrector", "experiment"}:
        from otmap.suites.correctors.ranking import compare_correctors

        given = {"suite": suite, "scheduler": scheduler, "client": client, "dry_run": dry_run}
        return compare_correctors(out, note, **settings, **{k: v for k, v in given.items() if v})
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
    measure, store = measure_name(chosen.measure), Store(None if out is None else Path(out))
    if not dry_run:
        store.create()
    workers = workers or max(1, default_threads() // max(chosen.values("threads")))
    with closing(Dispatcher(workers, cluster, chosen.timeout, note)) as dispatcher:
        runner = _Runner(store, None if dry_run else dispatcher, note)
        trials = [trials_of(cell, chosen) for cell in cells]
        tuning = list({each.key: each for own in trials for some in own for each in some}.values())
        runner.complete(tuning, "Tuning trials")
        tuned = [
            with_best_values(*each, runner.records, measure)
            for each in zip(cells, trials, strict=True)
        ]
        runner.complete(list(filter(None, tuned)), "Cells")
    cells = [new or cell for new, cell in zip(tuned, cells, strict=True)]
    records = {cell.key: _NOT_RUN for cell in cells} | runner.records
    comparison = Comparison(cells, records, runner.reused, measure, tuning, store)
    if out is not None and not dry_run:
        comparison.save(out)
    return _with_known_measure(comparison)


class _Runner:
    """Without a `dispatcher`, and after Ctrl-C, it only looks results up."""

    def __init__(
        self, store: Store, dispatcher: Dispatcher | None, note: Callable[[str], None]
    ) -> None:
        self._store, self._dispatcher, self._note = store, dispatcher, note
        self.records: dict[str, Record] = {}
        self.reused = 0

    def complete(self, cells: Sequence[Cell], title: str) -> None:
        for cell in cells:
            skipped = cell.skip and failure("skipped", cell.skip)
            self.records[cell.key] = skipped or self._store.finished(cell) or _NOT_RUN
        self.reused += (stored := sum(self.records[cell.key]["status"] == "ok" for cell in cells))
        todo = [cell for cell in cells if self.records[cell.key] is _NOT_RUN]
        if self._dispatcher is None or not todo:
            return
        self._note(f"{title} to run: {len(todo)}. Stored already: {stored}.")
        dispatcher, self._dispatcher = self._dispatcher, None
        with suppress(KeyboardInterrupt), closing(run_cells(todo, dispatcher)) as outcomes:
            for count, (cell, record) in enumerate(outcomes, 1):
                self._store.save(cell, record)
                self.records[cell.key] = {k: v for k, v in record.items() if k != "map"}
                self._note(f"[{count}/{len(todo)}] {record['status']}: {cell}")
            self._dispatcher = dispatcher


def _with_known_measure(comparison: Comparison) -> Comparison:
    """A problem's own figures are known only once it has run, so a wrong name shows late."""
    name, frame = comparison.measure, comparison.frame
    if name is not None and (frame.status == "ok").any() and name not in [*frame, *ERRORS]:
        hint = did_you_mean(name, frame.select_dtypes(float))
        raise SpecError(f"No cell has the measure '{name}'. Any results are stored. {hint}")
    return comparison


def load_comparison(folder: str | PathLike[str], measure: str | None = None) -> Comparison:
    """Open the results that any version of otmap stored in a folder. Nothing runs.

    Args:
        folder: The `out` of an earlier `compare`.
        measure: The column to rank by.

    Examples:
        >>> import otmap
        >>> otmap.load_comparison("runs/compare", "l2_uvp").table  # doctest: +SKIP
    """
    stored = (store := Store(Path(folder))).everything()
    reused = sum(record["status"] == "ok" for _, record in stored)
    cells = [cell for cell, _ in stored if "tuning" not in cell.terms]
    trials = [cell for cell, _ in stored if "tuning" in cell.terms]
    records = {cell.key: record for cell, record in stored}
    return _with_known_measure(
        Comparison(cells, records, reused, measure_name(measure), trials, store)
    )
