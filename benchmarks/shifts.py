"""Labelled pairs of samples whose populations differ in share, and the error left in them."""

from functools import cache
from typing import NamedTuple

import numpy as np

from benchmarks.cytometry import cytof, distance
from benchmarks.table import data_folder

CASES = [
    "sites",
    "sites, shifted",
    "drift",
    "drift, shifted",
    "drift, missing types",
    "CyTOF",
    "CyTOF, shifted",
]
_LEAST_CELLS, _MOST_CELLS = 30, 2000


class Cells(NamedTuple):
    points: np.ndarray
    types: np.ndarray

    def rows(self, kept):
        return Cells(self.points[kept], self.types[kept])

    def thinned(self, types, share, rng):
        """With only that share of those types' cells."""
        return self.rows(~np.isin(self.types, types) | (rng.random(len(self.types)) < share))


@cache
def hipc(site):
    cells = np.loadtxt(data_folder() / "hipc" / f"{site}.csv", delimiter=",", skiprows=1)
    return Cells(cells[:, :-1], cells[:, -1].astype(int))


def drifted(cells, rng):
    """On standardised columns: a gain, a bend, an offset, and symmetric cross-talk."""
    mean, spread, dim = cells.points.mean(0), cells.points.std(0), cells.points.shape[1]
    z = (cells.points - mean) / spread
    z = z * np.exp(rng.normal(0, 0.2, dim)) + rng.uniform(-0.3, 0.3, dim) * np.tanh(1.5 * z)
    talk = np.triu(rng.normal(0, 0.04, (dim, dim)), 1)
    z = z @ (np.eye(dim) + talk + talk.T) + rng.normal(0, 0.4, dim)
    return Cells(z * spread + mean, cells.types)


def halves(cells, rng):
    return map(cells.rows, np.array_split(rng.permutation(len(cells.types)), 2))


def case(name, seed):
    """The source and the target."""
    rng = np.random.default_rng(seed)
    if name.startswith("CyTOF"):
        x, y = (Cells(np.log1p(c), t) for c, t in zip(cytof(), cytof("_label"), strict=True))
        return x, y.thinned([0], 0.25, rng) if "shifted" in name else y
    x, y = hipc("stanford"), hipc("yale")
    if name.startswith("drift"):
        x, y = halves(x, rng)
        x = drifted(x, rng)
    if "shifted" in name:
        return x.thinned([1, 2, 3, 4, 5], 0.25, rng), y.thinned([8], 0.3, rng)
    return x, y.thinned([2, 7], 0, rng) if "missing" in name else y


def within_types(x, y):
    """The energy distance between cells of one type, averaged with the source's counts."""
    rng, figures, counts = np.random.default_rng(0), [], []
    for kind in np.unique(x.types):
        sides = [rng.permutation(side.points[side.types == kind]) for side in (x, y)]
        if min(map(len, sides)) >= _LEAST_CELLS:
            figures.append(distance(*(side[:_MOST_CELLS] for side in sides)))
            counts.append(len(sides[0]))
    return np.average(figures, weights=counts)


def left_within_types(x, y, new_x, new_y=None):
    """That distance after a correction, in percent of what it was."""
    after = Cells(new_x, x.types), y if new_y is None else Cells(new_y, y.types)
    return 100 * within_types(*after) / within_types(x, y)
