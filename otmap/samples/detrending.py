"""Move a bin's points to its mean condition, so that a trend does not pass for spread."""

from dataclasses import replace

import numpy as np
import torch
from scipy.special import chdtri
from torch import Tensor

from otmap.interfaces.batch import Pair
from otmap.samples.bounds import natural_bounds, spikes

#: A slope is shrunk to nothing if chance gives one as steep this often.
_CHANCE = 1e-3
#: Directions in which the conditions vary less than this, beside the widest, get no slope.
_NARROW = 0.03
#: Or a column that the condition determines would be left with rounding error for its spread.
_MOST_REMOVED = 0.97


def detrended(pair: Pair) -> Pair:
    """The regression adjustment of Beaumont et al. (2002), on each side of a whole bin."""
    if not pair.members or pair.condition is None:
        return pair
    x, y = (
        _adjusted(points, weights.numpy(), own - pair.condition.numpy()) if len(own) else points
        for points, weights, own in zip(
            (pair.x, pair.y), (pair.a, pair.b), pair.members, strict=True
        )
    )
    return replace(pair, x=x, y=y)


def _adjusted(points: Tensor, weights: np.ndarray, offsets: np.ndarray) -> Tensor:
    values = points.numpy()
    slopes, moved = _slopes(values, weights, offsets), values.copy()
    for j in np.flatnonzero(slopes.any(0)):
        low, high = natural_bounds(values[:, j : j + 1])[:, 0]
        column = values[:, j] - offsets @ slopes[:, j]
        # A shift cannot describe the trend of a column that it would smear or push out of bounds.
        if low <= column.min() and column.max() <= high and not spikes(values[:, j], (low, high)):
            moved[:, j] = column
    return torch.from_numpy(moved)


def _slopes(values: np.ndarray, weights: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Shape (conditions, columns), by weighted least squares and the non-negative garrote."""
    design, centred = (np.sqrt(weights)[:, None] * (v - weights @ v) for v in (offsets, values))
    slopes, _, rank, _ = np.linalg.lstsq(design, centred, rcond=_NARROW)
    freedom = 1 / (weights @ weights) - rank - 1
    if not rank or freedom < 1:
        return 0 * slopes
    explained = np.square(fitted := design @ slopes).sum(0)
    by_chance = chdtri(rank, _CHANCE) * np.square(centred - fitted).sum(0) / freedom
    shares = (explained - by_chance).clip(min=0) / explained.clip(min=1e-300)
    return slopes * shares.clip(max=_MOST_REMOVED)
