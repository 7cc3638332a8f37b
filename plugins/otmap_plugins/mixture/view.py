"""The few coordinates of comparable size in which the mixture lives."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

_POWER_STEPS, _SPARE_AXES = 3, 10


@dataclass(frozen=True)
class View:
    """z = (x - centre) @ basis. A move of z is the move `z @ lift` of x."""

    centre: np.ndarray
    basis: np.ndarray
    lift: np.ndarray
    #: Whether the coordinates are principal components, and not the columns that vary.
    is_projection: bool

    @classmethod
    def of(cls, batches: Sequence[np.ndarray], most: int = 64, components: int = 50) -> Self:
        """Beyond `most` columns, so many principal `components` of the spread within batches."""
        centres = [points[0] + (points - points[0]).mean(0) for points in batches]
        within = np.vstack([p - centre for p, centre in zip(batches, centres, strict=True)])
        varying = np.flatnonzero(within.any(0)) if within.any() else np.arange(1)
        if is_projection := len(varying) > most:
            axes = principal_axes(within, min(components, max(1, len(within) // 4)))
        else:
            axes = (np.arange(within.shape[1])[:, None] == varying).astype(float)
        spreads = (within @ axes).std(0)
        spreads = np.where(spreads > 1e-9 * spreads.max(), spreads, spreads.max() or 1)
        # Wide columns tell populations apart best, but a column's unit may be an accident. So the
        # coordinates keep the order of their spreads, and lose half of the differences.
        wanted = np.sqrt(spreads / np.median(spreads)).clip(1 / 4, 4)
        units = spreads / wanted * np.sqrt(np.square(wanted).mean())
        return cls(np.mean(centres, 0), axes / units, (axes * units).T, is_projection)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return (points - self.centre) @ self.basis


def principal_axes(centred: np.ndarray, count: int) -> np.ndarray:
    """By subspace iteration (Halko et al., 2011)."""
    single = (centred / np.abs(centred).max()).astype(np.float32)
    axes = np.random.default_rng(0).normal(size=(single.shape[1], count + _SPARE_AXES))
    for _ in range(_POWER_STEPS):
        axes = np.linalg.qr((single.T @ (single @ axes.astype(np.float32))).astype(float))[0]
    scores = centred @ axes
    return axes @ np.linalg.eigh(scores.T @ scores)[1][:, ::-1][:, :count]
