"""Two half discs pushed together into one: Caffarelli's example of a singular map."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from otmap import Problem
from otmap.errors import require
from otmap_plugins.problems.shapes import unit_disc

RADIUS = 0.85


class HalfDiscs(Problem):
    """`kappa` is the gap between the halves; with `conditional` it is the condition, 0 to 1."""

    cost = "sqeuclidean"
    dim = 2
    samples = 1_000_000

    def __init__(self, kappa: float = 0.5, conditional: bool = False) -> None:
        require(kappa >= 0, f"kappa is a distance, so it cannot be {kappa}.")
        self.kappa = kappa
        self.condition_range = (0.0, 1.0) if conditional else None

    def sample_source(
        self, n: int, rng: np.random.Generator, condition: float | None = None
    ) -> np.ndarray:
        disc = self.sample_target(n, rng)
        return disc + self._shift(disc, condition)

    def sample_target(
        self, n: int, rng: np.random.Generator, condition: float | None = None
    ) -> np.ndarray:
        return RADIUS * unit_disc(n, rng)

    def true_map(self, x: np.ndarray, condition: float | None = None) -> np.ndarray:
        return x - self._shift(x, condition)

    def paper_settings(self) -> Mapping[str, Any]:
        arch = "mlp[width=128,depth=3,activation=relu]"
        shared = {"arch": arch, "samples": 20_000, "steps": 500, "n_gamma": 10}
        return shared | ({"conditions": 30, "n_kappa": 30} if self.condition_range else {})

    def _shift(self, points: np.ndarray, condition: float | None) -> np.ndarray:
        kappa = self.kappa if condition is None else condition
        return np.sign(points) * [kappa / 2, 0]
