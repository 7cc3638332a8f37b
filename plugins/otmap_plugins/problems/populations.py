"""Two batches of cells: the same populations in other shares, behind a known distortion."""

import copy

import numpy as np

from otmap import Problem
from otmap.errors import require
from otmap_plugins.problems.gaussian import random_rotation, random_stretch

#: The nearest two centres lie this many standard deviations apart.
_SEPARATION = 7.0


class Populations(Problem):
    """`count` Gaussian clusters. The target lacks `missing` of them, and every second one of the
    rest is `shift` times rarer there.

    The true map has a gain, a bend and an offset for each column, and symmetric cross-talk: the
    gradient of a convex potential. `seed` picks all of them.
    """

    cost = "sqeuclidean"
    samples = 20_000

    def __init__(
        self, dim: int = 8, count: int = 5, shift: float = 4.0, missing: int = 0, seed: int = 0
    ) -> None:
        require(2 <= count <= 100, f"count must be from 2 to 100, not {count}.")
        require(0 <= missing < count, f"missing must be from 0 to {count - 1}, not {missing}.")
        require(shift >= 1, f"shift must be 1 or more, not {shift}.")
        rng = np.random.default_rng(abs(seed))
        self.dim, self.unbalanced = dim, shift > 1 or missing > 0
        centres = rng.normal(size=(count, dim)) @ random_rotation(dim, rng)
        centres[:, 0] += 0.5 * np.arange(count)  # so that few dimensions do not crowd them
        apart = np.linalg.norm(centres[:, None] - centres, axis=2) + np.diag([np.inf] * count)
        self._centres = centres - centres.mean(0)
        self._shapes = [random_stretch(dim, rng) * apart.min() / _SEPARATION / 1.4 for _ in centres]
        self._source = rng.dirichlet(np.full(count, 8.0))
        target = self._source / np.where(np.arange(count) % 2, shift, 1)
        target[count - missing :] = 0
        self._target = target / target.sum()
        talk = rng.normal(0, 0.04 / max(1, dim / 8) ** 0.5, (dim, dim))
        self._matrix = np.diag(rng.uniform(0.8, 1.25, dim)) + (talk + talk.T) / 2
        self._bend, self._offset = rng.uniform(-0.25, 0.3, dim), rng.normal(0, 0.4, dim)

    def shared_part(self) -> Problem:
        shared, least = copy.copy(self), np.minimum(self._source, self._target)
        shared._source = shared._target = least / least.sum()
        shared.unbalanced = False
        return shared

    def sample_source(
        self, n: int, rng: np.random.Generator, condition: float | None = None
    ) -> np.ndarray:
        return self._draw(n, rng, self._source)

    def sample_target(
        self, n: int, rng: np.random.Generator, condition: float | None = None
    ) -> np.ndarray:
        return self.true_map(self._draw(n, rng, self._target))

    def true_map(self, x: np.ndarray, condition: float | None = None) -> np.ndarray:
        return x @ self._matrix + self._bend * np.tanh(1.5 * x) + self._offset

    def _draw(self, n: int, rng: np.random.Generator, shares: np.ndarray) -> np.ndarray:
        kinds, points = rng.choice(len(shares), n, p=shares), rng.normal(size=(n, self.dim))
        for kind, shape in enumerate(self._shapes):
            points[kinds == kind] = points[kinds == kind] @ shape
        return self._centres[kinds] + points
