"""Rows of equal weight, drawn from weighted ones."""

import numpy as np
from torch import Tensor


def weighted_order(weights: np.ndarray, rng: np.random.Generator, size: int = 0) -> np.ndarray:
    """Shuffled row numbers in proportion to `weights`, by systematic resampling with `rng`.

    There are `size` of them, or by default one for each weight.

    Examples:
        >>> import numpy as np, otmap.toolkit
        >>> rows = otmap.toolkit.weighted_order(np.array([1, 3]), np.random.default_rng(0), size=4)
    """
    size = size or len(weights)
    order = rng.permutation(len(weights))
    if size <= len(weights) and weights.min() == weights.max():
        return order[:size]
    edges = np.cumsum(weights[order], dtype=np.float64)
    marks = (np.arange(size) + rng.random()) / size * edges[-1]
    return rng.permutation(order[np.searchsorted(edges, marks).clip(max=len(order) - 1)])


def unweighted(points: Tensor, weights: Tensor, most: int, rng: np.random.Generator) -> Tensor:
    """Up to `most` rows that are an unweighted sample, with no row twice."""
    kept = np.flatnonzero(rng.random(len(points)) * float(weights.max()) <= weights.numpy())
    return points[rng.permutation(kept)[:most]]
