"""A small plan by SciPy's linear programming, for a caller who may never ask for a second.

It is far slower than the kernels, but quicker than loading them, let alone compiling them.
"""

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from otmap_plugins.solvers.certificate import Solution, certify
from otmap_plugins.solvers.masses import Entries, Masses, staircase

MOST_POINTS = 1500
_PARTNERS, _ROUNDS, _SOFT_STEPS = 6, 30, 15
#: In units of the costs' spread.
_TIGHT = 1e-9


def solve_unique(costs: np.ndarray, masses: Masses, terms: int) -> Solution | None:
    """None unless the optimal plan is unique, and so the very one that the kernels would give."""
    (n, m), total = costs.shape, masses.total
    rest = costs - (row_means := costs.mean(1))[:, None]
    rest -= (column_means := rest.mean(0))
    if not (spread := rest.std()) > 1e-9 * abs(row_means).max():
        return None
    rest /= spread
    wanted, start = np.concatenate([masses.a, masses.b]) / total, staircase(masses.a, masses.b)
    listed, reduced = np.zeros((n, m), bool), _softly_reduced(rest, wanted[:n], wanted[n:])
    listed[start.rows, start.columns] = True
    for _ in range(_ROUNDS):
        listed |= _lowest(reduced) | _lowest(reduced.T).T
        rows, columns = listed.nonzero()
        ends = np.concatenate([rows, n + columns]), np.tile(np.arange(len(rows)), 2)
        sums = sparse.csc_array((np.ones(2 * len(rows)), ends))[:-1]  # the last sum follows
        options = {"presolve": False, "dual_feasibility_tolerance": _TIGHT}
        found = linprog(
            rest[listed], A_eq=sums, b_eq=wanted[:-1] * n, method="highs-ds", options=options
        )
        if found.status:
            return None
        duals = np.append(found.eqlin.marginals, 0)
        if (reduced := rest - duals[:n, None] - duals[n:]).min() > -2 * _TIGHT:
            break
    if reduced.min() < -2 * _TIGHT or (plan := _on_forest(reduced < 2 * _TIGHT, masses)) is None:
        return None
    prices = -spread * duals[n:] - column_means
    return certify(
        plan, costs[plan.rows, plan.columns], (costs + prices).min(1), prices, masses, terms
    )


def _softly_reduced(costs: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Less the potentials of a few Sinkhorn steps, which show the pairs that are worth listing."""
    for epsilon in (0.5, 0.1, 0.02):
        costs = costs - costs.min(1, keepdims=True)
        costs -= costs.min(0)
        kernel, v = np.exp(-costs.clip(max=60 * epsilon) / epsilon), np.ones(len(b))
        for _ in range(_SOFT_STEPS):
            v = b / ((u := a / (kernel @ v)) @ kernel)
        costs -= epsilon * (np.log(u / a)[:, None] + np.log(v / b))
    return costs


def _lowest(values: np.ndarray) -> np.ndarray:
    rank = min(_PARTNERS, values.shape[1]) - 1
    return values <= np.partition(values, rank)[:, rank, None]


def _on_forest(allowed: np.ndarray, masses: Masses) -> Entries | None:
    """The one plan on those pairs, leaf by leaf. None if they form a cycle, or allow no plan."""
    if allowed.sum() >= sum(allowed.shape):
        return None
    n, left = len(allowed), [*masses.a.tolist(), *masses.b.tolist()]
    neighbours = [set((n + np.flatnonzero(row)).tolist()) for row in allowed]
    neighbours += [set(np.flatnonzero(column).tolist()) for column in allowed.T]
    leaves, entries = [node for node, own in enumerate(neighbours) if len(own) == 1], []
    for leaf in leaves:
        for other in neighbours[leaf]:
            entries.append((min(leaf, other), max(leaf, other) - n, left[leaf]))
            left[other], left[leaf] = left[other] - left[leaf], 0
            neighbours[other].remove(leaf)
            leaves += [other] * (len(neighbours[other]) == 1)
        neighbours[leaf] = set()
    if any(left) or any(neighbours) or min(mass for *_, mass in entries) < 0:
        return None
    return Entries(*np.array(sorted(entry for entry in entries if entry[2]), np.int64).T)
