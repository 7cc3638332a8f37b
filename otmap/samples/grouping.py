"""Sort two samples into one pair for each condition."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from otmap.errors import DataError, OtmapWarning
from otmap.interfaces.batch import Pair
from otmap.samples.conditions import BRIDGED_GAP, Conditions
from otmap.samples.covariates import overlap_weights
from otmap.samples.labels import marked

# Numeric conditions with fewer rows a value than this are pooled with their neighbours.
_ROWS_PER_VALUE = 20
_FEW_VALUES, _MAX_VALUES = 8, 256
_ROWS_PER_BIN = 200
_BIN_DEPTH = 5
#: By chance, so many rows lie beyond the other side's range once in a thousand times, and two
#: sides' mean conditions lie so many standard errors apart about as rarely.
_STRAY_ROWS, _STANDARD_ERRORS = 10, 3.3


@dataclass(frozen=True)
class Side:
    """One sample. Without `condition`, it serves for every condition of the other."""

    points: Tensor
    weights: Tensor
    condition: np.ndarray | None = None
    labels: np.ndarray | None = None
    #: Each point's row in a wide sample, if the points are scores.
    numbers: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.points)

    def rows(self, index: np.ndarray) -> Self:
        own = {name: each[index] for name, each in vars(self).items() if each is not None}
        return type(self)(**own)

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
    sides = [side.condition for side in (source, target) if side.condition is not None]
    counts = [len(np.unique(each[:, numeric], axis=0)) for each in (values, *sides)]
    # Among many numbers, one that a side lacks is no group of its own.
    unmatched = counts[0] > max(_FEW_VALUES, min(counts))
    continuous = unmatched or len(values) > min(
        _MAX_VALUES, max(_FEW_VALUES, rows / _ROWS_PER_VALUE)
    )
    # A periodic number is smooth by its nature, so it gains nothing from more groups than bins.
    continuous |= bool(conditions.periodic) and counts[0] > 2**_BIN_DEPTH
    if continuous:
        source, target = _within_common_range(source, target, numeric, conditions.harmonics)
        values = np.unique(_stacked(source, target), axis=0)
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
    return [replace(pair, harmonics=conditions.harmonics) for pair in pairs]


def _within_common_range(
    x: Side, y: Side, numeric: np.ndarray, harmonics: Sequence[int]
) -> tuple[Side, Side]:
    """Rows beyond the other side's conditions have nothing to be compared with."""
    if x.condition is None or y.condition is None:
        return x, y
    orders = np.array(harmonics)
    strays: list[np.ndarray] = []
    lines, circles = numeric & (orders == 0), np.flatnonzero(orders == 1).reshape(-1, 2)
    for own, other in ((x.condition, y.condition), (y.condition, x.condition)):
        values, range_of = own[:, lines], other[:, lines]
        ends = [values < range_of.min(0), values > range_of.max(0)]
        ends += [_far_round_circle(own[:, each], other[:, each])[:, None] for each in circles]
        least = _STRAY_ROWS * max(1, len(values) / len(range_of))
        beyond = np.hstack(ends)
        strays.append(beyond[:, beyond.sum(0) > least].sum(1) > 0)
    if min((~each).sum() for each in strays) < 2:
        raise DataError(
            "The source's conditions and the target's do not overlap, so their effect cannot be "
            "told from the difference between the samples. Fit without the condition."
        )
    if any(each.any() for each in strays):
        warnings.warn(
            f"{strays[0].sum():,} rows of the source and {strays[1].sum():,} of the target have "
            "conditions beyond the other's range, and are not learnt on. The map is a guess there.",
            OtmapWarning,
            stacklevel=2,
        )
    return x.rows(~strays[0]), y.rows(~strays[1])


def _far_round_circle(own: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Which cosines and sines lie beyond the `other` ones, by over half a gap that is bridged."""
    mine, theirs = (np.arctan2(each[:, 1], each[:, 0]) / (2 * np.pi) for each in (own, other))
    theirs = (np.unique(theirs) + np.array([[-1], [0], [1]])).ravel()
    above = np.searchsorted(theirs, mine).clip(1, len(theirs) - 1)
    return np.minimum(mine - theirs[above - 1], theirs[above] - mine) > BRIDGED_GAP / 2


def _at_equal_conditions(x: Side, y: Side) -> tuple[Side, Side]:
    """Weight a bin's sides to one mean condition, if they differ by more than chance."""
    if x.condition is None or y.condition is None:
        return x, y
    spread = _stacked(x, y).std(0) + 1e-6
    own, other = x.condition / spread, y.condition / spread
    if (
        np.abs(own.mean(0) - other.mean(0)).max()
        < _STANDARD_ERRORS * (1 / len(x) + 1 / len(y)) ** 0.5
    ):
        return x, y
    a, b = map(torch.from_numpy, overlap_weights(own.astype(float), other.astype(float)))
    return replace(x, weights=x.weights * a), replace(y, weights=y.weights * b)


def _stacked(*sides: Side) -> np.ndarray:
    return np.vstack([side.condition for side in sides if side.condition is not None])


def _pair(x: Side, y: Side, condition: Tensor | None = None) -> Pair:
    a, b = x.weights / x.weights.sum(), y.weights / y.weights.sum()
    pair = Pair(x.points, y.points, a, b, condition)
    if x.numbers is not None and y.numbers is not None:
        pair = marked(pair, rows=(x.numbers, y.numbers))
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
    pair = _pair(
        *_at_equal_conditions(x, y), torch.from_numpy(values[0] + (values - values[0]).mean(0))
    )
    if (values == values[0]).all():
        return [pair]
    members = (values[:0] if side.condition is None else side.condition for side in (x, y))
    return [replace(pair, members=tuple(members))]


def _half(side: Side, column: int, cut: float, upper: bool) -> Side:
    return side if side.condition is None else side.rows((side.condition[:, column] > cut) == upper)
