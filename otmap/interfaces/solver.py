"""The interface of coupling solvers."""

from abc import ABC, abstractmethod
from dataclasses import replace
from numbers import Real
from typing import Any

from otmap.errors import IncompatibleError, PluginError, require
from otmap.interfaces.clouds import (
    Array,
    Cloud,
    check_memory,
    checked_clouds,
    checked_costs,
    cost_matrix,
    is_tensor,
)
from otmap.interfaces.configurable import Configurable
from otmap.interfaces.cost import DEFAULT_COST, Cost
from otmap.interfaces.coupling import Coupling
from otmap.interfaces.partial import partial_plan
from otmap.registry import describe

__all__ = ["Coupling", "CouplingSolver"]


class CouplingSolver(Configurable, ABC):
    """Finds a plan between two weighted point sets for the cost `|x - y|^2 / 2`.

    Implement `solve`, and call the instance. It must keep no state between calls: training
    calls one instance from several threads at once.

    Attributes:
        exact: Whether plans are optimal to a relative 1e-6 with the default options.
        on_device: Whether `solve` takes tensors on their device instead of float64 NumPy arrays.
        takes_float32: Whether `solve` takes two float32 tensors on the host as float32 arrays,
            which spares converting wide ones.
        practical_size: The most points a side that training may ask it to couple, beyond a batch.
        uses_global_generator: As for `Objective`.

    Examples:
        >>> import otmap
        >>> class Independent(otmap.CouplingSolver):
        ...     def solve(self, x, y, a, b): return otmap.Coupling.from_dense(x, y, a[:, None] * b)
        >>> Independent()([[0], [2]], [[0], [2]]).cost
        1.0
    """

    _kind = "solver"

    exact: bool = False
    on_device: bool = False
    takes_float32: bool = False
    practical_size: int = 2048

    @abstractmethod
    def solve(self, x: Array, y: Array, a: Array, b: Array) -> Coupling:
        """The plan from `x` (n, D) to `y` (m, D). Weights `a` and `b` are positive and sum to 1."""

    def solve_costs(self, costs: Array, a: Array, b: Array) -> Coupling:
        """Optional: as `solve`, for finite (n, m) `costs`. Give the plan points with no columns."""
        raise IncompatibleError(
            f"The solver '{describe(self).name}' takes only points under the default cost, and no "
            "matrix of costs. "
            "Use 'auction' or 'sinkhorn'."
        )

    def relaxed(self, tolerance: float) -> "CouplingSolver":
        """A solver that may stop at the relative gap `tolerance`. Override it to save time."""
        return self

    def for_single_use(self) -> "CouplingSolver":
        """A solver for a process's first `couple`: with the same plans, but quicker to start."""
        return self

    def check_size(self, x: Array, y: Array, bytes_per_pair: int) -> None:
        """Refuse `x` and `y` if `bytes_per_pair` for each pair exceeds memory. Call in `solve`."""
        check_memory(
            len(x) * len(y) * bytes_per_pair,
            f"Coupling {len(x):,} x {len(y):,} points with '{describe(self).name}'",
            "Use fewer points, or 'auction', which needs no matrix.",
            x.device if is_tensor(x) else None,
        )

    def __call__(
        self,
        x: Any,
        y: Any,
        a: Any = None,
        b: Any = None,
        *,
        tolerance: float | None = None,
        cost: Cost = DEFAULT_COST,
        mass: float = 1.0,
    ) -> Coupling:
        """Check and couple `x` and `y`, of weights `a` and `b`, to a relative gap `tolerance`.

        Another `cost`, or a `mass` below 1, needs a solver that implements `solve_costs`.
        """
        require(tolerance is None or tolerance >= 0, f"tolerance is {tolerance}: give 0 or more.")
        # A subclass with a `solve` of its own has not made its parent's promise.
        single = self.takes_float32 and "takes_float32" in vars(type(self)) and cost.quadratic
        source, target = checked_clouds(x, y, a, b, self.on_device, single and mass == 1)
        solver = self if tolerance is None else self.relaxed(tolerance)
        if cost.quadratic and mass == 1:
            plan = solver.solve(source.support, target.support, source.weights, target.weights)
            return self._for_caller(plan, source, target, (x, y))
        self._check_mass(mass)
        matrix = cost_matrix(cost, source.points, target.points)
        plan = solver._plan_of_matrix(matrix, source, target, mass)
        plan = self._for_caller(plan, source, target, (x, y))
        return replace(plan, x=source.points, y=target.points, costs=matrix, ground=cost)

    def from_costs(self, costs: Any, a: Any = None, b: Any = None, mass: float = 1.0) -> Coupling:
        """Check `costs`, and couple that `mass` of its rows, of weights `a`, to its columns."""
        self._check_mass(mass)
        matrix, source, target = checked_costs(costs, a, b, self.on_device)
        plan = self._plan_of_matrix(matrix, source, target, mass)
        return replace(self._for_caller(plan, source, target, (costs,)), costs=matrix)

    def _check_mass(self, mass: float) -> None:
        require(
            isinstance(mass, Real) and 0 < mass <= 1,
            f"mass is the share to move, above 0 and at most 1, not {mass!r}.",
        )
        if mass < 1 and not self.exact:
            raise IncompatibleError(
                f"The solver '{describe(self).name}' is not exact, so it gives no partial plan. "
                "Use 'auction', or a penalty of 'sinkhorn'."
            )

    def _plan_of_matrix(self, matrix: Array, source: Cloud, target: Cloud, mass: float) -> Coupling:
        whole = (len(source.kept), len(target.kept)) == tuple(matrix.shape)
        kept = matrix if whole else matrix[source.kept][:, target.kept]
        if mass == 1:
            return self.solve_costs(kept, source.weights, target.weights)
        return partial_plan(self.solve_costs, kept, source.weights, target.weights, mass)

    def _for_caller(
        self, plan: Coupling, source: Cloud, target: Cloud, inputs: tuple[Any, ...]
    ) -> Coupling:
        shape = len(source.kept), len(target.kept)
        if not isinstance(plan, Coupling) or shape != (
            tuple(plan.mass.shape) if plan.rows is None else plan.shape
        ):
            raise PluginError(
                f"{type(self).__name__}.solve must return an otmap.Coupling of shape {shape}."
            )
        tensors = tuple(side if is_tensor(side) else None for side in inputs)
        home: dict[str, Any] = {}
        if (like := next((side for side in tensors if side is not None), None)) is not None:
            dtype = like.dtype if like.is_floating_point() else (like[:0] * 1.0).dtype
            home = {"device": like.device, "dtype": dtype, "inputs": tensors}
        return replace(
            plan.among(source, target),
            gap=float(plan.gap),
            converged=bool(plan.converged),
            solver=plan.solver or describe(self).name,
            **home,
        )
