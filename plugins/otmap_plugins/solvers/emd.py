"""POT's network simplex."""

import warnings
from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist

from otmap import Coupling, CouplingSolver
from otmap.toolkit import check_memory
from otmap_plugins.solvers.geometry import Standardised, distinct_rows, north_west_corner
from otmap_plugins.solvers.shortlist import Flow, certified, solve_on_shortlist

_BYTES_PER_PAIR = 48
_EXACT = 1e-6
#: From this many pairs, potentials from a quick auction save more than they cost.
_WARM_PAIRS = 250_000
#: That auction repeats the smaller side's points at most this often: copies outbid each other.
_COPIES = 3
_WARM_TOLERANCE, _WARM_EFFORT = 1e-6, 100


class NetworkSimplex(CouplingSolver):
    """Exact plans from `ot.emd`, with no cap on its iterations. Equal points are merged first.

    `warm` tries the pairs that a rough auction's prices favour first.
    """

    exact = True

    def __init__(self, warm: bool = True) -> None:
        self.warm = warm

    def solve(self, x: np.ndarray, y: np.ndarray, a: np.ndarray, b: np.ndarray) -> Coupling:
        (own_x, x_sets), (own_y, y_sets) = distinct_rows(x), distinct_rows(y)
        check_memory(
            len(own_x) * len(own_y) * _BYTES_PER_PAIR,
            f"The network simplex on {len(x):,} x {len(y):,} points",
            "Use fewer points, or 'auction' with equal sizes and weights, which needs no matrix.",
        )
        clouds = Standardised(x, y, a, b)
        merged = clouds.x[own_x], clouds.y[own_y], np.bincount(x_sets, a), np.bincount(y_sets, b)
        rows, columns, mass, excess = self._simplex(*merged)
        if len(own_x) < len(x):
            rows, entries, mass = _shared_out(rows, mass, x_sets, a)
            columns = columns[entries]
        else:
            rows = own_x[rows]
        if len(own_y) < len(y):
            columns, entries, mass = _shared_out(columns, mass, y_sets, b)
            rows = rows[entries]
        else:
            columns = own_y[columns]
        plan = Coupling.from_triplets(x, y, rows, columns, mass, solver="emd")
        gap = clouds.gap(excess, plan.cost)
        # The simplex's own precision is absolute, which shows only where the cost is almost 0.
        return replace(plan, gap=gap, converged=gap <= _EXACT or excess < 1e-14)

    def _simplex(self, x: np.ndarray, y: np.ndarray, a: np.ndarray, b: np.ndarray) -> Flow:
        import ot

        costs = cdist(x, y, "sqeuclidean") if x.shape[1] < 16 else ot.dist(x, y)
        costs /= 2
        start = None
        with warnings.catch_warnings(action="ignore"):  # the gap tells the truth
            if self.warm and costs.size >= _WARM_PAIRS:
                start = _rough_potentials(x, y, a, b, costs)
                if (flow := solve_on_shortlist(costs, a, b, *start)) is not None:
                    return flow
            plan, log = ot.emd(
                a, b, costs, 2**62, log=True, check_marginals=False, potentials_init=start
            )
        rows, columns = plan.nonzero()
        return certified(costs, rows, columns, plan[rows, columns], log["v"])


def _rough_potentials(
    x: np.ndarray, y: np.ndarray, a: np.ndarray, b: np.ndarray, costs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Feasible potentials, from an auction between equally weighted resamples."""
    from otmap_plugins.solvers.auction.scaling import assign

    size = min(max(costs.shape), _COPIES * min(costs.shape))
    marks = (np.arange(size) + 0.5) / size
    rows, columns = (np.searchsorted(np.cumsum(w), marks).clip(max=len(w) - 1) for w in (a, b))
    prices = assign(x[rows], y[columns], _WARM_TOLERANCE, _WARM_EFFORT).prices
    lowest = np.full(len(y), np.inf)
    np.minimum.at(lowest, columns, prices)
    source = (costs + lowest).min(1)
    return source, (costs - source[:, None]).min(0)


def _shared_out(
    sets: np.ndarray, mass: np.ndarray, membership: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Split entries that belong to sets of equal points among those points."""
    points, entries = np.argsort(membership, kind="stable"), np.argsort(sets, kind="stable")
    i, k, shares = north_west_corner(weights[points], mass[entries])
    same = membership[points[i]] == sets[entries[k]]
    return points[i][same], entries[k][same], shares[same]
