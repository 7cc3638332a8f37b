"""A partial plan, as a whole one with a spare point on each side (Chapel et al., 2020)."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from otmap.interfaces.clouds import Array, is_tensor, to_host
from otmap.interfaces.coupling import Coupling


def partial_plan(
    solve: Callable[[Array, Array, Array], Coupling], costs: Array, a: Array, b: Array, mass: float
) -> Coupling:
    """The spare points take what stays for nothing, and it never pays to couple the two."""
    (n, m), values = costs.shape, to_host(costs)
    padded = np.pad(values, (0, 1))
    # Mass between the spares lets as much more move, which could gain only from negative costs.
    padded[n, m] = 2 * abs(values).max() or 1.0
    given = [padded, *(np.append(to_host(side), 1 - mass) / (2 - mass) for side in (a, b))]
    whole = solve(*(map(costs.new_tensor, given) if is_tensor(costs) else given))
    plan = whole.to_sparse()
    real = (plan.row < n) & (plan.col < m)
    entries = plan.row[real], plan.col[real], plan.data[real] * (2 - mass)
    found = Coupling.from_triplets(costs[:, :0], costs.T[:, :0], *entries)
    report = {name: getattr(whole, name) for name in ("gap", "converged", "solver", "cause")}
    return replace(found, **report)
