"""A rippled density on a square, carried to the uniform one."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from otmap import Problem
from otmap_plugins.problems.shapes import accept_reject

HALF_SIDE = 0.25
DENSITY_CEILING = 1.7


def ripple(z: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """q(z) and its first two derivatives."""
    pi, cos, sin = np.pi, np.cos(8 * np.pi * z), np.sin(8 * np.pi * z)
    q = (-(z**2) / (8 * pi) + 1 / (256 * pi**3) + 1 / (32 * pi)) * cos + z * sin / (32 * pi**2)
    return q, (z**2 - 0.25) * sin, 2 * z * sin + 8 * pi * (z**2 - 0.25) * cos


def density(x: np.ndarray) -> np.ndarray:
    """The Jacobian determinant of the true map."""
    (q1, d1, c1), (q2, d2, c2) = ripple(x[:, 0]), ripple(x[:, 1])
    return (1 + 4 * c1 * q2) * (1 + 4 * q1 * c2) - (4 * d1 * d2) ** 2


class Square(Problem):
    """T(x) is the gradient of |x|^2 / 2 + 4 q(x1) q(x2). The identity is within 3% of it."""

    cost = "sqeuclidean"
    dim = 2
    samples = 1_000_000

    def sample_source(
        self, n: int, rng: np.random.Generator, condition: float | None = None
    ) -> np.ndarray:
        return accept_reject(density, DENSITY_CEILING, HALF_SIDE, n, rng)

    def sample_target(
        self, n: int, rng: np.random.Generator, condition: float | None = None
    ) -> np.ndarray:
        return rng.uniform(-HALF_SIDE, HALF_SIDE, (n, 2))

    def true_map(self, x: np.ndarray, condition: float | None = None) -> np.ndarray:
        (q1, d1, _), (q2, d2, _) = ripple(x[:, 0]), ripple(x[:, 1])
        return x + 4 * np.column_stack([d1 * q2, q1 * d2])

    def paper_settings(self) -> Mapping[str, Any]:
        arch = "resnet[width=64,depth=4,block_depth=5,activation=prelu]"
        return {"arch": arch, "samples": 80_000, "steps": 1000, "n_gamma": 50}
