"""Two Gaussians in any dimension."""

import numpy as np
from scipy import linalg

from otmap import Problem
from otmap.errors import require
from otmap.toolkit import MAX_DIMENSIONS


def random_rotation(dim: int, rng: np.random.Generator) -> np.ndarray:
    require(1 <= dim <= MAX_DIMENSIONS, f"dim must be from 1 to {MAX_DIMENSIONS}, not {dim}.")
    return linalg.qr(rng.normal(size=(dim, dim)))[0]


def random_stretch(dim: int, rng: np.random.Generator) -> np.ndarray:
    """A positive definite matrix with eigenvalues from 1/2 to 2."""
    rotation = random_rotation(dim, rng)
    return rotation * np.geomspace(2, 0.5, dim) @ rotation.T


class Gaussian(Problem):
    """The true map is a stretch and a shift. `seed` picks the axes."""

    cost = "sqeuclidean"

    def __init__(self, dim: int = 8, seed: int = 0) -> None:
        rng = np.random.default_rng(abs(seed))
        self.dim = dim
        self._source, self._stretch = random_stretch(dim, rng), random_stretch(dim, rng)
        self._shift = rng.normal(size=dim) / 2

    def sample_source(
        self, n: int, rng: np.random.Generator, condition: float | None = None
    ) -> np.ndarray:
        return rng.normal(size=(n, self.dim)) @ self._source

    def sample_target(
        self, n: int, rng: np.random.Generator, condition: float | None = None
    ) -> np.ndarray:
        return self.true_map(self.sample_source(n, rng))

    def true_map(self, x: np.ndarray, condition: float | None = None) -> np.ndarray:
        return x @ self._stretch + self._shift
