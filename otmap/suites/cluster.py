"""Run cells on Dask. Each task uses a child process, so no cell can harm its Dask worker."""

import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, suppress
from itertools import islice
from typing import Any

from otmap.errors import MissingExtraError, OtmapError, install_hint
from otmap.suites.cell import Cell, Job, Record, failure, from_json
from otmap.suites.processes import Outcomes, Pool

_CONNECT_SECONDS = 15
#: On a Dask worker: the child processes of each running comparison.
_POOLS: dict[str, Pool] = {}


def run_on_dask(
    cells: Sequence[Cell | Job], cluster: Any, timeout: float, note: Callable[[str], None]
) -> Outcomes:
    """Yield each cell with its record. `cluster` is a client, or a scheduler's address."""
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
        futures: dict[Any, Cell | Job] = {}
        ended, waiting = distributed.as_completed(loop=client.loop), enumerate(cells)

        def submit() -> None:
            # A job carries its data, so only a few wait on the scheduler at a time.
            heavy = any(isinstance(cell, Job) for cell in cells)
            room = 2 * sum(client.nthreads().values()) + 1 - len(futures) if heavy else len(cells)
            for index, cell in islice(waiting, max(room, 0)):
                key = f"otmap-{token}-{index}"
                futures[future := client.submit(task, cell.to_json(), timeout, token, key=key)] = (
                    cell
                )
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


def run_cell(cell: dict[str, Any], timeout: float, token: str, worker: str) -> Record:
    return _POOLS.setdefault(token, Pool()).run(from_json(cell), timeout, worker)


def close_pool(token: str) -> None:
    _POOLS.setdefault(token, Pool()).close()


def _task() -> Callable[[str, float, str], Record]:
    # A local function travels by value, so that even a worker without otmap can say so.
    def task(cell: str, timeout: float, token: str) -> dict[str, Any]:
        import json

        from distributed import get_worker

        worker = get_worker()
        name = worker.address + ("" if worker.name == worker.address else f" ({worker.name})")
        try:
            from otmap.suites.cluster import run_cell
        except ImportError:
            reason = f"Worker {name} lacks otmap. Install it there."
            return {"status": "failed", "reason": reason, "worker": name}
        return run_cell(json.loads(cell), timeout, token, name)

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
        return failure("crashed", f"Dask lost the cell: {type(error).__name__}: {error}")
