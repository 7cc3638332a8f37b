"""Optimal plans between two point sets, without any training."""

import itertools
import warnings
from functools import cache
from typing import Any

import numpy as np

from otmap.errors import DataError, OtmapWarning, require
from otmap.interfaces.cost import Cost
from otmap.interfaces.solver import CouplingSolver
from otmap.registry import Spec, create

_CALLS = itertools.count()


@cache
def _default_solver() -> CouplingSolver:
    """Looking it up takes a tenth of a small plan's time."""
    return create("solver", "auction")


def couple(
    x: Any = None,
    y: Any = None,
    a: Any = None,
    b: Any = None,
    solver: str | CouplingSolver = "auction",
    *,
    cost: Any = None,
    batched: bool | None = None,
    mass: float = 1.0,
) -> Any:
    """The `Coupling` P that minimises `sum P_ij c(x_i, y_j)` between two point sets.

    Args:
        x: Source points, one a row, of any trailing shape: an array, list, data frame or tensor.
        y: Target points, likewise.
        a: The weights of `x`, equal by default. They are scaled to total mass 1.
        b: The weights of `y`, likewise.
        solver: A name, a spec such as `"sinkhorn[epsilon=0.01]"`, or an instance.
        cost: A name, a spec such as `"pnorm[p=1]"`, or a `Cost`; by default |x - y|^2 / 2. Or a
            matrix of any costs, in place of `x` and `y`.
        batched: The first axis counts separate problems. The result is a list of their plans.
        mass: The share of the mass to move. Below 1, the plan moves the part that is cheapest.

    Examples:
        >>> import otmap
        >>> otmap.couple([[0.0], [1.0]], [[3.0], [2.0]]).cost
        2.0
    """
    is_matrix = not (cost is None or isinstance(cost, str | Spec | Cost))
    given = x is not None, y is not None, is_matrix
    require(
        given in [(True, True, False), (False, False, True)],
        "Give x and y, or else cost as a matrix.",
    )
    method = _default_solver() if solver == "auction" else create("solver", solver)
    inputs: tuple[Any, ...] = (cost,) if is_matrix else (x, y)
    method = method if next(_CALLS) or batched else method.for_single_use()
    # A solver from an earlier release may override these methods without the newer arguments.
    options: dict[str, Any] = {} if mass == 1 else {"mass": mass}
    options |= {} if is_matrix or cost is None else {"cost": create("cost", cost)}
    solve: Any = method.from_costs if is_matrix else method
    if batched:
        if len(sizes := {len(each) for each in (*inputs, a, b) if each is not None}) > 1:
            raise DataError(f"With batched=True all arguments need one length, not {sizes}.")
        weights = ([None] * len(inputs[0]) if side is None else side for side in (a, b))
        plans = [solve(*each, **options) for each in zip(*inputs, *weights, strict=True)]
    else:
        plans = [solve(*inputs, a, b, **options)]
    if batched is None and _looks_like_clouds(x):
        warnings.warn(
            f"x was read as {len(x)} points of shape {tuple(np.shape(x)[1:])}. If it is a batch of "
            "clouds, pass batched=True; if not, batched=False.",
            OtmapWarning,
            stacklevel=2,
        )
    if short := next((plan for plan in plans if not plan.converged), None):
        warnings.warn(
            f"The solver '{short.solver}' stopped short of its tolerance: the cost may be up to "
            f"{short.gap:.2g} of itself above the optimum. {short.cause or 'Try another solver.'}",
            OtmapWarning,
            stacklevel=2,
        )
    return plans if batched else plans[0]


def _looks_like_clouds(points: Any) -> bool:
    shape: Any = getattr(points, "shape", ())
    return len(shape) == 3 and shape[1] > max(shape[0], shape[2])
