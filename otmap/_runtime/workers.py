"""Spread a fit's stages, batches and plans over the cores, without changing any result."""

from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from time import perf_counter
from types import TracebackType
from typing import Any, Generic, Self, TypeVar

import numpy as np
import torch

from otmap._runtime.devices import set_own_threads
from otmap._runtime.randomness import generator
from otmap._runtime.tapes.turns import TURN, await_count

Item = TypeVar("Item")
Result = TypeVar("Result")

# Below this many seconds an item, threads spend longer passing the GIL than they save.
_WORTH_A_THREAD = 0.001
_TRIAL_CALLS = 2


class _Round(Generic[Item, Result]):
    """Items of which each thread takes the next that no other has begun."""

    def __init__(self, job: Callable[[Item], Result], items: Sequence[Item], number: int) -> None:
        self._job, self._pending, self.number = job, deque(enumerate(items)), number
        self.futures: list[Future[Result]] = [Future() for _ in items]
        self.done = np.zeros((len(items), 1), np.int64)

    def work(self) -> None:
        while True:
            try:
                k, item = self._pending.popleft()
            except IndexError:
                return
            try:
                self.futures[k].set_result(self._job(item))
            except BaseException as error:
                self._pending.clear()
                self.futures[k].set_exception(error)
            self.done[k] = 1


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
        self._assistants: list[Future[None]] = []
        self._posted: _Round[Any, Any] | None = None
        self._rounds = np.zeros(1, np.int64)

    def keep_serial(self, kind: str) -> None:
        self._trials[kind] = [0.0] * _TRIAL_CALLS

    def map(
        self,
        kind: str,
        job: Callable[[Item], Result],
        items: Sequence[Item],
        takes_turns: bool = False,
    ) -> list[Result]:
        """A job `takes_turns` if it soon plays a tape that does: see `tapes/turns.py`."""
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
        return [*results, *self._shared(job, left, takes_turns)]

    def _shared(
        self, job: Callable[[Item], Result], items: Sequence[Item], takes_turns: bool
    ) -> list[Result]:
        assert self._pool is not None
        self._posted = posted = _Round(job, items, int(self._rounds[0]) + 1)
        self._assistants = [each for each in self._assistants if not each.done()]
        while len(self._assistants) < min(self.threads, len(items)) - 1:
            self._assistants.append(self._pool.submit(self._assist))
        TURN[0], self._rounds[0] = takes_turns, posted.number
        posted.work()
        results = []
        for flag, future in zip(posted.done, posted.futures, strict=True):
            if not flag[0]:
                await_count(flag, 1)
            results.append(future.result())
        return results

    def _assist(self) -> None:
        """Work for as long as one round follows closely on another."""
        last = None
        while (posted := self._posted) is not last and posted is not None:
            posted.work()
            await_count(self._rounds, posted.number + 1)
            last = posted

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        if self._pool is not None:
            self._posted = None
            self._rounds += 1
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
