"""Sinkhorn's iteration in torch, on the tensors' device."""

from dataclasses import replace

import torch
from torch import Tensor

from otmap import Coupling
from otmap.errors import require
from otmap_plugins.solvers.entropy import (
    EntropicSolver,
    Potentials,
    half_squared_distances,
    sinkhorn,
)
from otmap_plugins.solvers.penalised import penalised_plan


class Sinkhorn(EntropicSolver):
    """Plain, over-relaxed updates on a kernel, which is made anew before float32 could overflow.

    A small epsilon is reached in stages.

    A `source_penalty` or `target_penalty` lets that side's marginal differ from its weights, for
    so many times their KL divergence. It is in the units of `epsilon`.
    """

    needs_points = False

    def __init__(
        self,
        epsilon: float = 0.01,
        tolerance: float = 1e-3,
        max_iterations: int = 5000,
        source_penalty: float | None = None,
        target_penalty: float | None = None,
    ) -> None:
        super().__init__(epsilon, tolerance, max_iterations)
        self.penalties = source_penalty, target_penalty
        for penalty in self.penalties:
            require(penalty is None or penalty > 0, f"A penalty must be positive, not {penalty}.")

    def potentials(self, x: Tensor, y: Tensor, a: Tensor, b: Tensor, costs: Tensor) -> Potentials:
        return sinkhorn(costs, a, b, self.epsilon, self.tolerance, self.max_iterations)

    def estimate(
        self, x: Tensor, y: Tensor, a: Tensor, b: Tensor, costs: Tensor
    ) -> tuple[Tensor, Tensor]:
        if type(self).potentials is not Sinkhorn.potentials:
            return super().estimate(x, y, a, b, costs)
        plan, limits = torch.empty_like(costs), (self.tolerance, self.max_iterations)
        return plan, sinkhorn(costs, a, b, self.epsilon, *limits, plan=plan).g

    def solve(self, x: Tensor, y: Tensor, a: Tensor, b: Tensor) -> Coupling:
        if not any(self.penalties):
            return super().solve(x, y, a, b)
        self.check_size(x, y, 5 * x.itemsize)
        unit = (a @ (x - a @ x).square().sum(1) + b @ (y - b @ y).square().sum(1)) / 2
        # Unlike a balanced plan, this one depends on how far apart the clouds are.
        costs = half_squared_distances(x - a @ x, y - a @ x)
        return replace(self._penalised(costs / (float(unit) or 1.0), a, b), x=x, y=y)

    def solve_costs(self, costs: Tensor, a: Tensor, b: Tensor) -> Coupling:
        if not any(self.penalties):
            return super().solve_costs(costs, a, b)
        self.check_size(costs, costs.T, 5 * costs.itemsize)
        return self._penalised(costs / (float(a @ (costs - costs.min()) @ b) or 1.0), a, b)

    def _penalised(self, costs: Tensor, a: Tensor, b: Tensor) -> Coupling:
        first, second = (each or torch.inf for each in self.penalties)
        limits = self.tolerance, self.max_iterations
        plan, error = penalised_plan(costs, a, b, self.epsilon, (first, second), *limits)
        cause = "" if error <= self.tolerance else "Raise max_iterations or epsilon."
        return Coupling.from_dense(
            costs[:, :0], costs.T[:, :0], plan, converged=not cause, cause=cause
        )
