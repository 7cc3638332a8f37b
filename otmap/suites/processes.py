"""Long-lived worker processes, each replaced when a cell hangs or kills it."""

import json
import os
import subprocess
import sys
import threading
from collections.abc import Generator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import closing, suppress
from queue import Empty, SimpleQueue
from typing import IO, Any

from otmap.suites.cell import Cell, Job, Record, failure

#: Each cell or job with its record.
Outcomes = Generator[tuple[Any, Record], None, None]

_START_SECONDS = 600
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")


class Worker:
    """One child process. A plain subprocess, since a Dask worker may not fork children."""

    def __init__(self, name: str, threads: int) -> None:
        self.name = name
        environment = {f"POT_BACKEND_DISABLE_{b}": "1" for b in ("JAX", "TENSORFLOW", "CUPY")}
        environment |= os.environ
        environment |= dict.fromkeys(_THREAD_VARIABLES, str(threads))
        environment["PYTHONPATH"] = os.pathsep.join(entry or "." for entry in sys.path)
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", "otmap.suites.child", name],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=environment,
            text=True,
        )
        self._ready = False
        self._replies: SimpleQueue[str] = SimpleQueue()
        threading.Thread(target=self._listen, args=(self._process.stdout,), daemon=True).start()

    @property
    def alive(self) -> bool:
        return self._process.poll() is None

    def run(self, cell: Cell | Job, timeout: float) -> Record:
        assert self._process.stdin is not None
        limit = timeout + cell.terms.get("time", 0)
        try:
            self._ready = self._ready or bool(self._replies.get(timeout=_START_SECONDS))
            if self._ready:
                with suppress(OSError, ValueError):
                    print(cell.to_json(), file=self._process.stdin, flush=True)
                if (reply := self._replies.get(timeout=limit)).endswith("\n"):
                    return json.loads(reply)
        except Empty:
            self.stop()
            reason = f"No result after {limit:g} s. If it needs longer, raise --timeout."
            return failure("timeout", reason, self.name)
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(5)
        self.stop()
        code = self._process.returncode
        how = f"was killed by signal {-code}" if code < 0 else f"exited with code {code}"
        return failure("crashed", f"The process of worker {self.name} {how}.", self.name)

    def stop(self) -> None:
        self._process.kill()
        self._process.wait()
        with suppress(OSError):
            self._process.stdin.close()  # type: ignore[union-attr]

    def _listen(self, replies: IO[str]) -> None:
        with replies:
            for line in replies:
                self._replies.put(line)
        self._replies.put("")


class Pool:
    """Gives each calling thread a worker of its own."""

    def __init__(self) -> None:
        self._workers: dict[int, Worker] = {}
        self._lock = threading.Lock()
        self._closed = False

    def run(self, cell: Cell | Job, timeout: float, name: str) -> Record:
        with self._lock:
            if self._closed:
                return failure("missing", "The comparison was stopped.")
            worker = self._workers.get(threading.get_ident())
            if worker is None or not worker.alive:
                worker = Worker(name, cell.terms["threads"])
                self._workers[threading.get_ident()] = worker
        return worker.run(cell, timeout)

    def close(self) -> None:
        with self._lock:
            self._closed = True
        for worker in self._workers.values():
            worker.stop()


class LocalWorkers:
    """Processes that last from one list of work to the next."""

    def __init__(self, count: int) -> None:
        self._pool, self._threads = Pool(), ThreadPoolExecutor(count, "local")

    def run(self, cells: Sequence[Cell | Job], timeout: float) -> Outcomes:
        """Yield each cell with its record, as it ends."""

        def run(cell: Cell | Job) -> tuple[Cell | Job, Record]:
            return cell, self._pool.run(cell, timeout, threading.current_thread().name)

        # No list of the futures is kept here, so a record is freed once it has been used.
        for future in as_completed([self._threads.submit(run, cell) for cell in cells]):
            yield future.result()

    def close(self) -> None:
        self._pool.close()
        self._threads.shutdown(cancel_futures=True)


def run_locally(cells: Sequence[Cell], workers: int, timeout: float) -> Outcomes:
    """Yield each cell with its record, as it ends."""
    with closing(LocalWorkers(workers)) as local:
        yield from local.run(cells, timeout)
