"""Run a correction's fits side by side, and keep each as it ends, so that a kill repeats none."""

from collections.abc import Callable, Mapping
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

from otmap._runtime.cores import usable_cores
from otmap._runtime.progress import ProgressBar
from otmap.correction.jobs import FUNCTION, BatchFit
from otmap.errors import TrainingError, require
from otmap.execution.dispatcher import Dispatcher
from otmap.execution.jobs import Job
from otmap.interfaces.corrector import CorrectionSettings, FitRequest
from otmap.transport.storage import load
from otmap.transport.transport_map import TransportMap

_TIMEOUT = 6 * 3600.0


class Runner:
    """Fits are kept in `folder`, if there is one. `cluster` is a Dask client or an address."""

    def __init__(
        self,
        folder: Path | None,
        workers: int | None,
        cluster: Any,
        progress: ProgressBar,
        note: Callable[[str], None],
    ) -> None:
        require(workers is None or cluster is None, "Give workers or a scheduler, not both.")
        require(workers is None or workers >= 1, f"workers must be 1 or more, not {workers}.")
        self.workers, self.progress, self.note = workers or usable_cores(), progress, note
        self._folder, self._dispatcher = folder, Dispatcher(self.workers, cluster, _TIMEOUT, note)
        #: How many fits were found from an earlier run, and how many were made.
        self.reused = self.fitted = 0

    def fit(
        self,
        title: str,
        requests: Mapping[str, Callable[[], FitRequest]],
        settings: CorrectionSettings,
        quick: bool,
    ) -> dict[str, TransportMap]:
        def job(name: str) -> BatchFit:
            return BatchFit(requests[name](), settings)

        folder = self._folder
        paths = {} if folder is None else {n: folder / f"{job(n).key}.otmap" for n in requests}
        maps = {name: load(path) for name, path in paths.items() if path.exists()}
        self.reused += len(maps)
        todo = [Job(FUNCTION, partial(job, name), name) for name in requests if name not in maps]
        self.progress.update(title, len(maps) / max(1, len(requests)))
        in_process = quick or min(self.workers, len(todo)) < 2
        with closing(self._dispatcher.run(todo, in_process)) as outcomes:
            for done, record in outcomes:
                if record["status"] != "ok":
                    raise TrainingError(f"The batch '{done.name}' failed: {record['reason']}")
                maps[done.name] = record["map"].restored(done.name)
                if paths:
                    maps[done.name].save(paths[done.name])
                self.fitted += 1
                self.progress.update(title, len(maps) / len(requests))
        return {name: maps[name] for name in requests}

    def close(self) -> None:
        self._dispatcher.close()
