"""Faults of measurement that no corrector should learn from: extreme cells, and dead columns."""

from collections.abc import Iterable, Sequence

import numpy as np
from scipy.spatial.distance import cdist

#: In units of the deviation from the median that 95% of a column's values stay within: a value is
#: extreme beyond the first figure if it is isolated, and beyond the second in any case.
_FAR, _ABSURD = 8.0, 100.0
#: A cell with this many others near it is of a rare population.
_COMPANIONS, _MOST_COMPARED = 5, 1000
#: The chance of calling a column dead in a batch that merely drew the same value each time.
_FALSE_ALARMS = 1e-4


def usual_deviations(samples: Sequence[np.ndarray], share: float = 0.95) -> np.ndarray:
    """For each column, that quantile of the deviations from the samples' medians that are not 0."""
    deviations = np.sort(np.vstack([np.abs(p - np.median(p, 0)) for p in samples]), 0)
    places = len(deviations) - 1 - ((1 - share) * np.count_nonzero(deviations, 0)).astype(int)
    return deviations[places, np.arange(deviations.shape[1])]


def extreme_cells(points: np.ndarray, usual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows of one batch that are extreme, furthest first, and the column that makes each so."""
    some = points[:500]
    # A batch that is wider than the rest as a whole has no more outliers for that.
    usual = np.maximum(usual, usual_deviations([some], 0.5))
    scores = (points - np.median(some, 0)) / np.where(usual > 0, usual, np.inf)
    far = np.abs(scores).max(1)
    rows = np.flatnonzero(far > _FAR)
    scores, far = scores[rows], far[rows]
    near = cdist(scores, scores[:_MOST_COMPARED]) < far[:, None] / 2
    found = np.flatnonzero((far > _ABSURD) | (near.sum(1) <= _COMPANIONS))
    found = found[np.argsort(-far[found])] if len(found) < len(points) / 2 else found[:0]
    return rows[found], np.abs(scores[found]).argmax(1)


def dead_columns(batches: Iterable[np.ndarray], pooled: np.ndarray) -> list[np.ndarray]:
    """For each batch, the columns in which it has a single value, though `pooled` has others."""
    found = []
    for points in batches:
        constant = np.flatnonzero((points == points[0]).all(0))
        chance = (pooled[:, constant] == points[0, constant]).mean(0) ** (len(points) - 1)
        found.append(constant[chance < _FALSE_ALARMS / points.shape[1]])
    return found
