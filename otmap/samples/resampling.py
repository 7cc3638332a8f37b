"""Rows of equal weight, drawn from weighted ones."""

import numpy as np
from torch import Tensor


def weighted_order(weights: np.ndarray, rng: np.random.Generator, size: int = 0) -> np.ndarray:
    """Shuffled row numbers, each as often as its weight earns (systematic resampling)."""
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
