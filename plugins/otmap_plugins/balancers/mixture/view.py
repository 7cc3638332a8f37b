"""The few standardised coordinates in which populations are sought."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import svds

from otmap import Mixture

#: With more columns than this, the leading principal components stand in for them.
MOST_COLUMNS = 30


@dataclass(frozen=True)
class View:
    centre: np.ndarray
    basis: np.ndarray

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return ((points - self.centre) @ self.basis).clip(-Mixture.REACH, Mixture.REACH)


@dataclass(frozen=True)
class Views:
    """Each side's view, and how the target's lies in the source's if nothing moves."""

    sides: tuple[View, View]
    gain: np.ndarray
    shift: np.ndarray
    #: The size of each of the source's coordinates in the cost.
    units: np.ndarray


def choose_views(samples: Sequence[np.ndarray]) -> Views:
    centres = [points[0] + (points - points[0]).mean(0) for points in samples]
    centred = [points - centre for points, centre in zip(samples, centres, strict=True)]
    axes = _axes(np.vstack([points / len(points) ** 0.5 for points in centred]))
    spreads = np.array([(points @ axes).std(0) for points in centred])
    # A column that only one side varies in keeps that side's scale.
    spreads = np.where(spreads > 1e-3 * spreads.max(0), spreads, spreads.max(0))
    spreads[spreads == 0] = 1
    source, target = (View(c, axes / s) for c, s in zip(centres, spreads, strict=True))
    shift = (target.centre - source.centre) @ source.basis
    return Views((source, target), spreads[1] / spreads[0], shift, spreads[0])


def _axes(centred: np.ndarray) -> np.ndarray:
    varying = np.flatnonzero(centred.any(0))
    if len(varying) <= MOST_COLUMNS:
        axes = np.zeros((centred.shape[1], max(1, len(varying))))
        axes[varying, np.arange(len(varying))] = 1
        return axes
    count = min(MOST_COLUMNS, len(centred) - 1)
    if min(centred.shape) <= 4 * MOST_COLUMNS:
        return np.linalg.svd(centred, full_matrices=False)[2][:count].T
    return svds(centred, count, v0=np.ones(min(centred.shape)), tol=1e-3)[2].T
