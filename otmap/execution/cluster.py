"""Run jobs on Dask. Each task uses a child process, so no job can harm its Dask worker."""

import pickle
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, suppress
from typing import Any

from otmap.errors import MissingExtraError, OtmapError, install_hint
from otmap.execution.jobs import Job, Outcomes, Record, Request, failure
from otmap.execution.processes import Pool

_CONNECT_SECONDS = 15
_WAITING_BYTES = 10_000_000
#: On a Dask worker: the child processes of each run.
_POOLS: dict[str, Pool] = {}


def run_on_dask(
    jobs: Sequence[Job], cluster: Any, timeout: float, note: Callable[[str], None]
) -> Outcomes:
    """Yield each job with its record. `cluster` is a client, or a scheduler's address."""
    try:
        import distributed
    except ImportError as error:
        raise MissingExtraError(f"A scheduler needs Dask: {install_hint('dask')}") from error
    with ExitStack() as stack:
        client = stack.enter_context(_connect(cluster)) if isinstance(cluster, str) else cluster
        if not client.nthreads():
            note("The scheduler has no worker yet. Waiting for one.")
        token = uuid.uuid4().hex
        task = _task()
        futures: dict[Any, Job] = {}
        ended, waiting = distributed.as_completed(loop=client.loop), enumerate(jobs)
        largest = 1

        def submit() -> None:
            nonlocal largest
            # Small jobs all wait on the scheduler, so that a cluster that adapts sees them.
            least = 2 * sum(client.nthreads().values()) + 1
            while len(futures) < max(least, _WAITING_BYTES // largest):
                index, job = next(waiting, (0, None))
                if job is None:
                    return
                request = job.request()
                largest = max(largest, len(request.payload))
                key = f"otmap-{token}-{index}"
                future = client.submit(task, pickle.dumps(request), timeout, token, key=key)
                futures[future] = job
                ended.add(future)

        try:
            submit()
            for future in ended:
                yield futures.pop(future), _outcome(future)
                submit()
        finally:
            # The scheduler may be gone.
            with suppress(Exception):
                client.cancel(list(futures))
                client.run(close_pool, token, on_error="ignore")


def run_request(request: Request, timeout: float, token: str, worker: str) -> Record:
    return _POOLS.setdefault(token, Pool()).run(request, timeout, worker)


def close_pool(token: str) -> None:
    _POOLS.setdefault(token, Pool()).close()


def _task() -> Callable[[bytes, float, str], Record]:
    # A local function travels by value, so that even a worker without otmap can say so.
    def task(request: bytes, timeout: float, token: str) -> dict[str, Any]:
        from distributed import get_worker

        worker = get_worker()
        name = worker.address + ("" if worker.name == worker.address else f" ({worker.name})")
        try:
            from otmap.execution.cluster import run_request
        except ImportError:
            reason = f"Worker {name} lacks this version of otmap. Install it there."
            return {"status": "failed", "reason": reason, "worker": name}
        return run_request(pickle.loads(request), timeout, token, name)

    return task


def _connect(address: str) -> Any:
    from distributed import Client

    try:
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise OtmapError(
            f"No Dask scheduler answers at {address} ({error}). Start one with `dask scheduler`, "
            "or leave --scheduler out."
        ) from error


def _outcome(future: Any) -> Record:
    try:
        return future.result()
    except (Exception, CancelledError) as error:
        return failure("crashed", f"Dask lost the job: {type(error).__name__}: {error}")
