"""POT's network simplex."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist

from otmap import Coupling, CouplingSolver
from otmap.toolkit import can_compile, check_memory, pot
from otmap_plugins.solvers.certificate import ROUNDING, Solution
from otmap_plugins.solvers.geometry import (
    Standardised,
    distinct_rows,
    north_west_corner,
    relative_gap,
)
from otmap_plugins.solvers.masses import Entries
from otmap_plugins.solvers.shortlist import Flow, shortlisted
from otmap_plugins.solvers.small import cost_matrix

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
            "Use fewer points, or 'auction', which needs no matrix.",
        )
        clouds = Standardised(x, y, a, b)
        few = clouds.x[own_x], clouds.y[own_y]
        by_products = x.shape[1] >= 16 and can_compile()
        costs = cost_matrix(*few)[0] if by_products else cdist(*few, "sqeuclidean") / 2
        found = self._simplex(costs, np.bincount(x_sets, a), np.bincount(y_sets, b), few)
        rows, columns, mass = found.plan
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
        plan = _tidy(x, y, Entries(rows, columns, mass), a, b)
        cancelled = 4 * (x.shape[1] + 4) * ROUNDING * by_products
        gap = clouds.gap(found.excess + cancelled, plan.cost, found.cost)
        duals = clouds.potentials(found.values[x_sets], -found.prices[y_sets])
        return _judged(plan, gap, duals)

    def solve_costs(self, costs: np.ndarray, a: np.ndarray, b: np.ndarray) -> Coupling:
        x, y = costs[:, :0], costs.T[:, :0]
        self.check_size(x, y, _BYTES_PER_PAIR)
        least, unit = float(costs.min()), float(np.ptp(costs)) or 1.0
        found = self._simplex(np.ascontiguousarray((costs - least) / unit), a, b)
        paid = found.plan.mass @ abs(costs[found.plan.rows, found.plan.columns])
        gap = relative_gap(found.excess * unit, paid or -min(least, 0.0))
        duals = found.values * unit + least, -found.prices * unit
        return _judged(_tidy(x, y, found.plan, a, b), gap, duals)

    def _simplex(
        self, costs: np.ndarray, a: np.ndarray, b: np.ndarray, points: Sequence[np.ndarray] = ()
    ) -> Solution:
        start, solved = None, None
        if self.warm and points and costs.size >= _WARM_PAIRS and can_compile():
            start = _rough_potentials(points[0], points[1], a, b, costs)
            solved = shortlisted(costs, a, b, *start)
        if solved is None:
            plan, log = pot().emd(
                a, b, costs, 2**62, log=True, check_marginals=False, potentials_init=start
            )
            rows, columns = plan.nonzero()
            solved = Flow(rows, columns, plan[rows, columns], 0.0), log["v"]
        (rows, columns, mass, _), prices = solved[0], -solved[1]
        values, paid = (costs + prices).min(1), costs[rows, columns]
        # Weak duality, with the marginals as asked and not as POT rounded them.
        excess = max(mass @ paid - a @ values + b @ prices, 0.0)
        excess += 32 * ROUNDING * (mass @ paid + a @ abs(values) + b @ abs(prices))
        return Solution(Entries(rows, columns, mass), values, prices, mass @ paid, excess)


def _tidy(x: np.ndarray, y: np.ndarray, plan: Entries, a: np.ndarray, b: np.ndarray) -> Coupling:
    """In order of row, and without the slivers that rounding leaves."""
    kept = np.flatnonzero(plan.mass > 1e-11 * np.minimum(a[plan.rows], b[plan.columns]))
    kept = kept[np.lexsort((plan.columns[kept], plan.rows[kept]))]
    return Coupling.from_triplets(x, y, *(each[kept] for each in plan), solver="emd")


def _judged(plan: Coupling, gap: float, duals: tuple[np.ndarray, np.ndarray]) -> Coupling:
    cause = "" if gap <= _EXACT else "Its precision is absolute, and 'auction' keeps more digits."
    return replace(plan, gap=gap, converged=not cause, duals=duals, cause=cause)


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
