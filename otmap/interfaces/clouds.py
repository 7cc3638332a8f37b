"""Check the weighted point sets given to a solver. Only tensors make this import torch."""

import math
import sys
from typing import Any, NamedTuple

import numpy as np
import psutil

from otmap.errors import DataError, LimitError
from otmap.interfaces.cost import Cost
from otmap.interfaces.foreign import as_pandas

#: A NumPy array or a torch tensor.
Array = Any
#: From so many values a point, converting them to float64 takes longer than a small plan.
_WIDE = 256


class Cloud(NamedTuple):
    """All the points of one side, the positions of those with weight, and their weights."""

    points: Array
    kept: Array
    weights: Array

    @property
    def support(self) -> Array:
        return self.points if len(self.kept) == len(self.points) else self.points[self.kept]


def is_tensor(values: object) -> bool:
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(values, torch.Tensor)


def to_host(values: Array) -> np.ndarray:
    """A float64 NumPy array with the same values."""
    return np.asarray(values.detach().cpu().double() if is_tensor(values) else values, np.float64)


def check_memory(needed: int, what: str, cure: str, device: Any = None) -> None:
    """Raise `LimitError` for work that needs more memory than is free.

    Args:
        needed: The number of bytes.
        what: The work, as the subject of the error's sentence.
        cure: A sentence that says what to do instead.
        device: A CUDA device whose memory to check in place of the host's.

    Examples:
        >>> from otmap.toolkit import check_memory
        >>> check_memory(8 * 100 * 100, "A dense plan", "Use fewer points.")
    """
    if needed < 2**26:
        return
    if device is not None and device.type == "cuda":
        cuda = sys.modules["torch"].cuda
        cached = cuda.memory_reserved(device) - cuda.memory_allocated(device)
        free = cuda.mem_get_info(device)[0] + cached
    else:
        free = psutil.virtual_memory().available
    if needed > free:
        raise LimitError(
            f"{what} needs {needed / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB is free. "
            f"{cure}"
        )


def checked_clouds(
    x: Any, y: Any, a: Any, b: Any, on_device: bool, single: bool = False
) -> tuple[Cloud, Cloud]:
    """Both sides as float64 arrays, or as tensors of one type on one device.

    With `single`, two wide float32 tensors on the host become float32 arrays.
    """
    x, y = (side if is_tensor(side) else as_pandas(side) for side in (x, y))
    if safe := not on_device and _is_finite_single(x) and _is_finite_single(y):
        kind = np.float32 if single and x.numel() >= _WIDE * len(x) else np.float64
        x, y = (np.ascontiguousarray(side.numpy(force=True), kind) for side in (x, y))
    else:
        x, y = _numbers(x, "x", on_device), _numbers(_in_column_order_of(x, y), "y", on_device)
    if on_device:
        x, y = _tensors(x, y)
    if min(x.ndim, y.ndim) > 2 and x.shape[1:] != y.shape[1:]:
        raise DataError(
            f"A point of x has shape {tuple(x.shape[1:])}, and one of y {tuple(y.shape[1:])}. "
            "For a batch of clouds, pass batched=True."
        )
    x, y = _points(x, "x", safe), _points(y, "y", safe)
    if x.shape[1] != y.shape[1]:
        raise DataError(
            f"x has {x.shape[1]} columns and y has {y.shape[1]}. Give both the same columns."
        )
    return _cloud(x, a, "a", "x"), _cloud(y, b, "b", "y")


def checked_costs(costs: Any, a: Any, b: Any, on_device: bool) -> tuple[Array, Cloud, Cloud]:
    """The matrix, and its two sides as points with no columns."""
    costs = _numbers(costs, "cost", on_device)
    if costs.ndim != 2:
        raise DataError(
            f"cost has shape {tuple(costs.shape)}. Give a matrix, or several with batched=True."
        )
    costs = _points(_tensors(costs, costs)[0] if on_device else costs, "cost")
    return costs, _cloud(costs[:, :0], a, "a", "cost"), _cloud(costs.T[:, :0], b, "b", "cost")


