"""A solver: accelerated random block coordinate descent (Xie, Wang and Zhang, arXiv:2212.07046).

Each step solves the transport problem exactly on a small set of the plan's entries, and leaves
the rest alone, so the plan is always feasible and its cost never rises. One addition to the
published method: once the plan is sparse, a band also takes in the plan's own entries. Such a step
can find any improving cycle, and its dual values bound the distance to the optimum.
"""

import numpy as np
from scipy.optimize import linprog
from scipy.sparse import coo_array
from scipy.spatial.distance import cdist

from otmap import Coupling, CouplingSolver
from otmap.errors import require

_BAND_CHANCE = 0.1
_MOMENTUM_EVERY = 10
_TOLERANCE = 1e-6


class ARBCD(CouplingSolver):
    """Takes up to `steps` steps on sets of about `block` squared entries."""

    def __init__(self, block: int = 32, steps: int = 60, seed: int = 0) -> None:
        require(block >= 2 and steps >= 1 and seed >= 0, "Give block >= 2, steps >= 1, seed >= 0.")
        self.block, self.steps, self.seed = block, steps, seed

    def solve(self, x: np.ndarray, y: np.ndarray, a: np.ndarray, b: np.ndarray) -> Coupling:
        self.check_size(x, y, bytes_per_pair=32)
        rng, size = np.random.default_rng(self.seed), self.block**2
        costs, plan = cdist(x, y, "sqeuclidean"), np.outer(a, b)
        earlier, bound = plan.copy(), 0.0
        for step in range(1, self.steps + 1):
            if step % _MOMENTUM_EVERY == 0:
                # The acceleration: entries that changed lately are likely to change again.
                changed = np.flatnonzero(abs(plan - earlier) > 1e-12)
                earlier = plan.copy()
                if len(changed) > size:
                    _improve_entries(plan, costs, rng.choice(changed, size, replace=False))
                    continue
            if rng.random() < _BAND_CHANCE:
                entries, support = _band(*plan.shape, size, rng), np.flatnonzero(plan)
                if len(support) <= size:
                    entries = np.union1d(entries, support)
                prices = _improve_entries(plan, costs, entries)
                bound = max(bound, a @ (costs - prices).min(1) + b @ prices)
                if bound >= (1 - _TOLERANCE) * np.vdot(plan, costs):
                    break
            else:
                rows, columns = (rng.permutation(count)[: self.block] for count in plan.shape)
                _improve_block(plan, costs, np.ix_(rows, columns))
        cost = np.vdot(plan, costs)
        gap = max(1 - bound / cost, 0.0) if cost else 0.0
        return Coupling.from_dense(x, y, plan, gap=gap, converged=gap <= _TOLERANCE)


def _band(n: int, m: int, size: int, rng: np.random.Generator) -> np.ndarray:
    """A diagonal band of the shuffled plan. It holds the long cycles that no block does."""
    length = max(n, m)
    rows = np.arange(length)[:, None]
    columns = rows + np.arange(max(3, size // length))
    return np.unique(rng.permutation(n)[rows % n] * m + rng.permutation(m)[columns % m])


def _improve_block(plan: np.ndarray, costs: np.ndarray, block: tuple[np.ndarray, ...]) -> None:
    import ot

    if (mass := plan[block].sum()) > 0:
        shares = plan[block] / mass
        plan[block] = mass * ot.emd(shares.sum(1), shares.sum(0), costs[block])


def _improve_entries(plan: np.ndarray, costs: np.ndarray, entries: np.ndarray) -> np.ndarray:
    """Returns the columns' dual values."""
    duals = np.zeros(sum(plan.shape))
    rows, columns = np.unravel_index(entries, plan.shape)
    mass, prices, each = plan[rows, columns], costs[rows, columns], np.arange(len(entries))
    if mass.max() <= 0 or prices.max() <= 0:
        return duals[len(plan) :]
    places = np.concatenate([rows, len(plan) + columns]), np.concatenate([each, each])
    sums = coo_array((np.ones(2 * len(entries)), places))
    # Scaled to 1, since the LP solver's tolerances are absolute.
    best = linprog(prices / prices.max(), A_eq=sums, b_eq=sums @ (mass / mass.max()))
    if best.success:
        plan[rows, columns] = best.x.clip(min=0) * mass.max()
        duals[: sums.shape[0]] = best.eqlin.marginals * prices.max()
    return duals[len(plan) :]
