"""Choose between sorting, the auction and the network simplex."""

from dataclasses import replace

import numpy as np

from otmap import Coupling, CouplingSolver
from otmap.errors import require
from otmap.toolkit import check_memory
from otmap_plugins.solvers.auction.scaling import RESOLUTION, assign
from otmap_plugins.solvers.emd import NetworkSimplex
from otmap_plugins.solvers.geometry import Standardised, distinct_rows, north_west_corner

#: With at most this share of the pairs distinct, merging equal points is the faster way.
_FEW_DISTINCT = 0.03
#: So it is when this share of a cloud is one point, whose copies would outbid each other.
_LARGE_TIE = 0.12
#: Scans' work for each bidder after which the simplex takes over, for each point and at least.
_EFFORT = 0.02, 250
_SIMPLEX_PAIRS = 50_000_000
_BYTES_PER_POINT, _BYTES_PER_VALUE = 400, 80


class Auction(CouplingSolver):
    """Plans whose cost is proved to be within `tolerance` of the least, relative to the cost."""

    exact = True

    def __init__(self, tolerance: float = 1e-6) -> None:
        require(0 < tolerance < 1, f"tolerance must be between 0 and 1, not {tolerance}.")
        self.tolerance = tolerance

    def relaxed(self, tolerance: float) -> "Auction":
        # The user's own choice of tolerance wins over the recipe's.
        return self if self.chosen_options() else Auction(max(tolerance, self.tolerance))

    def solve(self, x: np.ndarray, y: np.ndarray, a: np.ndarray, b: np.ndarray) -> Coupling:
        (n, dim), m = x.shape, len(y)
        needed = (n + m) * (_BYTES_PER_POINT + _BYTES_PER_VALUE * dim)
        check_memory(needed, f"Coupling {n:,} x {m:,} points", "Use fewer points.")
        clouds = Standardised(x, y, a, b)
        if (plan := self._by_sorting(clouds, a, b)) is not None:
            return plan
        if n == m and _is_uniform(a) and _is_uniform(b) and not _mostly_ties(x, y):
            effort = max(_EFFORT[0] * n, _EFFORT[1])
            found = assign(clouds.x, clouds.y, self.tolerance, effort)
            plan = Coupling.from_permutation(x, y, found.targets)
            if (gap := clouds.gap(found.excess, plan.cost)) <= self.tolerance:
                return replace(plan, gap=gap)
        return NetworkSimplex().solve(x, y, a, b)

    def _by_sorting(self, clouds: Standardised, a: np.ndarray, b: np.ndarray) -> Coupling | None:
        """If one cloud lies on a line, only positions along that line matter."""
        for points, weights in ((clouds.x, a), (clouds.y, b)):
            lengths = np.einsum("ij,ij->i", points, points)
            axis = points[lengths.argmax()] / max(np.sqrt(lengths.max()), RESOLUTION)
            if weights @ (lengths - (points @ axis) ** 2) > 1e-12:
                continue
            rows, columns = np.argsort(clouds.x @ axis), np.argsort(clouds.y @ axis)
            i, j, mass = north_west_corner(a[rows], b[columns])
            plan = Coupling.from_triplets(*clouds.given, rows[i], columns[j], mass)
            # What lies off the line changes any plan's cost by at most this much.
            stray = np.sqrt(weights @ np.square(points - np.outer(points @ axis, axis)).sum(1))
            if (gap := clouds.gap(2 * stray, plan.cost)) <= self.tolerance:
                return replace(plan, gap=gap)
        return None


def _is_uniform(weights: np.ndarray) -> bool:
    return bool(np.ptp(weights) <= 1e-12 * weights[0])


def _mostly_ties(x: np.ndarray, y: np.ndarray) -> bool:
    first, second = (np.bincount(distinct_rows(points)[1]) for points in (x, y))
    few = len(first) * len(second) <= _FEW_DISTINCT * len(x) * len(y)
    large = max(first.max(), second.max()) >= _LARGE_TIE * len(x)
    return bool((few or large) and len(first) * len(second) <= _SIMPLEX_PAIRS)
