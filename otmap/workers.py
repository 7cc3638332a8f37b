"""Spread a fit's stages, batches and plans over the cores, without changing any result."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from time import perf_counter
from types import TracebackType
from typing import Self, TypeVar

import torch

from otmap.devices import set_own_threads
from otmap.randomness import generator

Item = TypeVar("Item")
Result = TypeVar("Result")

# Below this many seconds an item, threads spend longer passing the GIL than they save.
_WORTH_A_THREAD = 0.001
_TRIAL_CALLS = 2


class Workers:
    """A thread pool whose results come back in order.

    Each kind of job runs serially at first. It moves to threads if it is slow enough to gain,
    and if it drew no random numbers, whose order threads would shuffle.
    """

    def __init__(self, threads: int, idle: Callable[[], bool] = lambda: True) -> None:
        self.threads, self._pool, self._idle = threads, None, idle
        if threads > 1:
            self._pool = ThreadPoolExecutor(threads - 1, initializer=set_own_threads, initargs=(1,))
        self._trials: dict[str, list[float]] = {}

    def keep_serial(self, kind: str) -> None:
        self._trials[kind] = [0.0] * _TRIAL_CALLS

    def map(self, kind: str, job: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        if self._pool is None or len(items) < 2:
            return [job(item) for item in items]
        trials = self._trials.setdefault(kind, [])
        results: list[Result] = []
        while len(trials) < _TRIAL_CALLS and len(results) < len(items):
            random_state, start = generator().get_state(), perf_counter()
            results.append(job(items[len(results)]))
            unchanged = torch.equal(random_state, generator().get_state())
            trials.append(perf_counter() - start if unchanged else 0.0)
        left = items[len(results) :]
        if len(left) < 2 or min(trials) <= _WORTH_A_THREAD or not self._idle():
            return [*results, *map(job, left)]
        # This thread works too: on the first item, then on those that no other has begun.
        futures = [self._pool.submit(job, item) for item in left[1:]]
        first = job(left[0])
        own = {k: job(left[k + 1]) for k in reversed(range(len(futures))) if futures[k].cancel()}
        rest = (own[k] if k in own else future.result() for k, future in enumerate(futures))
        return [*results, first, *rest]

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        if self._pool is not None:
            self._pool.shutdown(cancel_futures=True)


def side_by_side(jobs: Sequence[Callable[[], Result]], threads: int) -> list[Result]:
    """The results of independent jobs, which start in order. Each seeds its own random numbers."""
    if min(threads, len(jobs)) < 2:
        return [job() for job in jobs]
    pool = ThreadPoolExecutor(threads, initializer=set_own_threads, initargs=(1,))
    try:
        return list(pool.map(lambda job: job(), jobs))
    finally:
        pool.shutdown(cancel_futures=True)