def cost_matrix(cost: Cost, x: Array, y: Array) -> Array:
    """Between checked points, and of their kind."""
    n, m = len(x), len(y)
    check_memory(24 * n * m, f"The costs between {n:,} and {m:,} points", "Use fewer points.")
    source, target = to_host(x), to_host(y)
    if type(cost).check is not Cost.check:
        import torch

        cost.check(torch.tensor(source), "x")
        cost.check(torch.tensor(target), "y")
    matrix = cost.matrix(source, target)
    if not np.isfinite(matrix.sum()):
        raise DataError("Some costs between x and y are not finite. Rescale the points.")
    return x.new_tensor(matrix) if is_tensor(x) else matrix


def _is_finite_single(values: Any) -> bool:
    """A quick test that spares wide tensors the search for their largest value."""
    single = is_tensor(values) and values.is_floating_point() and values.itemsize == 4
    return single and values.is_cpu and values.ndim > 0 and math.isfinite(values.detach().sum())


def _in_column_order_of(x: Any, y: Any) -> Any:
    ours, theirs = (list(getattr(side, "columns", ())) for side in (x, y))
    is_reordered = ours != theirs and set(ours) == set(theirs) and len(set(ours)) == len(theirs)
    return y[ours] if is_reordered else y


def _numbers(values: Any, name: str, keep_tensor: bool) -> Array:
    try:
        if is_tensor(values):
            if not values.is_complex():
                return values.detach() if keep_tensor else np.ascontiguousarray(to_host(values))
        elif np.ma.isMaskedArray(values):
            return np.ma.filled(values.astype(np.float64), np.nan)
        elif (array := np.asarray(values)).dtype.kind in "biufO":
            return np.require(array, np.float64, ["C", "W"])
    except (TypeError, ValueError):
        pass
    raise DataError(
        f"{name} is not a regular array of real numbers. Remove text and missing values, and "
        "give every row the same length."
    )


def _tensors(x: Array, y: Array) -> tuple[Array, Array]:
    import torch

    given = [side for side in (x, y) if is_tensor(side)]
    if len({side.device for side in given}) > 1:
        raise DataError(f"x is on {x.device} and y is on {y.device}. Move them to one device.")
    device = given[0].device if given else None
    is_single = given and all(side.is_floating_point() and side.itemsize <= 4 for side in given)
    is_single = is_single or (device is not None and device.type == "mps")
    dtype = torch.float32 if is_single else torch.float64
    x, y = (torch.as_tensor(side, dtype=dtype, device=device) for side in (x, y))
    return x, y


def _points(points: Array, name: str, safe: bool = False) -> Array:
    if not points.ndim or 0 in points.shape:
        raise DataError(
            f"{name} has shape {tuple(points.shape)}. Give at least one point, as a matrix with "
            "one point a row."
        )
    points = points.reshape(len(points), -1)
    largest = 0.0 if safe else max(float(points.max()), -float(points.min()))
    if not math.isfinite(largest):
        row = np.flatnonzero(~np.isfinite(to_host(points)).all(1))[0]
        raise DataError(f"{name} has NaN or infinity, first in row {row}. Drop or fill such rows.")
    if largest > (1e150 if points.itemsize == 8 else 1e17):
        raise DataError(f"{name} has a value of size {largest:.3g}: costs overflow. Rescale it.")
    return points


def _cloud(points: Array, given: Any, name: str, side: str) -> Cloud:
    n = len(points)
    if given is None and not is_tensor(points):
        return Cloud(points, np.arange(n), np.full(n, 1 / n))
    weights = np.ones(n) if given is None else _numbers(given, name, keep_tensor=False)
    if weights.shape != (n,):
        raise DataError(
            f"{name} has shape {weights.shape} and {side} has {n} points. Give one weight a point."
        )
    if not np.isfinite(weights).all() or weights.min() < 0:
        raise DataError(
            f"{name} has a negative, NaN or infinite weight. Give weights of 0 or more."
        )
    if not weights.any():
        raise DataError(f"All weights in {name} are zero. Give some point a positive weight.")
    weights = weights / weights.max()
    weights /= weights.sum()
    if not is_tensor(points):
        kept = np.flatnonzero(weights)
        return Cloud(points, kept, weights[kept])
    import torch

    kept = np.flatnonzero(weights >= torch.finfo(points.dtype).tiny)
    positions = torch.as_tensor(kept, device=points.device)
    return Cloud(points, positions, points.new_tensor(weights[kept]))
