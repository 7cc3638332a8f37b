"""Run the fits side by side, and keep each as it ends, so that none is repeated after a kill."""

import base64
import hashlib
from collections.abc import Callable, Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

from otmap.correction.jobs import FUNCTION, fit_batch
from otmap.devices import default_threads
from otmap.errors import OtmapError, TrainingError, require
from otmap.io.output.atomic import atomic_output
from otmap.suites.cell import Job
from otmap.suites.cluster import run_on_dask
from otmap.suites.processes import LocalWorkers, Outcomes
from otmap.training.context import ProgressBar
from otmap.transport.storage import load
from otmap.transport.transport_map import TransportMap

_TIMEOUT = 6 * 3600.0


class Runner:
    """`cluster` is a Dask client, or a scheduler's address."""

    def __init__(
        self,
        folder: Path,
        workers: int | None,
        cluster: Any,
        progress: ProgressBar,
        note: Callable[[str], None],
    ) -> None:
        require(workers is None or cluster is None, "Give workers or a scheduler, not both.")
        require(workers is None or workers >= 1, f"workers must be 1 or more, not {workers}.")
        self.workers, self.progress, self.note = workers or default_threads(), progress, note
        self._folder, self._cluster = folder, cluster
        self._local: LocalWorkers | None = None
        #: How many fits were found from an earlier run, and how many were made.
        self.reused = self.fitted = 0

    def fit(
        self, stage: str, requests: Mapping[str, Callable[[], Any]], quick: bool = False
    ) -> dict[str, TransportMap]:
        """A map for each batch's request. `quick` ones are not worth starting processes for."""
        jobs = [Job(FUNCTION, request, name) for name, request in requests.items()]
        paths = {job.name: self._path(job) for job in jobs}
        todo = [job for job in jobs if not paths[job.name].exists()]
        self.reused += len(jobs) - len(todo)
        self.progress.update(stage, 1 - len(todo) / max(1, len(jobs)))
        with closing(self._outcomes(todo, quick)) as outcomes:
            for left, (job, record) in zip(reversed(range(len(todo))), outcomes, strict=True):
                if record["status"] != "ok":
                    raise TrainingError(f"The batch '{job.name}' failed: {record['reason']}")
                with atomic_output(paths[job.name]) as temporary:
                    temporary.write_bytes(base64.b64decode(record["map"]))
                self.fitted += 1
                self.progress.update(stage, 1 - left / len(jobs))
        return {name: load(path) for name, path in paths.items()}

    def close(self) -> None:
        if self._local is not None:
            self._local.close()
            self._local = None

    def _path(self, job: Job) -> Path:
        return self._folder / f"{hashlib.sha256(job.to_json().encode()).hexdigest()[:32]}.otmap"

    def _outcomes(self, jobs: list[Job], quick: bool) -> Outcomes:
        if jobs and self._cluster is not None:
            yield from run_on_dask(jobs, self._cluster, _TIMEOUT, self.note)
        elif self._local is not None or (min(self.workers, len(jobs)) > 1 and not quick):
            self._local = self._local or LocalWorkers(self.workers)
            yield from self._local.run(jobs, _TIMEOUT)
        else:
            for job in jobs:
                try:
                    yield job, {"status": "ok"} | fit_batch(job.payload())
                except OtmapError as error:
                    yield job, {"status": "failed", "reason": str(error)}
