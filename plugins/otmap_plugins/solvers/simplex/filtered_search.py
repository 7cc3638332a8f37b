"""The search that tries every pair, 64 at a time."""

import numpy as np

from otmap.toolkit import kernel
from otmap_plugins.solvers.simplex.search import Fill, Search, Shortlists, offer, open_row
from otmap_plugins.solvers.vectors import TILE_LANES, TILE_POINTS, lowest_bit, pair_cost, tile_below


class FilteredSearch(Search):
    """Single precision, with room for its rounding, picks the pairs to compute in double."""

    def __init__(self, x: np.ndarray, y: np.ndarray) -> None:
        self._x, self._y, self.shape = x, y, (len(x), len(y))
        self._rounding = (x.shape[1] + 6) * 2.0**-23
        self._lifts = [
            np.einsum("ij,ij->i", side, side) * (0.5 - self._rounding) - 1e-30 for side in (x, y)
        ]
        self._tiles = _by_blocks(x, TILE_POINTS), _by_blocks(y, TILE_LANES)

    def _filler(self, prices: np.ndarray, partners: np.ndarray, found: Shortlists) -> Fill:
        floors = np.full(-(-len(prices) // TILE_LANES) * TILE_LANES, np.nan, np.float32)
        lowered = prices - self._rounding * np.abs(prices) + self._lifts[1]
        floors[: len(prices)] = lowered.clip(max=1e37)
        given = self._x, self._y, prices, self._lifts[0], floors, self._rounding, *self._tiles
        return lambda *run: _search_tiles(*given, np.empty(TILE_POINTS, np.float32), found, *run)


def _by_blocks(points: np.ndarray, size: int) -> np.ndarray:
    padded = np.zeros((-(-len(points) // size) * size, points.shape[1]), np.float32)
    padded[: len(points)] = points
    return padded.reshape(-1, size, points.shape[1]).transpose(0, 2, 1).ravel()


@kernel
def _search_tiles(
    x: np.ndarray,
    y: np.ndarray,
    prices: np.ndarray,
    lifts: np.ndarray,
    floors: np.ndarray,
    rounding: float,
    x32: np.ndarray,
    y32: np.ndarray,
    limits: np.ndarray,
    found: Shortlists,
    first: int,
    end: int,
) -> None:
    dim = x.shape[1]
    for group in range(first, end, TILE_POINTS):
        for point in range(TILE_POINTS):
            i, limits[point] = group + point, np.nan
            if i < end:
                limit = open_row(x, y, prices, found, i, group - 1 if group > first else -1)
                limits[point] = limit + rounding * abs(limit) - lifts[i]
        for block in range(0, len(floors), TILE_LANES):
            mask = tile_below(floors, block, y32, block * dim, x32, group * dim, limits, 0, dim)
            while mask:
                bit, mask = lowest_bit(mask), mask & (mask - 1)
                i, j = group + bit // TILE_LANES, block + bit % TILE_LANES
                cost = pair_cost(x, i, y, j)
                if cost + prices[j] < found.values[i, -1]:
                    limit = offer(found, i, j, cost, cost + prices[j])
                    limits[i - group] = limit + rounding * abs(limit) - lifts[i]
