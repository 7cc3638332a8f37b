"""Rising broken lines, one a column, that carry one sample's values onto another's."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from otmap.interfaces.map import is_transformed

_LEAST_ATOM = 0.01
#: Values this close, as a share of the spread, differ by rounding alone.
_TIE = 1e-5


def matching_knots(x: np.ndarray, y: np.ndarray, size: int, steepest: float = np.inf) -> np.ndarray:
    """Shape (2, size): values of `x`, and the values of `y` that have the same rank.

    A value that `y` repeats gets a flat stretch, and so its right share. The outermost knots
    only set the slope beyond the samples, which is their ratio of spreads, but at most `steepest`.

    Examples:
        >>> import numpy as np, otmap.toolkit
        >>> knots = otmap.toolkit.matching_knots(np.arange(50.0), np.arange(50.0) ** 2, size=8)
    """
    x, y = np.sort(x), np.sort(y)
    distinct, starts, counts = np.unique(y, return_index=True, return_counts=True)
    atoms = np.argsort(-counts, kind="stable")[: (size - 4) // 4]
    atoms = atoms[counts[atoms] >= max(3, _LEAST_ATOM * len(y))]
    free = size - 2 - 2 * len(atoms)
    # Most knots would fall within a large atom, so half of them are kept for the other values.
    others = np.flatnonzero(~np.isin(y, distinct[atoms]))
    kept = free // 2 if 0 < len(others) < len(y) / 2 else 0
    places = others[(_levels(kept) * len(others)).astype(int)]
    levels = np.concatenate([_levels(free - kept), (places + 0.5) / len(y)])
    # Interpolating in an atom's last row would lift the end of its flat stretch.
    nearest = y[(levels * len(y)).astype(int)]
    outputs = np.where(np.isin(nearest, distinct[atoms]), nearest, _ranked(y, levels))
    outputs = np.concatenate([outputs, distinct[atoms], distinct[atoms]])
    edges = starts[atoms] / len(y), (starts + counts)[atoms] / len(y)
    levels = np.concatenate([levels, *edges])
    order = np.lexsort((outputs, levels))
    levels, outputs = levels[order], np.maximum.accumulate(outputs[order])
    inputs, own, wanted = _ranked(x, levels), _spread(x), _spread(y)
    spread = max(own, wanted / steepest) or wanted or 1.0
    _settle_ties(inputs, outputs, levels, spread)
    knots, step = np.array([inputs, outputs]), np.array([[spread], [wanted if own else spread]])
    return np.hstack([knots[:, :1] - step, knots, knots[:, -1:] + step])


def _settle_ties(
    inputs: np.ndarray, outputs: np.ndarray, levels: np.ndarray, spread: float
) -> None:
    """Give equal inputs one output, whichever way they were rounded. It works in place."""
    runs = np.cumsum(np.diff(inputs, prepend=-np.inf) > _TIE * spread)
    for run in np.flatnonzero(np.bincount(runs) > 1):
        tied = np.flatnonzero(runs == run)
        if (middle := (levels[tied[0]] + levels[tied[-1]]) / 2) > levels[tied[0]]:
            # A flat stretch that ends in the tie must still reach it, so a spare knot moves there.
            for end, away in ((tied[0], -1), (tied[-1], 1)):
                if 0 <= end + 2 * away < len(inputs) and outputs[end + 2 * away] == outputs[end]:
                    inputs[end + away] = inputs[end] + away * 0.9 * _TIE * spread
            outputs[tied] = np.interp(middle, levels[tied], outputs[tied])
            inputs[tied[[0, -1]]] += np.array([-0.4, 0.4]) * _TIE * spread


def _spread(ordered: np.ndarray) -> float:
    """The mean distance from the median, weighted by itself.

    A spike at the median adds nothing to it. By the standard deviation, a column with few values
    off its spike would seem narrow, and get a slope that grows with the number of rows.
    """
    distances = np.abs(ordered - ordered[len(ordered) // 2], dtype=float)
    return float(np.square(distances).sum() / (distances.sum() or 1))


def _levels(count: int) -> np.ndarray:
    """Denser in the tails, where quantiles change fastest."""
    return (1 - np.cos(np.pi * (np.arange(count) + 0.5) / max(count, 1))) / 2


def _ranked(ordered: np.ndarray, levels: np.ndarray) -> np.ndarray:
    return np.interp(levels * len(ordered) - 0.5, np.arange(len(ordered)), ordered)


def broken_line(x: Tensor, knots: Tensor, integral: bool = False) -> Tensor:
    """Apply a piecewise linear function to each column of `x`, or its `integral`.

    `knots` has the shape (columns, 2, size), with each column's `matching_knots`.

    Examples:
        >>> import otmap.toolkit, torch
        >>> otmap.toolkit.broken_line(torch.ones(1, 1), torch.tensor([[[0.0, 2], [0, 6]]])).item()
        3.0
    """
    inputs, outputs, along = knots[:, 0], knots[:, 1], x.T
    if is_traced(x) or is_transformed(x):  # ONNX cannot search, and vmap warns when it does
        place = (along[:, :, None] > inputs[:, None, :]).sum(2)
    else:
        place = torch.searchsorted(inputs.contiguous(), along.detach().contiguous())
    place = place.clamp(1, inputs.shape[1] - 1) - 1
    widths, rises = inputs[:, 1:] - inputs[:, :-1], outputs[:, 1:] - outputs[:, :-1]
    slope = (rises / torch.where(widths > 0, widths, 1)).gather(1, place)
    start, beyond = outputs.gather(1, place), along - inputs.gather(1, place)
    if not integral:
        return (start + slope * beyond).T
    areas = widths * (outputs[:, :-1] + rises / 2)
    before = areas.cumsum(1) - areas
    before = before - before[:, [before.shape[1] // 2]]  # small numbers where the points are
    return (before.gather(1, place) + beyond * (start + slope * beyond / 2)).T


def is_traced(x: Tensor) -> bool:
    """Whether `x` is being exported, for any number of rows."""
    return not isinstance(x.shape[0], int)


def by_condition(
    function: Callable[..., Tensor], trained: Tensor, condition: Tensor | None, *rows: Tensor
) -> Tensor:
    """`function(k, *rows)`, where k is the row of `trained` nearest to each row of `condition`.

    Examples:
        >>> import otmap.toolkit, torch
        >>> trained, x = torch.eye(2), torch.zeros(2, 1)
        >>> moved = otmap.toolkit.by_condition(lambda k, x: x + k, trained, trained, x)
    """
    if condition is None or len(trained) == 1 or (not is_traced(rows[0]) and not len(rows[0])):
        return function(0, *rows)
    trained = trained.float()  # older ONNX runtimes have no transposed product in float64
    nearest = (trained.square().sum(1) - 2 * condition.to(trained) @ trained.T).argmin(1)
    if is_traced(rows[0]) or rows[0].is_meta or is_transformed(rows[0]):
        parts = (function(k, *rows) * (nearest == k)[:, None] for k in range(len(trained)))
        return sum(parts, torch.zeros(()))
    groups = {int(k): (nearest == k).nonzero()[:, 0] for k in nearest.unique()}
    results = [function(k, *(each[some] for each in rows)) for k, some in groups.items()]
    return torch.cat(results)[torch.cat(list(groups.values())).argsort()]
