"""One ellipse carried to a sheared one. The true map is linear."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from otmap import Problem
from otmap.errors import require
from otmap_plugins.problems.shapes import unit_disc

SOURCE = np.diag([0.8, 0.4])


class Ellipse(Problem):
    """`kappa` is the shear; with `conditional` it is the condition, from -0.5 to 0.5."""

    cost = "sqeuclidean"
    dim = 2
    samples = 1_000_000

    def __init__(self, kappa: float = 0.2, conditional: bool = False) -> None:
        require(kappa**2 < 0.48, f"kappa={kappa} flattens the ellipse. Keep it within 0.69 of 0.")
        self.kappa = kappa
        self.condition_range = (-0.5, 0.5) if conditional else None

    def sample_source(
        self, n: int, rng: np.random.Generator, condition: float | None = None
    ) -> np.ndarray:
        return unit_disc(n, rng) @ SOURCE

    def sample_target(
        self, n: int, rng: np.random.Generator, condition: float | None = None
    ) -> np.ndarray:
        return unit_disc(n, rng) @ self._target(condition)

    def true_map(self, x: np.ndarray, condition: float | None = None) -> np.ndarray:
        target = self._target(condition)
        left, _, right = np.linalg.svd(target @ SOURCE)
        return x @ (target @ left @ right @ np.linalg.inv(SOURCE)).T

    def paper_settings(self) -> Mapping[str, Any]:
        arch = "resnet[width=32,depth=3,block_depth=4,activation=prelu]"
        shared = {"arch": arch, "n_gamma": 10, "n_kappa": 10}
        if self.condition_range:
            return shared | {"steps": 500, "conditions": 5, "samples": 20_000}
        return shared | {"steps": 1000, "samples": 100_000}

    def _target(self, condition: float | None) -> np.ndarray:
        kappa = self.kappa if condition is None else condition
        return np.array([[0.6, kappa], [kappa, 0.8]])
