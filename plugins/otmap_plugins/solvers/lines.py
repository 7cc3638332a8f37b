"""If one cloud lies on a line, only positions along that line matter, and sorting solves it."""

import numpy as np

from otmap_plugins.solvers.certificate import ROUNDING, Solution
from otmap_plugins.solvers.geometry import entry_costs
from otmap_plugins.solvers.masses import Entries, Masses, staircase


def by_sorting(x: np.ndarray, y: np.ndarray, masses: Masses) -> Solution | None:
    """The clouds have one column, or are centred and of unit size."""
    if x.shape[1] == 1:
        return _in_order(x, y, masses, np.ones(1), 0.0)
    for points, own in ((x, masses.a), (y, masses.b)):
        lengths, weights = np.einsum("ij,ij->i", points, points), own / masses.total
        axis = points[lengths.argmax()] / (np.sqrt(lengths.max()) or 1.0)
        if weights @ (lengths - (points @ axis) ** 2) <= 1e-12:
            # What lies off the line changes any plan's cost by at most this much.
            stray = np.sqrt(weights @ np.square(points - np.outer(points @ axis, axis)).sum(1))
            return _in_order(x, y, masses, axis, 2 * stray + 8 * len(axis) * ROUNDING)
    return None


def _in_order(
    x: np.ndarray, y: np.ndarray, masses: Masses, axis: np.ndarray, excess: float
) -> Solution:
    along = x @ axis, y @ axis
    rows, columns = (np.argsort(side, kind="stable") for side in along)
    i, j, mass = staircase(masses.a[rows], masses.b[columns])
    kept = (mass > masses.error) | (
        mass > 1e-9 * np.minimum(masses.a[rows[i]], masses.b[columns[j]])
    )
    plan = Entries(rows[i], columns[j], mass)
    costs = entry_costs(x, y, plan)
    # From one entry to the next, a price changes by what the earlier source would pay more.
    changes = entry_costs(x, y, Entries(plan.rows[:-1], plan.columns[1:], mass[1:])) - costs[:-1]
    values, prices, middle = np.empty(len(x)), np.empty(len(y)), len(changes) // 2
    paid = np.concatenate([changes[:middle][::-1].cumsum()[::-1], [0], -changes[middle:].cumsum()])
    values[plan.rows], prices[plan.columns] = costs + paid, paid
    cost = float((mass * kept / masses.total * costs).sum())
    if masses.error:
        excess += masses.error / masses.total * float(abs(values).max() + abs(prices).max())
    plan = Entries(*(each[kept] for each in plan))
    return Solution(plan, values, prices, cost, excess + 8 * ROUNDING * cost)
