"""The bounds that a map keeps, and the lines that give its columns the target's distributions."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from otmap.samples.bounds import spikes
from otmap.samples.coordinates import Coordinates
from otmap.samples.knots import matching_knots
from otmap.transport.finish import Bounds

#: With more than this share of a column past its bound, clipping would leave a false spike.
_OVERFLOW = 0.002


def bounds_step(bounds: np.ndarray, coordinates: Coordinates) -> Bounds | None:
    given = torch.from_numpy(bounds)
    return (
        Bounds(given=given, encoded=encoded(bounds, coordinates))
        if given.isfinite().any()
        else None
    )


def encoded(bounds: np.ndarray, coordinates: Coordinates) -> Tensor:
    """In the cost's coordinates. An end beyond the transform's own domain limits nothing."""
    given = torch.from_numpy(bounds)
    ends = torch.where(given.isinf(), given, coordinates.encode(given))
    return ends.nan_to_num(-torch.inf, torch.inf, -torch.inf)


def needs_ranks(
    images: Sequence[np.ndarray], goals: Sequence[np.ndarray], bounds: np.ndarray
) -> np.ndarray:
    """A smooth map can neither make a spike nor stop at a bound, so those columns go by rank."""
    mapped = np.vstack(images)
    overflows = ((mapped < bounds[0]) | (mapped > bounds[1])).mean(0) > _OVERFLOW
    return np.array(
        [
            overflow or any(spikes(goal[:, j], bounds[:, j].tolist()) for goal in goals)
            for j, overflow in enumerate(overflows)
        ]
    )


def ranked_knots(image: np.ndarray, goal: np.ndarray, columns: np.ndarray, size: int) -> np.ndarray:
    # The images are in the target's units already, however little some column of them varies.
    knots = [matching_knots(image[:, j], goal[:, j], size, steepest=1) for j in columns]
    return np.reshape(knots, (len(columns), 2, size))


def straight_knots(own: np.ndarray, wanted: np.ndarray, size: int) -> np.ndarray:
    """Lines from one side's means, variances and errors of log variances to the other's.

    Each slope is pulled toward the common one, as far as its error explains their difference.
    """
    varies = (own[1] > 0) & (wanted[1] > 0)
    logs, errors = np.zeros(len(varies)), (own[2] + wanted[2])[varies] + 1e-12
    if varies.any():
        ratios = np.log(wanted[1, varies] / own[1, varies])
        real = max(ratios.var() - errors.mean(), 0)
        logs[varies] = ratios.mean() + (ratios - ratios.mean()) * real / (real + errors)
    steps = np.linspace(-1, 1, size) * np.sqrt(np.where(varies, own[1], 1))[:, None]
    return np.stack(
        [own[0, :, None] + steps, wanted[0, :, None] + np.exp(logs / 2)[:, None] * steps], 1
    )
