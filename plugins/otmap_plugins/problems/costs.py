"""Problems whose true map is optimal under another cost than the default."""

import math
from abc import abstractmethod
from collections.abc import Callable

import numpy as np
import torch
from scipy.special import softmax

from otmap import Cost, Problem
from otmap.errors import require
from otmap.registry import create
from otmap_plugins.problems.gaussian import random_rotation, random_stretch


class _BySlope(Problem):
    """The target is the source's image under the move that a potential's gradient stands for."""

    cost: Cost
    samples = 20_000

    @abstractmethod
    def slope(self, x: np.ndarray) -> np.ndarray:
        """The potential's gradient."""

    def sample_target(
        self, n: int, rng: np.random.Generator, condition: float | None = None
    ) -> np.ndarray:
        return self.true_map(self.sample_source(n, rng))

    def true_map(self, x: np.ndarray, condition: float | None = None) -> np.ndarray:
        return self.cost.move(torch.tensor(x), torch.tensor(self.slope(x))).numpy()


class _Convex(_BySlope):
    """Under a convex cost of the difference, every convex potential gives an optimal map."""

    def __init__(self, dim: int, seed: int, active: int) -> None:
        require(dim >= 2, f"dim must be 2 or more, not {dim}: on a line all these costs agree.")
        rng = np.random.default_rng([abs(seed), 27])
        self.dim, self._source = dim, random_stretch(dim, rng)
        # The potential is steep along the `active` columns, and gentle along the others.
        reach = np.where(np.arange(dim) < active, 1, 0.15)[:, None]
        self._axes = reach * random_rotation(dim, rng)[:, : (dim + 1) // 2]
        self._axes /= np.linalg.norm(self._axes, axis=0)
        self._folds = rng.uniform(-0.7, 0.7, self._axes.shape[1])
        self._clusters = rng.normal(size=(3, dim)) * reach.T * 0.7

    def sample_source(
        self, n: int, rng: np.random.Generator, condition: float | None = None
    ) -> np.ndarray:
        return rng.normal(size=(n, self.dim)) @ self._source

    def slope(self, x: np.ndarray) -> np.ndarray:
        folded = np.tanh(2 * (x @ self._axes - self._folds)) @ self._axes.T
        return folded + softmax(3 / self.dim**0.5 * x @ self._clusters.T, axis=1) @ self._clusters


class PNorm(_Convex):
    """A Gaussian, folded along oblique axes and torn into clusters, under `pnorm`."""

    def __init__(self, dim: int = 2, p: float = 1.5, seed: int = 0) -> None:
        super().__init__(dim, seed, dim)
        self.cost = create("cost", f"pnorm[p={p}]")
        self.cost.check_maps()


class Elastic(_Convex):
    """The same under `elastic`. Few columns move, and those only for some of the points."""

    def __init__(self, dim: int = 2, l1: float = 0.5, seed: int = 0) -> None:
        super().__init__(dim, seed, max(2, dim // 2))
        self.cost = create("cost", f"elastic[l1={l1}]")

    def metrics(
        self, transport: Callable[..., np.ndarray], rng: np.random.Generator
    ) -> dict[str, float]:
        x = self.sample_source(10_000, rng)
        return {"zeros_kept": float((transport(x) == x)[self.true_map(x) == x].mean())}


class Periodic(_BySlope):
    """Angles that waves push together and apart, across the seam too.

    The waves' curvature stays above -1, so x^2 / 2 + psi is convex, and the map is optimal.
    """

    def __init__(self, dim: int = 2, seed: int = 0) -> None:
        rng = np.random.default_rng([abs(seed), 28])
        self.dim, self.cost = dim, create("cost", "periodic")
        self._centre = rng.uniform(-1, 1, dim)
        self._waves = np.vstack([np.eye(dim), np.eye(dim) - np.roll(np.eye(dim), 1, 1)])
        self._phases = np.concatenate([rng.uniform(-0.7, 0.7, dim), rng.uniform(0, math.tau, dim)])
        # The second half's squares sum to a matrix of norm 4 at most.
        self._heights = np.repeat([0.55, 0.1], dim)

    def sample_source(
        self, n: int, rng: np.random.Generator, condition: float | None = None
    ) -> np.ndarray:
        return rng.vonmises(self._centre, 1.0, (n, self.dim)) % math.tau

    def slope(self, x: np.ndarray) -> np.ndarray:
        return self._heights * np.cos(x @ self._waves.T + self._phases) @ self._waves


class Sphere(_BySlope):
    """Directions in `dim` columns, which split between two distant poles.

    The moves are long, for over short ones an arc costs what its chord does. The potential is a
    soft minimum of the costs to the poles, and the conformance checks confirm that it is optimal.
    """

    def __init__(self, dim: int = 3, seed: int = 0) -> None:
        require(dim >= 3, f"dim must be 3 or more, not {dim}.")
        rng = np.random.default_rng([abs(seed), 29])
        self.dim, self.cost = dim, create("cost", "sphere")
        self._axes = random_rotation(dim, rng)[:3]

    def sample_source(
        self, n: int, rng: np.random.Generator, condition: float | None = None
    ) -> np.ndarray:
        points = rng.normal(size=(n, self.dim)) + 1.5 * self.dim**0.5 * self._axes[0]
        return points / np.linalg.norm(points, axis=1, keepdims=True)

    def slope(self, x: np.ndarray) -> np.ndarray:
        poles = np.array([[-0.6, 0.8, 0], [-0.6, 0.48, 0.64]]) @ self._axes
        angles = np.arccos((x @ poles.T).clip(-1, 1))
        shares = softmax(-(angles**2) / 0.3, axis=1)
        return 0.7 * shares / np.sinc(angles / np.pi) @ poles
