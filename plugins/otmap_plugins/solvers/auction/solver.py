"""Choose between shortest paths, sorting, the auction and the simplex, and certify the result."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import copy

import numpy as np

from otmap import Coupling, CouplingSolver, toolkit
from otmap.errors import require
from otmap.registry import create
from otmap.toolkit import ProgressBar, check_memory
from otmap_plugins.solvers.certificate import ROUNDING, Solution, certify
from otmap_plugins.solvers.geometry import (
    Standardised,
    distinct_rows,
    entry_costs,
    relative_gap,
    tamed,
)
from otmap_plugins.solvers.lines import by_sorting
from otmap_plugins.solvers.masses import Entries, Masses, shared_out, whole_masses

#: Up to this many pairs the whole matrix is the fastest way: for an assignment, and otherwise.
_SMALL_ASSIGNMENT, _SMALL = 300**2, 160**2
#: In many dimensions, the searches cost more than the matrix for longer.
_MANY_DIMENSIONS, _SMALL_IN_MANY = 48, 1024**2
#: From this dimension a float32 product pays, unless it may miss a cost by this share.
_WIDE, _ROUGHEST = 256, 0.01
_SINGLE_USE_VALUES = 10**9
#: Equal points outbid each other. Beyond this share of a cloud, it is faster to merge them.
_COPIES = 0.05
#: Scans' work for each bidder after which the simplex takes over.
_EFFORT = 250
_AUCTION_POINTS = 20_000
#: What takes over where the kernels cannot be compiled.
_PLAIN_SOLVER = "emd[warm=false]"
#: From this many points a terminal shows progress.
_LONG = 100_000
_BYTES_PER_POINT, _BYTES_PER_VALUE = 700, 50


class Auction(CouplingSolver):
    """Plans whose cost is proved to be within `tolerance` of the least, relative to the cost."""

    exact = True
    practical_size = 32_768
    takes_float32 = True
    _is_single_use = False

    def __init__(self, tolerance: float = 1e-6) -> None:
        require(0 < tolerance < 1, f"tolerance must be between 0 and 1, not {tolerance}.")
        self.tolerance = tolerance

    def relaxed(self, tolerance: float) -> "Auction":
        # The user's own choice of tolerance wins over the recipe's.
        return self if self.chosen_options() else Auction(max(tolerance, self.tolerance))

    def for_single_use(self) -> "Auction":
        other = copy(self)
        other._is_single_use = True
        return other

    def solve(self, x: np.ndarray, y: np.ndarray, a: np.ndarray, b: np.ndarray) -> Coupling:
        (n, dim), m, masses = x.shape, len(y), whole_masses(a, b)
        for found in self._short_cuts(x, y, masses):
            if found and (plan := self._coupling(x, y, found, masses)).converged:
                return plan
        x, y = x.astype(float, copy=False), y.astype(float, copy=False)
        if not toolkit.can_compile():
            return create("solver", _PLAIN_SOLVER).solve(x, y, a, b)
        needed = (n + m) * (_BYTES_PER_POINT + _BYTES_PER_VALUE * dim)
        check_memory(needed, f"Coupling {n:,} x {m:,} points", "Use fewer points.")
        plans = []
        with _progress(n + m) as report:
            for found in self._attempts(x, y, masses, report):
                plans.append(self._coupling(x, y, found, masses))
                if plans[-1].converged:
                    break
        return min(plans, key=lambda plan: plan.gap)

    def solve_costs(self, costs: np.ndarray, a: np.ndarray, b: np.ndarray) -> Coupling:
        masses, (n, m) = whole_masses(a, b), costs.shape
        if self._is_single_use and (found := _single_use(lambda: costs, masses, 0)):
            plan = self._coupling(np.empty((n, 0)), np.empty((m, 0)), found, masses)
            if plan.converged and found.cost:
                return plan
        if not toolkit.can_compile():
            return create("solver", _PLAIN_SOLVER).solve_costs(costs, a, b)
        from otmap_plugins.solvers import small

        found = None
        most = _SMALL_IN_MANY if masses.is_assignment else _SMALL
        if n * m <= most and not small.has_wide_range(costs):
            found = small.solve_small(costs, masses, 0)
        if found is None or found.excess > self.tolerance * found.cost:
            from otmap_plugins.solvers.simplex.matrices import solve_matrix

            check_memory(8 * n * m, f"Coupling {n:,} x {m:,} points", "Use fewer points.")
            with _progress(n * m // 500) as report:
                found = solve_matrix(costs, masses, self.tolerance, report)
        if not found.cost and costs.min() < 0:  # nothing to be relative to but the matrix
            found = found._replace(cost=float(-costs.min()))
        return self._coupling(np.empty((n, 0)), np.empty((m, 0)), found, masses)

    def _short_cuts(
        self, x: np.ndarray, y: np.ndarray, masses: Masses
    ) -> Iterator[Solution | None]:
        (n, dim), m = x.shape, len(y)
        if self._is_single_use and dim > 1 and n * m * dim <= _SINGLE_USE_VALUES:
            from scipy.spatial.distance import cdist

            yield _single_use(lambda: cdist(x, y, "sqeuclidean") / 2, masses, dim)
        wide = x.dtype == np.float32 and dim >= _WIDE and n * m <= _SMALL_IN_MANY
        if wide and toolkit.can_compile():
            from otmap_plugins.solvers import single_precision, small

            costs, error = single_precision.rough_costs(x, y)
            if error < _ROUGHEST * costs[-1, -1] < np.inf and not small.has_wide_range(costs):
                found = self._of_matrix(costs, masses, dim)
                yield single_precision.proved(found, x, y, costs, error, masses)

    def _of_matrix(self, costs: np.ndarray, masses: Masses, terms: int) -> Solution:
        from otmap_plugins.solvers import small

        if masses.is_assignment or costs.size <= _SMALL:
            return small.solve_small(costs, masses, terms)
        from otmap_plugins.solvers.simplex.matrices import solve_matrix

        return solve_matrix(costs, masses, self.tolerance / 2, lambda share: None)

    def _attempts(
        self, x: np.ndarray, y: np.ndarray, masses: Masses, report: Callable[[float], None]
    ) -> Iterator[Solution]:
        """The quickest way first. A later one is tried if rounding spoilt the certificate."""
        (n, dim), m = x.shape, len(y)
        if dim == 1 and (found := by_sorting(x, y, masses)):
            yield found
        most = _SMALL_ASSIGNMENT if masses.is_assignment else _SMALL
        if n * m <= (_SMALL_IN_MANY if dim >= _MANY_DIMENSIONS else most):
            yield from self._on_matrix(x, y, masses)
        if (near := tamed(x, y)) is None:
            clouds = Standardised(x, y, masses.a / masses.total, masses.b / masses.total)
            for found in self._on_unit_clouds(clouds.x, clouds.y, masses, report):
                cost = float((found.plan.mass * entry_costs(x, y, found.plan)).sum()) / masses.total
                f, g = clouds.potentials(found.values, -found.prices)
                excess = cost * clouds.gap(found.excess, cost, found.cost)
                yield Solution(found.plan, f, -g, cost, excess)
        near = near or tamed(x, y, always=True)
        if found := _to_nearest(x, y, masses):
            yield found
        yield self._by_simplex(x, y, masses, report, near)

    def _on_matrix(self, x: np.ndarray, y: np.ndarray, masses: Masses) -> Iterator[Solution]:
        from otmap_plugins.solvers import small

        costs, cancelled = small.cost_matrix(x, y)
        if small.has_wide_range(costs):
            return
        found = self._of_matrix(costs, masses, x.shape[1])
        rounding = (x.shape[1] + 4) * ROUNDING * 2 * (cancelled + found.cost)
        cost = max(found.cost - rounding, 1e-300) if cancelled else found.cost
        yield found._replace(cost=cost, excess=found.excess + rounding)

    def _on_unit_clouds(
        self, x: np.ndarray, y: np.ndarray, masses: Masses, report: Callable[[float], None]
    ) -> Iterator[Solution]:
        if found := by_sorting(x, y, masses):
            yield found
        if masses.is_assignment and len(x) <= _AUCTION_POINTS and not _many_ties(x, y):
            from otmap_plugins.solvers.auction.scaling import match

            yield match(x, y, self.tolerance, _EFFORT)
        yield self._by_simplex(x, y, masses, report)

    def _by_simplex(
        self,
        x: np.ndarray,
        y: np.ndarray,
        masses: Masses,
        report: Callable[[float], None],
        near: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> Solution:
        """Equal points are merged first."""
        from otmap_plugins.solvers.simplex.multiscale import solve_clouds

        (rows, x_sets), (columns, y_sets) = distinct_rows(x), distinct_rows(y)
        if len(rows) + len(columns) == len(x) + len(y):
            return solve_clouds(x, y, masses, self.tolerance, report, near)
        merged = Masses(np.zeros(len(rows), np.int64), np.zeros(len(columns), np.int64), 0)
        np.add.at(merged.a, x_sets, masses.a)
        np.add.at(merged.b, y_sets, masses.b)
        near = near and (near[0][rows], near[1][columns])
        merged = merged._replace(error=masses.error)
        found = solve_clouds(x[rows], y[columns], merged, self.tolerance, report, near)
        plan = shared_out(found.plan, masses.a, masses.b, x_sets, y_sets)
        return found._replace(plan=plan, values=found.values[x_sets], prices=found.prices[y_sets])

    def _coupling(self, x: np.ndarray, y: np.ndarray, found: Solution, masses: Masses) -> Coupling:
        rows, columns, mass = found.plan
        if len(rows) > len(x) or (rows[1:] < rows[:-1]).any():
            order = np.argsort(rows * len(y) + columns)
            rows, columns, mass = rows[order], columns[order], mass[order]
        gap = relative_gap(found.excess, found.cost)
        converged = gap <= self.tolerance
        return Coupling(
            *(x, y, mass / masses.total, rows, columns, gap, converged, "auction"),
            duals=(found.values, -found.prices),
            cause="" if converged else _ROUNDING_HIDES,
        )


_ROUNDING_HIDES = (
    "The costs span too many digits for double precision to prove more. If the samples hold fill "
    "values or far outliers, drop those rows."
)


@contextmanager
def _progress(points: int) -> Iterator[Callable[[float], None]]:
    if points < _LONG:
        yield lambda share: None
        return
    with (bar := ProgressBar(None)).shown():
        yield lambda share: bar.update("coupling", share)


def _single_use(costs: Callable[[], np.ndarray], masses: Masses, terms: int) -> Solution | None:
    from otmap_plugins.solvers import single_use

    is_small = len(masses.a) + len(masses.b) <= single_use.MOST_POINTS
    if not is_small or not np.isfinite((matrix := costs()).sum()) or abs(matrix).max() > 1e100:
        return None
    return single_use.solve_unique(matrix, masses, terms)


def _to_nearest(x: np.ndarray, y: np.ndarray, masses: Masses) -> Solution | None:
    """Where the clouds all but coincide, any price's rounding would exceed the cost."""
    from scipy.spatial import KDTree

    if len(x) != len(y) or not np.array_equal(np.sort(masses.a), np.sort(masses.b)):
        return None
    nearest = KDTree(y).query(x)[1]
    if nearest.max() == len(y) or len(np.unique(nearest)) < len(y):
        return None
    if not np.array_equal(masses.a, masses.b[nearest]):
        return None
    plan = Entries(np.arange(len(x)), nearest, masses.a)
    costs = entry_costs(x, y, plan)
    return certify(plan, costs, costs, np.zeros(len(y)), masses, x.shape[1])


def _many_ties(x: np.ndarray, y: np.ndarray) -> bool:
    return any(len(distinct_rows(side)[0]) < (1 - _COPIES) * len(side) for side in (x, y))
