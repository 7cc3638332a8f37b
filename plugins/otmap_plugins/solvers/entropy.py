"""What the entropic solvers share: the scale of epsilon, Sinkhorn's iteration, and rounding."""

from abc import abstractmethod
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from otmap import Coupling, CouplingSolver
from otmap.errors import require
from otmap_plugins.solvers.geometry import given_potentials, relative_gap

_SMALLEST_EPSILON = 1e-6
_ITERATIONS_PER_LOOK = 10
#: Scalings are absorbed into the potentials before they pass e to this power.
_DRIFT = 12.0
_RELAXATION = 1.6
_COARSE_ERROR = 0.05


class Potentials(NamedTuple):
    """The plan is a_i b_j exp((f_i + g_j - cost_ij) / epsilon)."""

    f: Tensor
    g: Tensor


class EntropicSolver(CouplingSolver):
    """`epsilon` is relative to the mean cost between the centred clouds.

    The result is rounded to meet both marginals exactly. It has `converged` if their error (in L1)
    was below `tolerance` before that.
    """

    on_device = True
    #: False if `potentials` reads the costs alone, so that any matrix will do.
    needs_points = True

    def __init__(
        self, epsilon: float = 0.01, tolerance: float = 1e-3, max_iterations: int = 5000
    ) -> None:
        require(
            epsilon >= _SMALLEST_EPSILON,
            f"epsilon={epsilon} is below {_SMALLEST_EPSILON}, where the iteration stalls. "
            "Use 'auction' for an exact plan.",
        )
        require(tolerance > 0, f"tolerance must be positive, not {tolerance}.")
        require(max_iterations > 0, f"max_iterations must be positive, not {max_iterations}.")
        self.epsilon, self.tolerance, self.max_iterations = epsilon, tolerance, max_iterations

    @abstractmethod
    def potentials(self, x: Tensor, y: Tensor, a: Tensor, b: Tensor, costs: Tensor) -> Potentials:
        """The potentials for clouds whose mean cost is 1."""

    def estimate(
        self, x: Tensor, y: Tensor, a: Tensor, b: Tensor, costs: Tensor
    ) -> tuple[Tensor, Tensor]:
        """A plan that is near the marginals, and the target's potential."""
        g = self.potentials(x, y, a, b, costs).g.nan_to_num()
        # With f chosen to fit the rows, the plan is finite whatever g is.
        return ((g - costs) / self.epsilon + b.log()).softmax(1).mul_(a[:, None]), g

    def solve(self, x: Tensor, y: Tensor, a: Tensor, b: Tensor) -> Coupling:
        self.check_size(x, y, 5 * x.itemsize)
        source, target = x - x[0], y - y[0]
        shift = (x[0] - y[0]) + (a @ source - b @ target)
        source, target = source - a @ source, target - b @ target
        largest = torch.maximum(source.abs().max(), target.abs().max())
        if not (source.any() and target.any()):
            duals = given_potentials(
                (source.square().sum(1) / 2, target.square().sum(1) / 2),
                (source, target),
                (1, 1),
                shift,
            )
            return Coupling.from_dense(x, y, a.outer(b), gap=0.0, duals=duals)
        source, target = source / largest, target / largest
        size = ((a @ source.square().sum(1) + b @ target.square().sum(1)) / 2).sqrt()
        source, target = source / size, target / size
        plan = self._rounded(source, target, a, b, half_squared_distances(source, target))
        duals = given_potentials(plan.duals, (source, target), (size * largest,) * 2, shift)
        return replace(plan, x=x, y=y, duals=duals)

    def solve_costs(self, costs: Tensor, a: Tensor, b: Tensor) -> Coupling:
        """`epsilon` is then relative to the mean of the costs above their least."""
        x, y = costs[:, :0], costs.T[:, :0]
        if self.needs_points:
            return super().solve_costs(costs, a, b)
        self.check_size(x, y, 5 * costs.itemsize)
        least = costs.min()
        unit = float(a @ (costs - least) @ b) or 1.0
        plan = self._rounded(x, y, a, b, (costs - least) / unit)
        assert plan.duals is not None
        paid = (plan.mass * costs.abs()).sum(), (plan.mass * (costs - least)).sum()
        gap = relative_gap(plan.gap * float(paid[1]), float(paid[0]))
        return replace(plan, gap=gap, duals=(plan.duals[0] * unit + least, plan.duals[1] * unit))

    def _rounded(self, x: Tensor, y: Tensor, a: Tensor, b: Tensor, costs: Tensor) -> Coupling:
        plan, g = self.estimate(x, y, a, b, costs)
        error = float((plan.sum(0) - b).abs().sum() + (plan.sum(1) - a).abs().sum())
        plan.mul_((a / plan.sum(1)).clamp(max=1)[:, None])
        _round_columns(plan, a, b)
        f, cost = (costs - g).amin(1), float((plan * costs).sum())
        precision = torch.finfo(costs.dtype).eps
        rounding = (x.shape[1] + 8) * precision * float(2 + a @ f.abs() + b @ g.abs())
        gap = relative_gap(max(cost - float(a @ f + b @ g), 0.0) + rounding, cost or rounding)
        cause = ""
        if not error <= self.tolerance:
            cause = (
                f"The marginals' error was {error:.2g}, above tolerance={self.tolerance:g}, within "
                f"max_iterations={self.max_iterations} iterations. "
            ) + (
                f"At this epsilon {costs.dtype} cannot resolve less: raise it, or use float64."
                if precision / self.epsilon > self.tolerance
                else "Raise max_iterations or epsilon, or use 'auction'."
            )
        report = {"gap": gap, "converged": not cause, "cause": cause, "duals": (f, g)}
        return Coupling.from_dense(x, y, plan, **report)


