"""Sort two samples into one pair for each condition."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from otmap.errors import DataError
from otmap.interfaces.batch import Pair
from otmap.samples.conditions import Conditions
from otmap.samples.labels import marked

# Numeric conditions with fewer rows a value than this are pooled with their neighbours.
_ROWS_PER_VALUE = 20
_MAX_VALUES = 256
_ROWS_PER_BIN = 200
_BIN_DEPTH = 5


@dataclass(frozen=True)
class Side:
    """One sample. Without `condition`, it serves for every condition of the other."""

    points: Tensor
    weights: Tensor
    condition: np.ndarray | None = None
    labels: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.points)

    def rows(self, index: np.ndarray) -> Self:
        condition = None if self.condition is None else self.condition[index]
        labels = None if self.labels is None else self.labels[index]
        return type(self)(self.points[index], self.weights[index], condition, labels)

    def where(self, columns: np.ndarray, values: np.ndarray) -> Self:
        if self.condition is None:
            return self
        return self.rows((self.condition[:, columns] == values).all(1))


def group(source: Side, target: Side, conditions: Conditions) -> list[Pair]:
    """One pair for each value of the condition, or for each bin of a continuous one."""
    if not conditions.columns:
        return [_pair(source, target)]
    numeric = np.concatenate([[not c.categories] * c.width for c in conditions.columns])
    values = np.unique(_stacked(source, target), axis=0)
    rows = min(len(side) for side in (source, target) if side.condition is not None)
    continuous = len(values) > min(_MAX_VALUES, max(8, rows / _ROWS_PER_VALUE))
    exact = np.flatnonzero(~numeric if continuous else np.ones_like(numeric))
    pairs = []
    for key in np.unique(values[:, exact], axis=0):
        x, y = source.where(exact, key), target.where(exact, key)
        for label, side in (("source", x), ("target", y)):
            if len(side) < 2:
                raise DataError(
                    f"The {label} has {len(side)} row{'s' * (len(side) != 1)} with "
                    f"{conditions.spell(_stacked(x, y)[0])}. Each condition needs at least 2 on "
                    "both sides; a shared control must come without the condition column."
                )
        pairs += _bins(x, y, _BIN_DEPTH if continuous else 0)
    return pairs


def _stacked(*sides: Side) -> np.ndarray:
    return np.vstack([side.condition for side in sides if side.condition is not None])


def _pair(x: Side, y: Side, condition: Tensor | None = None) -> Pair:
    a, b = x.weights / x.weights.sum(), y.weights / y.weights.sum()
    pair = Pair(x.points, y.points, a, b, condition)
    return (
        pair if x.labels is None or y.labels is None else marked(pair, labels=(x.labels, y.labels))
    )


def _bins(x: Side, y: Side, depth: int) -> list[Pair]:
    """Halve along the widest column while both halves keep enough rows."""
    values = _stacked(x, y)
    column = int(values.std(0).argmax())
    cut = np.median(values[:, column])
    halves = [[_half(side, column, cut, upper) for side in (x, y)] for upper in (False, True)]
    least = _ROWS_PER_VALUE if depth > _BIN_DEPTH - 2 else _ROWS_PER_BIN
    if depth and all(len(side) >= least for half in halves for side in half):
        return [pair for source, target in halves for pair in _bins(source, target, depth - 1)]
    return [_pair(x, y, torch.from_numpy(values[0] + (values - values[0]).mean(0)))]


def _half(side: Side, column: int, cut: float, upper: bool) -> Side:
    return side if side.condition is None else side.rows((side.condition[:, column] > cut) == upper)
