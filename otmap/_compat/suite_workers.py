"""`otmap.suites.processes` and `otmap.suites.cluster` as released, which took cells, not jobs."""

from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from typing import Any

from otmap.execution import cluster as dask
from otmap.execution import processes
from otmap.execution.dispatcher import Dispatcher
from otmap.execution.jobs import Record
from otmap.suites.cell import Cell, run_cells

Outcomes = Generator[tuple[Cell, Record], None, None]
close_pool = dask.close_pool


class Worker(processes.Worker):
    def run(self, cell: Any, timeout: float) -> Record:
        return super().run(cell.job().request(), timeout)


class Pool(processes.Pool):
    def run(self, cell: Any, timeout: float, name: str) -> Record:
        return super().run(cell.job().request(), timeout, name)


def run_locally(cells: Sequence[Cell], workers: int, timeout: float) -> Outcomes:
    with closing(Dispatcher(workers, None, timeout, print)) as dispatcher:
        yield from run_cells(cells, dispatcher)


def run_on_dask(
    cells: Sequence[Cell], cluster: Any, timeout: float, note: Callable[[str], None]
) -> Outcomes:
    return run_cells(cells, Dispatcher(0, cluster, timeout, note))


def run_cell(cell: dict[str, Any], timeout: float, token: str, worker: str) -> Record:
    return dask.run_request(Cell(**cell).job().request(), timeout, token, worker)
