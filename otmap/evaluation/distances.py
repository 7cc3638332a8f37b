"""Distances between two samples."""

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

_BLOCK = 256


def energy_distance(x: ArrayLike | Tensor, y: ArrayLike | Tensor) -> float:
    """`2 E|x - y| - E|x - x'| - E|y - y'|` between the samples `x` and `y`, one point a row.

    The estimate is unbiased, so it may be slightly negative for two samples of one distribution.

    Examples:
        >>> from otmap.toolkit import energy_distance
        >>> round(energy_distance([0, 0], [3, 3]), 6)
        6.0
    """
    return energy_test(x, y, permutations=0)[0]


def energy_test(
    x: ArrayLike | Tensor, y: ArrayLike | Tensor, permutations: int = 99, seed: int = 0
) -> tuple[float, np.ndarray]:
    """The energy distance of `x` and `y`, and its values in `permutations` shuffles from `seed`.

    Examples:
        >>> from otmap.toolkit import energy_test
        >>> distance, under_null = energy_test([0, 1, 2], [5, 6, 7], permutations=19)
    """
    first, second = _table(x), _table(y)
    n, m = len(first), len(second)
    pooled = torch.cat([first, second])
    pooled = pooled - pooled.mean(0)
    rng = np.random.default_rng(seed)
    given = np.arange(n + m) < n
    sides = [given, *(rng.permutation(given) for _ in range(permutations))]
    member = torch.from_numpy(np.column_stack(sides)).double()
    within, outward, total = (member.new_zeros(len(sides)) for _ in range(3))
    for start in range(0, n + m, _BLOCK):
        # Each pair once: a block meets the later points, and itself at half weight.
        part, later = member[start : start + _BLOCK], member[start:]
        distances = torch.cdist(pooled[start : start + _BLOCK], pooled[start:])
        distances[:, :_BLOCK] /= 2
        within += 2 * (part * (distances @ later)).sum(0)
        outward += distances.sum(1) @ part + distances.sum(0) @ later
        total += 2 * distances.sum()
    across = outward - within
    others = total - within - 2 * across
    values = 2 * across / (n * m) - within / (n * (n - 1)) - others / (m * (m - 1))
    return float(values[0]), values[1:].numpy()


def sliced_w2(x: ArrayLike, y: ArrayLike, directions: int = 256, seed: int = 0) -> float:
    """`sqrt(mean_u W2(u.x, u.y)^2)` between the samples `x` and `y`, for the cost `|x - y|^2`.

    The mean is over `directions` random unit vectors u, drawn with `seed`.

    Examples:
        >>> from otmap.toolkit import sliced_w2
        >>> round(sliced_w2([0, 1], [3, 4]), 6)
        3.0
    """
    first, second = _table(x).numpy(), _table(y).numpy()
    axes = np.random.default_rng(seed).normal(size=(directions, first.shape[1]))
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    count = min(len(first), len(second))
    levels = (np.arange(count) + 0.5) / count
    quantiles = [
        np.sort(axes @ points.T)[:, (levels * len(points)).astype(int)]
        for points in (first, second)
    ]
    return float(np.sqrt(np.square(quantiles[0] - quantiles[1]).mean()))


def _table(points: ArrayLike | Tensor) -> Tensor:
    values = points.detach().cpu() if isinstance(points, Tensor) else torch.tensor(np.array(points))
    return values.double().reshape(len(values), -1)