def half_squared_distances(x: Tensor, y: Tensor) -> Tensor:
    lengths = x.square().sum(1, True) / 2 + y.square().sum(1) / 2
    return lengths.addmm_(x, y.T, alpha=-1).clamp_(min=0)


def sinkhorn(
    costs: Tensor,
    a: Tensor,
    b: Tensor,
    epsilon: float,
    tolerance: float,
    max_iterations: int,
    start: Tensor | None = None,
) -> Potentials:
    """Iterate to that marginal error, from the potential `start` or else by epsilon scaling."""
    g = torch.zeros_like(b) if start is None else start
    blur = epsilon if start is not None else max(epsilon, float(a @ costs @ b) / 4)
    left = max_iterations
    while True:
        final = blur <= epsilon
        goal = 0.7 * tolerance if final else max(tolerance, _COARSE_ERROR)
        f, g, used, done = _iterate(costs, a, b, g, blur, goal, left if final else left // 4)
        left -= used
        if final and (done or left <= 0):
            return Potentials(f, g)
        if done or used >= (left + used) // 4:
            blur = max(epsilon, blur / 3)


def _iterate(
    costs: Tensor, a: Tensor, b: Tensor, g: Tensor, epsilon: float, goal: float, most: int
) -> tuple[Tensor, Tensor, int, bool]:
    """One stable update of each side in logarithms, then cheap ones on a kernel."""
    kernel = (g - costs).div_(epsilon).add_(b.log())
    f = -epsilon * kernel.logsumexp(1)
    torch.sub(f[:, None], costs, out=kernel).div_(epsilon).add_(a.log()[:, None])
    g = -epsilon * kernel.logsumexp(0)
    # Each column sums to 1. The floor keeps products clear of slow subnormal numbers.
    kernel.add_(g / epsilon).clamp_(min=-50).exp_()
    u, v, used, done = torch.ones_like(a), torch.ones_like(b), 0, False
    while not done and (used < most or not used):
        for _ in range(_ITERATIONS_PER_LOOK):
            u = _toward(u, a / (kernel @ (v * b)))
            v = _toward(v, 1 / (u @ kernel))
        used += _ITERATIONS_PER_LOOK
        fitted = a / (kernel @ (v * b))
        done = bool(b @ (v * (fitted @ kernel) - 1).abs() <= goal)
        if torch.cat([u, v]).log().abs().max() > _DRIFT:
            break
    return f + epsilon * u.log(), g + epsilon * v.log(), used, done


def _toward(old: Tensor, new: Tensor) -> Tensor:
    """Over-relax small updates, which speeds up the slow end of the iteration."""
    return (new * (new / old).clamp(0.7, 1 / 0.7) ** (_RELAXATION - 1)).clamp(1e-9, 1e9)


def _round_columns(plan: Tensor, a: Tensor, b: Tensor) -> None:
    """Meet both marginals, moving no more mass than their error (Altschuler et al., 2017)."""
    plan.mul_((b / plan.sum(0)).clamp(max=1))
    rows, columns = (a - plan.sum(1)).clamp(min=0), (b - plan.sum(0)).clamp(min=0)
    plan.addr_(rows, columns / columns.sum().clamp(min=torch.finfo(plan.dtype).tiny))
