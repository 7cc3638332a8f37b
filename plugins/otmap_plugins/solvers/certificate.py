"""A plan with its duals, and the bound on its excess that those prove despite rounding."""

from typing import NamedTuple

import numpy as np

from otmap_plugins.solvers.masses import Entries, Masses

ROUNDING = 2.0**-52


class Solution(NamedTuple):
    plan: Entries
    #: Each source's least value, which is a sink's cost plus its price.
    values: np.ndarray
    prices: np.ndarray
    #: The plan's mean absolute cost, and how far that may be above the least.
    cost: float
    excess: float


def certify(
    plan: Entries,
    costs: np.ndarray,
    values: np.ndarray,
    prices: np.ndarray,
    masses: Masses,
    terms: int,
    unplaced: int = 0,
) -> Solution:
    """By weak duality. Each of the entries' `costs` is a sum of so many squares, or exact for 0."""
    total, paid, best = masses.total, prices[plan.columns], values[plan.rows]
    shares = plan.mass / total
    # Not a matrix product, whose sums would depend on the number of threads.
    parts = np.array([abs(costs), costs + paid - best, abs(best) + 2 * abs(paid)])
    cost, slack, size = np.multiply(parts, shares, out=parts).sum(1).tolist()
    excess = max(slack, 0.0) + (terms + 4) * ROUNDING * (size + 2 * cost)
    if astray := masses.error + 2 * unplaced:
        excess += astray / total * float(abs(values).max() + abs(prices).max())
    return Solution(plan, values, prices, cost, excess)
