"""Put points in the order of a k-d tree's leaves."""

import numpy as np

from otmap.toolkit import kernel

#: Only this many columns, the widest, are split along.
_MOST_AXES = 16


def spatial_order(points: np.ndarray) -> np.ndarray:
    """The leaves of a k-d tree: each aligned run of 4, 8, 16... points is a cell."""
    if points.shape[1] > _MOST_AXES:
        points = points[:, np.argsort(-points.std(0))[:_MOST_AXES]]
    order, columns = np.arange(len(points)), np.ascontiguousarray(points.T, np.float64)
    _split_cells(columns, order, np.empty(len(points)))
    return order


@kernel
def _split_cells(columns: np.ndarray, order: np.ndarray, keys: np.ndarray) -> None:
    count, size = len(order), 4
    while size < count:
        size *= 2
    while size > 4:
        for first in range(0, count - size // 2, size):
            end, axis, widest = min(first + size, count), 0, -1.0
            # A few points tell the widest axis well enough, and are seldom outliers.
            stride = 1 + (end - first) // 48
            for d in range(len(columns)):
                low = high = columns[d, order[first]]
                for k in range(first + stride, end, stride):
                    low, high = min(low, columns[d, order[k]]), max(high, columns[d, order[k]])
                if high - low > widest:
                    axis, widest = d, high - low
            for k in range(first, end):
                keys[k] = columns[axis, order[k]]
            _select(keys, order, first, end, first + size // 2)
        size //= 2


@kernel
def _select(keys: np.ndarray, order: np.ndarray, first: int, end: int, rank: int) -> None:
    """Quickselect, with no branch in its inner loop."""
    while first < rank < end:
        a, b, c = keys[first], keys[(first + end) // 2], keys[end - 1]
        pivot = max(min(a, b), min(max(a, b), c))
        edge = first
        for k in range(first, end):
            key = keys[k]
            keys[k], keys[edge] = keys[edge], key
            order[k], order[edge] = order[edge], order[k]
            edge += key < pivot
        if edge > first:
            first, end = (edge, end) if edge <= rank else (first, edge)
            continue
        for k in range(first, end):  # the pivot is the least key: set its copies aside
            key = keys[k]
            keys[k], keys[edge] = keys[edge], key
            order[k], order[edge] = order[edge], order[k]
            edge += key <= pivot
        first = edge
