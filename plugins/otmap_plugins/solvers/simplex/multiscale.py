"""From coarse clouds to fine ones, each level starting the next."""

from collections.abc import Callable

import numpy as np

from otmap_plugins.solvers.certificate import Solution
from otmap_plugins.solvers.geometry import entry_costs
from otmap_plugins.solvers.masses import Entries, Masses, shared_out, staircase
from otmap_plugins.solvers.ordering import spatial_order
from otmap_plugins.solvers.simplex.filtered_search import FilteredSearch
from otmap_plugins.solvers.simplex.level import Level, Start
from otmap_plugins.solvers.simplex.nested_search import NESTED_DIMENSIONS, NestedSearch
from otmap_plugins.solvers.simplex.search import Search

_CELL, _COARSEST = 4, 60
#: A first price is what the buyer of this rank would pay.
_PRICE_RANK = 2
#: Nested cells pay from this many points for each dimension.
_NESTED_POINTS = 6000

Report = Callable[[float], None]


def solve_clouds(
    x: np.ndarray,
    y: np.ndarray,
    masses: Masses,
    tolerance: float,
    report: Report,
    tamed: tuple[np.ndarray, np.ndarray] | None = None,
) -> Solution:
    """`tamed` are the clouds with their far outliers drawn in, to find a start with."""
    if len(x) < len(y):
        return turned(solve_clouds(y, x, masses.turned(), tolerance, report, tamed and tamed[::-1]))
    rows, columns = map(spatial_order, tamed or (x, y))
    x, y, masses = x[rows], y[columns], masses._replace(a=masses.a[rows], b=masses.b[columns])
    near = (x, y) if tamed is None else (tamed[0][rows], tamed[1][columns])
    start = _start(near[0], near[1], masses, lambda share: report(share / 5))
    if tamed is not None:
        start = start._replace(costs=entry_costs(x, y, start.plan))
    level = _level(x, y, masses, wide=tamed is not None)
    found, _ = level.solve(start, tolerance, lambda share: report((1 + 4 * share) / 5))
    plan = Entries(rows[found.plan.rows], columns[found.plan.columns], found.plan.mass)
    values, prices = np.empty(len(x)), np.empty(len(y))
    values[rows], prices[columns] = found.values, found.prices
    return found._replace(plan=plan, values=values, prices=prices)


def search_for(x: np.ndarray, y: np.ndarray) -> Search:
    many = x.shape[1] <= NESTED_DIMENSIONS and len(y) > _NESTED_POINTS * x.shape[1]
    # Single precision needs values of a moderate size.
    moderate = 1e-6 < max(x.max(), -x.min(), y.max(), -y.min()) < 1e9
    return FilteredSearch(x, y) if moderate and not many else NestedSearch(x, y)


def turned(found: Solution) -> Solution:
    plan = Entries(found.plan.columns, found.plan.rows, found.plan.mass)
    return found._replace(plan=plan, values=-found.prices, prices=-found.values)


def _level(x: np.ndarray, y: np.ndarray, masses: Masses, wide: bool = False) -> Level:
    dim = x.shape[1]
    return Level(search_for(x, y), search_for(y, x), masses, dim, dim > NESTED_DIMENSIONS, wide)


def _start(x: np.ndarray, y: np.ndarray, masses: Masses, report: Report) -> Start:
    """From the solution between cells of the sources, and of the sinks unless those are few."""
    n, m = len(x), len(y)
    if n <= _COARSEST:
        plan = staircase(masses.a, masses.b)
        return Start(np.zeros(m), np.zeros(m, int), plan, entry_costs(x, y, plan))
    both = 2 * m > n
    (few_x, a), (few_y, b) = _cells(x, masses.a), _cells(y, masses.b) if both else (y, masses.b)
    fewer = Masses(a, b, 0)
    start = _start(few_x, few_y, fewer, lambda share: report(share / 5))
    coarse, buyers = _level(few_x, few_y, fewer).solve(start, None, lambda s: report(0.2 + 0.8 * s))
    prices = coarse.prices
    if both:
        partners = np.zeros(len(few_x), int)
        partners[coarse.plan.rows] = _CELL * coarse.plan.columns
        offers = search_for(y, few_x)(-coarse.values, _PRICE_RANK, partners)
        prices, buyers = -offers.values[:, -1], offers.others[:, 0]
    cells = np.arange(n) // _CELL, np.arange(m) // _CELL if both else None
    plan = shared_out(coarse.plan, masses.a, masses.b, *cells)
    return Start(prices, _CELL * buyers, plan, entry_costs(x, y, plan))


def _cells(points: np.ndarray, masses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    starts = np.arange(0, len(points), _CELL)
    totals = np.add.reduceat(masses, starts)
    shares = masses / totals.repeat(_CELL)[: len(points)]
    return np.add.reduceat(points * shares[:, None], starts), totals
