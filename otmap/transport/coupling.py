"""Optimal plans between two point sets, without any training."""

import warnings
from typing import Any

import numpy as np

from otmap.errors import DataError, OtmapWarning, require
from otmap.interfaces.solver import CouplingSolver
from otmap.registry import create


def couple(
    x: Any = None,
    y: Any = None,
    a: Any = None,
    b: Any = None,
    solver: str | CouplingSolver = "auction",
    *,
    cost: Any = None,
    batched: bool | None = None,
) -> Any:
    """The `Coupling` P that minimises `sum P_ij |x_i - y_j|^2 / 2` between two point sets.

    Args:
        x: Source points, one a row, of any trailing shape: an array, list, data frame or tensor.
        y: Target points, likewise.
        a: The weights of `x`, equal by default. They are scaled to total mass 1.
        b: The weights of `y`, likewise.
        solver: A name, a spec such as `"sinkhorn[epsilon=0.01]"`, or an instance.
        cost: A matrix of any costs, in place of `x` and `y`.
        batched: The first axis counts separate problems. The result is a list of their plans.

    Examples:
        >>> import otmap
        >>> otmap.couple([[0.0], [1.0]], [[3.0], [2.0]]).cost
        2.0
    """
    given = x is not None, y is not None, cost is not None
    require(given in [(True, True, False), (False, False, True)], "Give x and y, or else cost.")
    method, inputs = create("solver", solver), (x, y) if cost is None else (cost,)
    solve = method if cost is None else method.from_costs
    if batched:
        if len(sizes := {len(each) for each in (*inputs, a, b) if each is not None}) > 1:
            raise DataError(f"With batched=True all arguments need one length, not {sizes}.")
        weights = ([None] * len(inputs[0]) if side is None else side for side in (a, b))
        plans = [solve(*each) for each in zip(*inputs, *weights, strict=True)]
    else:
        plans = [solve(*inputs, a, b)]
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
