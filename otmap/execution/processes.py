"""Long-lived worker processes, each replaced when a job hangs or kills it."""

import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import IO

from otmap.execution.jobs import Job, Outcomes, Record, Request, failure

_START_SECONDS = 600
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")


class Worker:
    """One child process. A plain subprocess, since a Dask worker may not fork children."""

    def __init__(self, name: str, threads: int) -> None:
        self.name, self.threads = name, threads
        environment = {f"POT_BACKEND_DISABLE_{b}": "1" for b in ("JAX", "TENSORFLOW", "CUPY")}
        environment |= os.environ
        environment |= dict.fromkeys(_THREAD_VARIABLES, str(threads))
        environment["PYTHONPATH"] = os.pathsep.join(entry or "." for entry in sys.path)
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", "otmap.execution.child", name],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=environment,
        )
        self._replies: SimpleQueue[Record | None] = SimpleQueue()
        threading.Thread(target=self._listen, args=(self._process.stdout,), daemon=True).start()

    @property
    def alive(self) -> bool:
        return self._process.poll() is None

    def run(self, request: Request, timeout: float) -> Record:
        assert self._process.stdin is not None
        limit = timeout + request.seconds
        with suppress(OSError, ValueError):
            self._process.stdin.write(pickle.dumps(request))
            self._process.stdin.flush()
        try:
            reply = self._replies.get(timeout=_START_SECONDS)
            if reply is not None and reply["status"] == "started":
                reply = self._replies.get(timeout=limit)
            if reply is not None:
                return reply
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

    def _listen(self, replies: IO[bytes]) -> None:
        with replies, suppress(EOFError, pickle.UnpicklingError):
            while True:
                self._replies.put(pickle.load(replies))
        self._replies.put(None)


class Pool:
    """Gives each calling thread a worker of its own."""

    def __init__(self) -> None:
        self._workers: dict[int, Worker] = {}
        self._lock = threading.Lock()
        self._closed = False

    def run(self, request: Request, timeout: float, name: str) -> Record:
        with self._lock:
            if self._closed:
                return failure("missing", "The run was stopped.")
            worker = self._workers.get(threading.get_ident())
            if worker is not None and worker.threads != request.threads:
                worker.stop()
            if worker is None or not worker.alive:
                worker = Worker(name, request.threads)
                self._workers[threading.get_ident()] = worker
        return worker.run(request, timeout)

    def close(self) -> None:
        with self._lock:
            self._closed = True
        for worker in self._workers.values():
            worker.stop()


class LocalWorkers:
    """Processes that last from one list of work to the next."""

    def __init__(self, count: int) -> None:
        self._pool, self._threads = Pool(), ThreadPoolExecutor(count, "local")

    def run(self, jobs: Sequence[Job], timeout: float) -> Outcomes:
        def run(job: Job) -> tuple[Job, Record]:
            return job, self._pool.run(job.request(), timeout, threading.current_thread().name)

        # No list of the futures is kept here, so a record is freed once it has been used.
        for future in as_completed([self._threads.submit(run, job) for job in jobs]):
            yield future.result()

    def close(self) -> None:
        self._pool.close()
        self._threads.shutdown(cancel_futures=True)
