"""Send jobs to local processes or to Dask, as the user chose."""

from collections.abc import Callable, Sequence
from typing import Any

from otmap.errors import OtmapError
from otmap.execution.cluster import run_on_dask
from otmap.execution.jobs import Job, Outcomes, find_function, raised
from otmap.execution.processes import LocalWorkers


class Dispatcher:
    """`cluster` is a Dask client, a scheduler's address, or None for so many local `workers`."""

    def __init__(
        self, workers: int, cluster: Any, timeout: float, note: Callable[[str], None]
    ) -> None:
        self.workers, self._cluster, self._timeout, self._note = workers, cluster, timeout, note
        self._local: LocalWorkers | None = None

    def run(self, jobs: Sequence[Job], in_process: bool = False) -> Outcomes:
        """With `in_process`, no process is started for these jobs, and their data is not copied."""
        if jobs and self._cluster is not None:
            yield from run_on_dask(jobs, self._cluster, self._timeout, self._note)
        elif self._local is not None or not in_process:
            self._local = self._local or LocalWorkers(self.workers)
            yield from self._local.run(jobs, self._timeout)
        else:
            for job in jobs:
                try:
                    record = find_function(job.function)(job.payload(), "")
                except OtmapError as error:
                    record = raised(error, "")
                yield job, record

    def close(self) -> None:
        if self._local is not None:
            self._local.close()
            self._local = None
