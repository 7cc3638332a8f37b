"""What the entropic solvers share: the scale of epsilon, Sinkhorn's iteration, and rounding."""

import itertools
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
#: At this share of the mean cost, plain updates converge quickly from any start.
_PLAIN_EPSILON = 0.03
#: A coarser epsilon within this factor of the last is not worth a kernel of its own.
_NEAR = 1.5
#: Over-relaxing would slow a problem that so few updates solve.
_PLAIN_UPDATES = 3
_LARGE = 250_000
#: Entries that are reduced at a time. A whole matrix of them would cost fresh pages.
_ENTRIES_AT_ONCE = 2**18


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
        error = _round(plan, a, b)
        rows = 1 + _ENTRIES_AT_ONCE // len(b) if costs.is_cpu else len(a)
        f = torch.cat([(part - g).amin(1) for part in costs.split(rows)])
        parts = zip(plan.split(rows), costs.split(rows), strict=True)
        cost = float(torch.stack([(mass * paid).sum() for mass, paid in parts]).sum())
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
    plan: Tensor | None = None,
) -> Potentials:
    """Iterate to that marginal error, from the potential `start` or else by epsilon scaling.

    The plan is written into `plan`, if that is given. Its rows have their weights.
    """
    g, kernel = (
        torch.zeros_like(b) if start is None else start,
        torch.empty_like(costs) if plan is None else plan,
    )
    blur = epsilon if start is not None else max(epsilon, _PLAIN_EPSILON * float(a @ costs @ b))
    left = max_iterations
    while True:
        blur = epsilon if blur < _NEAR * epsilon else blur
        final = blur <= epsilon
        goal = 0.7 * tolerance if final else max(tolerance, _COARSE_ERROR)
        f, g = _fill(kernel, costs, g, blur)
        u, v, used, done = _scalings(kernel, a, b, goal, left if final else left // 4)
        f, g, left = f + blur * u.log(), g + blur * v.log(), left - used
        if final and (done or left <= 0):
            if plan is not None:
                plan.mul_(v * b).mul_((u * a)[:, None])
            return Potentials(f, g)
        if done or used >= (left + used) // 4:
            blur = max(epsilon, blur / 3)


def _fill(kernel: Tensor, costs: Tensor, g: Tensor, epsilon: float) -> Potentials:
    """Write exp((f + g - costs) / epsilon), for potentials near `g` that give each line a 1."""
    torch.sub(g, costs, out=kernel)
    f = -kernel.amax(1)
    top = kernel.add_(f[:, None]).amax(0)
    # The floor keeps products clear of slow subnormal numbers.
    torch.add(top / -epsilon, kernel, alpha=1 / epsilon, out=kernel).clamp_(min=-50).exp_()
    return Potentials(f, g - top)


def _scalings(
    kernel: Tensor, a: Tensor, b: Tensor, goal: float, most: int
) -> tuple[Tensor, Tensor, int, bool]:
    """Plain updates, until they reach the `goal` or have drifted too far for this kernel."""
    # A look waits for the device, and takes as long as an update of a small kernel.
    between_looks = 1 if kernel.is_cpu and kernel.numel() > _LARGE else _ITERATIONS_PER_LOOK
    u = 1 / (kernel @ b)
    v = first = 1 / ((u * a) @ kernel)
    for used in itertools.count(1):
        fitted = 1 / (kernel @ (v * b))
        u = fitted if used <= _PLAIN_UPDATES else _toward(u, fitted)
        sums = (u * a) @ kernel
        if used % between_looks == 0 or used <= _PLAIN_UPDATES or used >= most:
            # Fitting the rows can add no more than their own error to that of the columns.
            done = bool(b @ (v * sums - 1).abs() + a @ (u / fitted - 1).abs() <= goal)
            if done or used >= most or (v / first).log().abs().max() > _DRIFT:
                break
        v = 1 / sums if used <= _PLAIN_UPDATES else _toward(v, 1 / sums)
    return fitted, v, used, done


def _toward(old: Tensor, new: Tensor) -> Tensor:
    """Over-relax small updates, which speeds up the slow end of the iteration."""
    return (new * (new / old).clamp(0.7, 1 / 0.7) ** (_RELAXATION - 1)).clamp(1e-9, 1e9)


def _round(plan: Tensor, a: Tensor, b: Tensor) -> float:
    """Meet both marginals, moving no more mass than their error (Altschuler et al., 2017).

    It returns that error.
    """
    rows, columns = plan.sum(1), plan.sum(0)
    error = float((columns - b).abs().sum() + (rows - a).abs().sum())
    plan.mul_((a / rows).clamp(max=1)[:, None])
    columns = plan.sum(0)
    plan.mul_((b / columns).clamp(max=1))
    rows, columns = (a - plan.sum(1)).clamp(min=0), (b - columns).clamp(min=0)
    plan.addr_(rows, columns / columns.sum().clamp(min=torch.finfo(plan.dtype).tiny))
    return error
