"""A rough matching of two equally large clouds, which needs nothing compiled."""

import numpy as np
from scipy.optimize import linear_sum_assignment

_CELL = 400


def match_by_bisection(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Each row of x's partner in y: halve both along their widest axis, and match small cells."""
    x, y = (side - side.mean(0) for side in (x, y))
    x, y = (side / (side.std() or 1) for side in (x, y))
    if len(x) <= _CELL:
        lengths = np.square(x).sum(1)[:, None] + np.square(y).sum(1)
        return linear_sum_assignment(lengths - 2 * x @ y.T)[1]
    both, axis = np.vstack([x, y]), np.ones(x.shape[1])
    for _ in range(8):
        axis = both.T @ (both @ axis)
        axis /= np.linalg.norm(axis) or 1
    rows, columns, partners = np.argsort(x @ axis), np.argsort(y @ axis), np.empty(len(x), int)
    for own, other in zip(np.array_split(rows, 2), np.array_split(columns, 2), strict=True):
        partners[own] = other[match_by_bisection(x[own], y[other])]
    return partners
