"""A non-linear problem with a known map, in any dimension, that needs no files."""

import numpy as np
from scipy.special import softmax

from otmap import Problem
from otmap_plugins.problems.gaussian import random_rotation, random_stretch

_CLUSTERS = 4


class Ridges(Problem):
    """A Gaussian that is folded along every one of some oblique axes, and torn into clusters.

    The potential is a sum of convex terms, so its gradient is optimal: a quadratic, a smoothed
    |u.x - b| for each axis u, and a log-sum-exp of linear functions. `seed` picks them.
    """

    cost = "sqeuclidean"

    def __init__(self, dim: int = 8, seed: int = 0) -> None:
        rng = np.random.default_rng(abs(seed))
        self.dim = dim
        self._source, self._axes = random_stretch(dim, rng), random_rotation(dim, rng)
        self._folds = rng.uniform(-1, 1, dim)
        self._clusters = rng.normal(size=(_CLUSTERS, dim)) / 2

    def sample_source(
        self, n: int, rng: np.random.Generator, condition: float | None = None
    ) -> np.ndarray:
        return rng.normal(size=(n, self.dim)) @ self._source

    def sample_target(
        self, n: int, rng: np.random.Generator, condition: float | None = None
    ) -> np.ndarray:
        return self.true_map(self.sample_source(n, rng))

    def true_map(self, x: np.ndarray, condition: float | None = None) -> np.ndarray:
        folded = np.tanh(3 * (x @ self._axes - self._folds)) @ self._axes.T
        membership = softmax(6 / np.sqrt(self.dim) * x @ self._clusters.T, axis=1)
        return 0.3 * x + 0.7 * folded + membership @ self._clusters
