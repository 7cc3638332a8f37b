"""A problem: T(x) = x + strength |x| x, the gradient of |x|^2 / 2 + strength |x|^3 / 3."""

import numpy as np
from numpy.random import Generator

from otmap import Problem
from otmap.errors import require


class Swell(Problem):
    def __init__(self, dim: int = 2, strength: float = 0.5) -> None:
        require(dim >= 1 and strength >= 0, "swell needs dim >= 1 and strength >= 0.")
        self.dim, self.strength = dim, strength

    def sample_source(self, n: int, rng: Generator, condition: float | None = None) -> np.ndarray:
        return rng.normal(size=(n, self.dim))

    def sample_target(self, n: int, rng: Generator, condition: float | None = None) -> np.ndarray:
        return self.true_map(self.sample_source(n, rng))

    def true_map(self, x: np.ndarray, condition: float | None = None) -> np.ndarray:
        return x * (1 + self.strength * np.linalg.norm(x, axis=1, keepdims=True))
