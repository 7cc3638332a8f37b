"""Keep a map from stretching a picture's rounding and grain into speckle.

The colours of a smooth gradient lie on a curve, and what lies across it is noise. An optimal map
would spread that noise over all the colours of the other picture. So the curve is made thicker
for training, and its own colours, in the middle, go to the middle of theirs.
"""

from collections.abc import Iterator

import numpy as np

#: Spreads from 0 to 1: the most of a cell in which a curve is about straight, and that of noise.
_CELL, _NOISE = 8 / 255, 1.2 / 255
_LEAST_COLORS = 200
#: How much a map may still stretch noise.
_STRETCH = 5


def thickened(colors: np.ndarray, others: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """`colors`, blurred where they are as thin as noise and the `others` are not."""
    result, covariance = colors.copy(), np.cov(others.T) + 1e-12 * np.eye(3)
    for rows, spreads, axes in _cells(colors, np.arange(len(colors))):
        # Along each axis, the spread of the others that the longer axes do not account for.
        unexplained = np.linalg.cholesky(axes @ covariance @ axes.T).diagonal()
        blur = np.exp(-np.square(spreads / _NOISE) / 2) * unexplained / _STRETCH
        result[rows] += rng.normal(0, blur, (len(rows), 3)) @ axes
    return result


def _cells(colors: np.ndarray, rows: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
    """Each cell's rows, its spreads, and its principal axes as rows, longest first."""
    centred = colors[rows] - colors[rows].mean(0)
    variances, axes = np.linalg.eigh(centred.T @ centred / len(rows))
    spreads, axes = variances[::-1].clip(min=0) ** 0.5, axes.T[::-1]
    if spreads[0] <= _CELL or len(rows) < 2 * _LEAST_COLORS:
        yield rows, spreads, axes
        return
    for half in np.array_split(rows[np.argsort(centred @ axes[0])], 2):
        yield from _cells(colors, half)
