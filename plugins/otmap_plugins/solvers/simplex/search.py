"""Each point's cheapest partners at given prices, exactly, on all cores and with no matrix."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from otmap.toolkit import kernel, usable_cores
from otmap_plugins.solvers.vectors import pair_cost

#: Points that one thread takes at a time. The results do not depend on the threads.
_RUN = 512
#: Entries of a matrix that are tested together, in a loop that vectorises.
_STRETCH = 32


Fill = Callable[[int, int], None]


class Shortlists(NamedTuple):
    """A row for each point, in rising order of value, which is a partner's cost plus its price.

    A place that nobody took has an infinite cost, and the row's limit as its value.
    """

    others: np.ndarray
    costs: np.ndarray
    values: np.ndarray


class Search(ABC):
    shape: tuple[int, int]

    def __call__(
        self, prices: np.ndarray, size: int, partners: np.ndarray, limits: np.ndarray | None = None
    ) -> Shortlists:
        """Up to `size` partners with values below `limits`.

        `partners` guesses, for each of the priced points, a point that would choose it.
        """
        n, m = self.shape
        shape = n, min(size, m)
        values = (
            np.full(shape, np.inf) if limits is None else limits.repeat(shape[1]).reshape(shape)
        )
        found = Shortlists(np.zeros(shape, np.uint32), np.full(shape, np.inf), values)
        fill = self._filler(prices, partners.astype(np.uint32), found)
        starts = range(0, n, _RUN)
        ends = [*starts[1:], n]
        if (cores := min(usable_cores(), len(starts) // 2)) > 1:
            with ThreadPoolExecutor(cores) as pool:
                list(pool.map(fill, starts, ends))
        else:
            list(map(fill, starts, ends))
        return found

    @abstractmethod
    def _filler(self, prices: np.ndarray, partners: np.ndarray, found: Shortlists) -> Fill: ...


@kernel
def offer(found: Shortlists, row: int, j: int, cost: float, value: float) -> float:
    """List a partner that is below the row's last value, and return the new one."""
    i, one = np.uint64(row), np.uint64(1)
    k = last = np.uint64(found.values.shape[1] - 1)
    while k and value < found.values[i, k - one]:
        found.values[i, k], found.others[i, k] = found.values[i, k - one], found.others[i, k - one]
        found.costs[i, k], k = found.costs[i, k - one], k - one
    found.values[i, k], found.others[i, k], found.costs[i, k] = value, j, cost
    return found.values[i, last]


@kernel
def open_row(
    x: np.ndarray, y: np.ndarray, prices: np.ndarray, found: Shortlists, i: int, neighbour: int
) -> float:
    """Row i's limit. If it has none, a finished neighbour's partners give one that fills it."""
    if neighbour >= 0 and found.values[i, 0] == np.inf:
        limit = -np.inf
        for k in range(found.values.shape[1]):
            j = np.int64(found.others[neighbour, k])
            cost = pair_cost(x, i, y, j)
            limit = max(limit, cost + prices[j] + 1e-12 * (cost + abs(prices[j])) + 1e-300)
        for k in range(found.values.shape[1]):
            found.values[i, k] = limit
    return found.values[i, 0]


class MatrixSearch(Search):
    def __init__(self, costs: np.ndarray) -> None:
        self._costs, self.shape = np.ascontiguousarray(costs), costs.shape

    def _filler(self, prices: np.ndarray, partners: np.ndarray, found: Shortlists) -> Fill:
        return lambda *run: _search_rows(self._costs, prices, found, *run)


class ColumnSearch(Search):
    """For each column of a matrix, with no transposed copy."""

    def __init__(self, costs: np.ndarray) -> None:
        self._costs, self.shape = np.ascontiguousarray(costs), costs.shape[::-1]

    def _filler(self, prices: np.ndarray, partners: np.ndarray, found: Shortlists) -> Fill:
        limits = found.values[:, 0].copy()
        return lambda *run: _search_columns(self._costs, prices, limits, found, *run)


@kernel
def _search_rows(
    costs: np.ndarray, prices: np.ndarray, found: Shortlists, first: int, end: int
) -> None:
    for i in range(first, end):
        limit = found.values[i, 0]
        for start in range(0, len(prices), _STRETCH):
            places, hits = range(np.uint64(start), np.uint64(min(start + _STRETCH, len(prices)))), 0
            for j in places:
                hits += costs[i, j] + prices[j] < limit
            if hits:
                for j in places:
                    if costs[i, j] + prices[j] < limit:
                        limit = offer(found, i, j, costs[i, j], costs[i, j] + prices[j])


@kernel
def _search_columns(
    costs: np.ndarray,
    prices: np.ndarray,
    limits: np.ndarray,
    found: Shortlists,
    first: int,
    end: int,
) -> None:
    for i in range(len(prices)):
        price = prices[i]
        for start in range(first, end, _STRETCH):
            places, hits = range(np.uint64(start), np.uint64(min(start + _STRETCH, end))), 0
            for j in places:
                hits += costs[i, j] + price < limits[j]
            if hits:
                for j in places:
                    if costs[i, j] + price < limits[j]:
                        limits[j] = offer(found, j, i, costs[i, j], costs[i, j] + price)
