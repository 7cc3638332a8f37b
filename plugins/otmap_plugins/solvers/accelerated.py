"""Accelerated descent on the entropic dual, with the mean of the plans that it passes."""

from abc import abstractmethod
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor

from otmap_plugins.solvers.entropy import EntropicSolver, Potentials

_ITERATIONS_PER_LOOK = 10
#: A line search that doubles this often is stopped by rounding, and takes its step.
_MOST_DOUBLINGS = 40


class Step(NamedTuple):
    """A plan with its share in the mean, and the duals after it."""

    plan: Tensor
    share: float
    duals: Tensor


class Dual:
    """phi(u, v) = log sum a_i b_j exp(u_i + v_j - cost_ij / epsilon) - a.u - b.v, of (u, v)."""

    def __init__(self, costs: Tensor, a: Tensor, b: Tensor, epsilon: float) -> None:
        self.rows, self.weights = len(a), torch.cat([a, b])
        self._logits = a.log()[:, None] + b.log() - costs / epsilon
        #: Differences of phi below this are rounding.
        self.noise = 4 * torch.finfo(costs.dtype).eps

    def __call__(self, duals: Tensor) -> tuple[float, Tensor, Tensor]:
        """The value, the gradient and the plan."""
        plan = (self._logits + duals[: self.rows, None]).add_(duals[self.rows :])
        top = plan.max()
        # The floor keeps sums clear of slow subnormal numbers.
        total = plan.sub_(top).clamp_(min=-60).exp_().sum()
        value = float(top) + float(total.log()) - float(self.weights @ duals)
        return value, self.misfit(plan.div_(total)), plan

    def misfit(self, plan: Tensor) -> Tensor:
        return torch.cat([plan.sum(1), plan.sum(0)]) - self.weights


class Accelerated(EntropicSolver):
    needs_points = False

    @abstractmethod
    def steps(self, dual: Dual) -> Iterator[Step]:
        """The method's iterations, without end."""

    def potentials(self, x: Tensor, y: Tensor, a: Tensor, b: Tensor, costs: Tensor) -> Potentials:
        duals = self.epsilon * self._run(costs, a, b)[1]
        return Potentials(duals[: len(a)], duals[len(a) :])

    def estimate(
        self, x: Tensor, y: Tensor, a: Tensor, b: Tensor, costs: Tensor
    ) -> tuple[Tensor, Tensor]:
        plan, duals = self._run(costs, a, b)
        return plan, self.epsilon * duals[len(a) :]

    def _run(self, costs: Tensor, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
        dual, mean = Dual(costs, a, b, self.epsilon), torch.zeros_like(costs)
        for count, step in enumerate(islice(self.steps(dual), self.max_iterations), 1):
            mean.lerp_(step.plan, step.share)
            if (
                count % _ITERATIONS_PER_LOOK == 0
                and dual.misfit(mean).abs().sum() <= self.tolerance
            ):
                break
        return mean, step.duals


class AM(Accelerated):
    """Accelerated alternating minimisation (Guminov et al., 2021)."""

    def steps(self, dual: Dual) -> Iterator[Step]:
        estimate = leader = torch.zeros_like(dual.weights)
        size, smoothness, rows = 0.0, 1.0, dual.rows
        while True:
            earlier = size**2 * smoothness
            for doubling in range(_MOST_DOUBLINGS):
                trial = max(smoothness, 1e-12) * 2.0 ** (doubling - 1)
                size = 1 / (2 * trial) + (1 / (4 * trial**2) + earlier / trial) ** 0.5
                share = min(1.0, 1 / (size * trial))
                point = estimate.lerp(leader, share)
                _, slope, plan = dual(point)
                side = (
                    slice(rows) if slope[:rows].norm() >= slope[rows:].norm() else slice(rows, None)
                )
                sums = plan.sum(1 if side.start is None else 0)
                update = (dual.weights[side] / sums).log()
                # A Sinkhorn update lowers phi by the divergence of the marginal that it mends.
                gain = float(dual.weights[side] @ update)
                if gain + dual.noise >= float(slope @ slope) / (2 * trial):
                    break
            estimate, smoothness, leader = point, trial, leader - size * slope
            estimate[side] += update
            yield Step(plan, share, estimate)


class APDAMD(Accelerated):
    """Adaptive primal-dual accelerated mirror descent (Lin, Ho and Jordan, 2019)."""

    def steps(self, dual: Dual) -> Iterator[Step]:
        estimate = leader = torch.zeros_like(dual.weights)
        total, smoothness, n = 0.0, 1.0, len(dual.weights) / 2
        while True:
            for doubling in range(_MOST_DOUBLINGS):
                trial = max(smoothness, 1e-12) * 2.0 ** (doubling - 1)
                size = (1 + (1 + 4 * n * trial * total) ** 0.5) / (2 * n * trial)
                share = size / (total + size)
                point = estimate.lerp(leader, share)
                value, slope, plan = dual(point)
                move = -share * n * size * slope
                excess = dual(point + move)[0] - value - float(slope @ move)
                noise = dual.noise * (1 + abs(value))
                if excess <= trial * float(move.abs().max()) ** 2 / 2 + noise:
                    break
            total, smoothness = total + size, trial
            estimate, leader = point + move, leader - n * size * slope
            yield Step(plan, share, estimate)
