"""A known entropic plan, made from its potential as in the benchmark of Gushchin et al. (2023)."""

import numpy as np
from scipy.special import softmax

from otmap import Problem
from otmap.errors import require
from otmap_plugins.problems.gaussian import random_stretch


class Branching(Problem):
    """A Gaussian source, each of whose points may go to any of several `branches`.

    The plan is the entropic one for `epsilon`. `seed` picks the branches' places and shapes.
    """

    cost = "sqeuclidean"

    def __init__(
        self, dim: int = 2, epsilon: float = 0.25, branches: int = 3, seed: int = 0
    ) -> None:
        require(epsilon > 0, f"epsilon must be positive, not {epsilon}.")
        require(1 <= branches <= 64, f"branches must be from 1 to 64, not {branches}.")
        rng = np.random.default_rng(abs(seed))
        self.dim, self._epsilon = dim, epsilon
        self._roots = np.stack([random_stretch(dim, rng) for _ in range(branches)]) / 2
        self._curvatures = self._roots @ self._roots
        # Evenly around a circle, in a random plane.
        angles = 2 * np.pi * np.arange(branches) / branches
        circle = 2 * np.column_stack([np.cos(angles), np.sin(angles)])
        self._centres = circle @ np.linalg.qr(rng.normal(size=(max(dim, 2), 2)))[0][:dim].T
        self._log_weights = rng.normal(size=branches) / 2

    def sample_source(
        self, n: int, rng: np.random.Generator, condition: float | None = None
    ) -> np.ndarray:
        return 0.2 * rng.normal(size=(n, self.dim))

    def sample_target(
        self, n: int, rng: np.random.Generator, condition: float | None = None
    ) -> np.ndarray:
        return self.true_draws(self.sample_source(n, rng), rng)

    def true_draws(
        self, x: np.ndarray, rng: np.random.Generator, condition: float | None = None
    ) -> np.ndarray:
        """The density exp(x.y / epsilon) v(y), where v is a mixture of Gaussians."""
        pulls = x @ self._curvatures
        gains = ((self._centres[:, None] + pulls / 2) * x).sum(2).T
        shares = softmax(self._log_weights + gains / self._epsilon, axis=1)
        chosen = (shares.cumsum(1)[:, :-1] < rng.random((len(x), 1))).sum(1)
        noise = self._epsilon**0.5 * rng.normal(size=x.shape) @ self._roots
        return self._centres[chosen] + (pulls + noise)[chosen, np.arange(len(x))]
