"""The search among many points in few dimensions, which bounds on nested cells cut short."""

from collections.abc import Sized

import numpy as np

from otmap.toolkit import kernel
from otmap_plugins.solvers.simplex.search import Fill, Search, Shortlists, offer, open_row
from otmap_plugins.solvers.vectors import pair_cost

NESTED_DIMENSIONS = 4
_LEAF, _FAN = 16, 4
_ROUNDING = 1e-15


class NestedSearch(Search):
    """A cell's least value for a point amid its buyers bounds its values for any other."""

    def __init__(self, x: np.ndarray, y: np.ndarray) -> None:
        self._x, self._y, self.shape = x, y, (len(x), len(y))
        counts = [-(-len(y) // _LEAF)]
        while counts[-1] > _FAN:
            counts.append(-(-counts[-1] // _FAN))
        self._starts = np.cumsum([0, *counts])

    def _filler(self, prices: np.ndarray, partners: np.ndarray, found: Shortlists) -> Fill:
        x, y, starts = self._x, self._y, self._starts
        cells = np.empty((starts[-1], 1 + 3 * x.shape[1]))
        # A tuple's length is known when compiling, so that loops over few dimensions unroll.
        unrolled = (0,) * x.shape[1] if x.shape[1] <= NESTED_DIMENSIONS else x[0]
        _bound_cells(x, y, prices, partners, starts, cells)
        return lambda *run: _search_cells(
            unrolled,
            x,
            y,
            prices,
            starts,
            cells,
            np.empty((_FAN * len(starts), 2), np.int64),
            found,
            *run,
        )


@kernel
def _bound_cells(
    x: np.ndarray,
    y: np.ndarray,
    prices: np.ndarray,
    partners: np.ndarray,
    starts: np.ndarray,
    cells: np.ndarray,
) -> None:
    """A row has the buyer's place, its offsets from the two corners, and its least value."""
    dim, span = x.shape[1], _LEAF
    for level in range(len(starts) - 1):
        for cell in range(starts[level], starts[level + 1]):
            first = (cell - starts[level]) * span
            end = min(first + span, len(y))
            for d in range(dim):
                place, low, high = 0.0, np.inf, -np.inf
                for j in range(first, end):
                    place += x[partners[j], d]
                    low, high = min(low, y[j, d]), max(high, y[j, d])
                place /= end - first
                spare = (dim + 4) * _ROUNDING * max(abs(place - low), abs(place - high))
                cells[cell, d] = place
                cells[cell, dim + d] = place - low + spare
                cells[cell, 2 * dim + d] = place - high - spare
            least = np.inf
            for j in range(first, end):
                cost = pair_cost(y, j, cells, cell)
                least = min(
                    least, cost + prices[j] - (dim + 4) * _ROUNDING * (cost + abs(prices[j]))
                )
            cells[cell, 3 * dim] = least
        span *= _FAN


@kernel
def _search_cells(
    axes: Sized,
    x: np.ndarray,
    y: np.ndarray,
    prices: np.ndarray,
    starts: np.ndarray,
    cells: np.ndarray,
    stack: np.ndarray,
    found: Shortlists,
    first: int,
    end: int,
) -> None:
    dim = len(axes)
    half = 0.5 - (dim + 4) * _ROUNDING
    for i in range(first, end):
        limit, depth = open_row(x, y, prices, found, i, i - 1 if i > first else -1), 1
        stack[0, 0], stack[0, 1] = len(starts) - 2, 0
        while depth:
            depth -= 1
            level, group = stack[depth, 0], stack[depth, 1]
            for place in range(group, min(group + _FAN, starts[level + 1] - starts[level])):
                cell = np.uint64(starts[level] + place)
                bound = cells[cell, 3 * dim]
                for d in range(dim):
                    away = x[i, d] - cells[cell, d]
                    lean = min(away * cells[cell, dim + d], away * cells[cell, 2 * dim + d])
                    bound += half * away * away + lean
                if bound >= limit:
                    continue
                if level:
                    stack[depth, 0], stack[depth, 1] = level - 1, place * _FAN
                    depth += 1
                    continue
                for j in range(
                    np.uint64(place * _LEAF), np.uint64(min((place + 1) * _LEAF, len(y)))
                ):
                    cost = (x[i, 0] - y[j, 0]) ** 2
                    for d in range(1, dim):
                        cost += (x[i, d] - y[j, d]) ** 2
                    if cost / 2 + prices[j] < limit:
                        limit = offer(found, i, np.int64(j), cost / 2, cost / 2 + prices[j])
