"""Gaussian mixtures. With the points' products laid out once, a step of EM is two products."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Self

import numpy as np

#: No component is narrower than this variance, in columns of about unit variance.
_NARROWEST = 1e-3
_LLOYD_STEPS = 8
#: From this dimension the products are most of the work and of the memory.
_SINGLE_PRECISION_FROM = 26


@cache
def _triangle(dim: int) -> tuple[np.ndarray, np.ndarray]:
    return np.triu_indices(dim)  # type: ignore[return-value]


def products(points: np.ndarray) -> np.ndarray:
    """For each point: 1, its coordinates, and their products."""
    count, dim = points.shape
    kind = np.float32 if dim >= _SINGLE_PRECISION_FROM else np.float64
    features = np.empty((count, (dim + 1) * (dim + 2) // 2), kind)
    features[:, 0], features[:, 1 : 1 + dim] = 1, points
    own, end = features[:, : 1 + dim].copy(), 1 + dim
    for j in range(1, 1 + dim):
        start, end = end, end + 1 + dim - j
        np.multiply(own[:, j, None], own[:, j:], out=features[:, start:end])
    return features


@dataclass(frozen=True)
class Gaussians:
    """Each component's size in points, its mean and its covariance."""

    sizes: np.ndarray
    means: np.ndarray
    covariances: np.ndarray

    @classmethod
    def of(cls, features: np.ndarray, memberships: np.ndarray) -> Self:
        """The moments of the points behind `features`, under each column of weights."""
        sums = (memberships.astype(features.dtype, copy=False).T @ features).astype(float)
        dim = int((np.sqrt(1 + 8 * features.shape[1]) - 3) / 2 + 0.5)
        sizes = sums[:, 0] + 1e-9
        means, second = sums[:, 1 : 1 + dim] / sizes[:, None], np.empty((len(sums), dim, dim))
        rows, columns = _triangle(dim)
        second[:, rows, columns] = second[:, columns, rows] = sums[:, 1 + dim :] / sizes[:, None]
        return cls(sizes, means, second - outer(means))

    @property
    def dim(self) -> int:
        return self.means.shape[1]

    @property
    def shares(self) -> np.ndarray:
        return self.sizes / self.sizes.sum()

    @property
    def typical_covariance(self) -> np.ndarray:
        return np.tensordot(self.shares, self.covariances, 1)

    @cached_property
    def precisions(self) -> np.ndarray:
        return np.linalg.inv(self.covariances)

    @cached_property
    def log_peaks(self) -> np.ndarray:
        """Each component's own density at its mean, up to a constant."""
        return -np.linalg.slogdet(self.covariances)[1] / 2

    @cached_property
    def coefficients(self) -> np.ndarray:
        """What turns `products` into squared Mahalanobis distances, with a column a component."""
        pulled = (self.precisions @ self.means[..., None])[..., 0]
        rows, columns = _triangle(self.dim)
        squares = self.precisions[:, rows, columns] * np.where(rows == columns, 1, 2)
        constant = (pulled * self.means).sum(1, keepdims=True)
        return np.hstack([constant, -2 * pulled, squares]).T

    def log_densities(self, features: np.ndarray) -> np.ndarray:
        """Of each component, times its share."""
        weights = self.coefficients / -2
        weights[0] += np.log(self.shares) + self.log_peaks
        return features @ weights.astype(features.dtype, copy=False)

    def left_out_log_density(self, features: np.ndarray) -> np.ndarray:
        """Of points that the mixture was fitted to, about as if it had not been."""
        densities, squares = self.log_densities(features), features @ self.coefficients
        leverage = normalised(densities)[0] * squares / (self.sizes + self.dim / 2)
        return normalised(densities - squares * (1 / (1 - leverage.clip(0, 0.8)) - 1) / 2)[1]

    def steadied(self) -> Self:
        """With each covariance pulled toward the typical one, as far as its few points warrant."""
        typical, trust = self.typical_covariance, self.sizes / (self.sizes + 2 * self.dim)
        typical = typical + (np.diag(np.diag(typical)) - typical) * min(
            1, 2 * self.dim / self.sizes.sum()
        )
        own = self.covariances * trust[:, None, None] + typical * (1 - trust[:, None, None])
        floor = np.diag(0.05 * np.diag(typical) + _NARROWEST)
        return replace(self, covariances=own + floor)

    def moved(self, matrix: np.ndarray, shift: np.ndarray) -> Self:
        """The mixture of `points @ matrix + shift`."""
        covariances = matrix.T @ self.covariances @ matrix
        return replace(self, means=self.means @ matrix + shift, covariances=covariances)

    @classmethod
    def mean_of(cls, mixtures: Sequence["Gaussians"]) -> Self:
        """All their components, as one mixture of the same points."""
        sizes = np.concatenate([each.sizes for each in mixtures]) / len(mixtures)
        means = np.concatenate([each.means for each in mixtures])
        return cls(sizes, means, np.concatenate([each.covariances for each in mixtures]))

    def whole(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and covariance that the components have together, under other weights."""
        weights = weights / weights.sum(-1, keepdims=True)
        mean = weights @ self.means
        return mean, np.tensordot(weights, self._second_moments, 1) - outer(mean)

    @cached_property
    def _second_moments(self) -> np.ndarray:
        return self.covariances + outer(self.means)


def outer(vectors: np.ndarray) -> np.ndarray:
    return vectors[..., :, None] * vectors[..., None, :]


def normalised(log_densities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each point's memberships, and the logarithm of its total density."""
    top = log_densities.max(1, keepdims=True)
    memberships = log_densities - top
    # The floor keeps the products that follow clear of slow subnormal numbers.
    np.exp(np.maximum(memberships, -60, out=memberships), out=memberships)
    total = memberships.sum(1, keepdims=True)
    memberships /= total
    return memberships, (top + np.log(total))[:, 0]


def k_means(points: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Memberships of up to `count` cells, from starts that lie far apart."""
    squares = np.square(points).sum(1)

    def distances(centres: np.ndarray) -> np.ndarray:
        return (squares[:, None] - 2 * points @ centres.T + np.square(centres).sum(1)).clip(min=0)

    centres = points[rng.integers(len(points), size=1)]
    nearest = distances(centres)[:, 0]
    while len(centres) < count and nearest.sum() > 1e-9 * len(points):
        tried = points[rng.choice(len(points), 4, p=nearest / nearest.sum())]
        options = np.minimum(distances(tried), nearest[:, None])
        best = options.sum(0).argmin()
        centres, nearest = np.vstack([centres, tried[best]]), options[:, best]
    for _ in range(_LLOYD_STEPS):
        cells = np.eye(len(centres))[distances(centres).argmin(1)]
        cells = cells[:, cells.any(0)]
        centres = cells.T @ points / cells.sum(0)[:, None]
    return cells


def component_count(points: np.ndarray, most: int, least: int = 2) -> int:
    """As many components as the points can describe."""
    return int(np.clip(len(points) // (30 + 2 * points.shape[1]), least, most))


def fit_mixture(features: np.ndarray, memberships: np.ndarray, steps: int) -> Gaussians:
    for _ in range(steps):
        mixture = Gaussians.of(features, memberships).steadied()
        memberships = normalised(mixture.log_densities(features))[0]
    return mixture
