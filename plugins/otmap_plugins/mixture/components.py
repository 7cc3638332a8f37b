"""Student-t components. Both steps of EM are one matrix product with the points' monomials."""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import Self

import numpy as np

#: Tails this heavy keep stray points from widening a component.
FREEDOM = 30.0


@cache
def _pairs(dim: int) -> tuple[np.ndarray, ...]:
    return np.triu_indices(dim)


def monomials(points: np.ndarray) -> np.ndarray:
    """A column for each point: 1, its coordinates, and their products in pairs."""
    (count, dim), start = points.shape, 1 + points.shape[1]
    terms = np.empty((start + dim * (dim + 1) // 2, count), np.float32)
    terms[0], terms[1:start] = 1, points.T
    for j in range(dim):
        np.multiply(terms[1 + j], terms[1 + j : 1 + dim], out=terms[start : start + dim - j])
        start += dim - j
    return terms


def moments(sums: np.ndarray, dim: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From weighted sums of monomials: the weights, the means, and the scatter about those."""
    weights, (rows, columns) = sums[..., 0] + 1e-9, _pairs(dim)
    means = sums[..., 1 : 1 + dim] / weights[..., None]
    place = np.empty((dim, dim), int)
    place[rows, columns] = place[columns, rows] = 1 + dim + np.arange(len(rows))
    scatter = sums[..., place] - sums[..., 1 : 1 + dim, None] * means[..., None, :]
    return weights, means, scatter


@dataclass(frozen=True)
class Components:
    #: Shapes (K, d), (K, d, d) and (K,). The last is half the precision's log determinant.
    means: np.ndarray
    precisions: np.ndarray
    log_peaks: np.ndarray

    @classmethod
    def of(cls, means: np.ndarray, covariances: np.ndarray) -> Self:
        return cls(means, np.linalg.inv(covariances), -np.linalg.slogdet(covariances)[1] / 2)

    @cached_property
    def covariances(self) -> np.ndarray:
        return np.linalg.inv(self.precisions)

    def before(self, gains: np.ndarray, offsets: np.ndarray) -> Self:
        """The components of x, if these are those of `gains * x + offsets`."""
        return type(self)(
            (self.means - offsets) / gains,
            self.precisions * gains[:, :, None] * gains[:, None, :],
            self.log_peaks + np.log(gains).sum(1),
        )

    def marginal(self, coordinates: slice) -> Self:
        return self.of(self.means[:, coordinates], self.covariances[:, coordinates, coordinates])

    def squared_distances(self, terms: np.ndarray) -> np.ndarray:
        """Mahalanobis, of shape (K, n), for the `monomials` of n points."""
        rows, columns = _pairs(self.means.shape[1])
        pulled = (self.precisions @ self.means[..., None])[..., 0]
        square = self.precisions[:, rows, columns] * np.where(rows == columns, 1, 2)
        coefficients = np.column_stack([(pulled * self.means).sum(1), -2 * pulled, square])
        return np.maximum(coefficients.astype(np.float32) @ terms, 0)

    def log_densities(self, squared_distances: np.ndarray) -> np.ndarray:
        """Up to a constant."""
        found = np.log(squared_distances + np.float32(FREEDOM))
        found *= -(FREEDOM + self.means.shape[1]) / 2
        found += self.log_peaks.astype(np.float32)[:, None]
        return found


def likelihoods(log_densities: np.ndarray) -> np.ndarray:
    """Relative to each point's best component. The floor keeps slow denormal numbers out."""
    return np.exp(np.maximum(log_densities - log_densities.max(0), -40))


def memberships(likelihood: np.ndarray, shares: np.ndarray) -> np.ndarray:
    found = likelihood * (shares + 1e-9).astype(np.float32)[:, None]
    return np.divide(found, found.sum(0), out=found)
