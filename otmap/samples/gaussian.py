"""The optimal map between two Gaussians, estimated so that it survives degenerate samples."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from otmap.interfaces.batch import Pair


@dataclass(frozen=True)
class GaussianMap:
    """T(x) = target_mean + root^2 (x - source_mean), with `root` positive definite."""

    source_mean: np.ndarray
    target_mean: np.ndarray
    root: np.ndarray
    #: The mean variance of a coordinate of root (x - source_mean).
    variance: float

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self.target_mean + (x - self.source_mean) @ self.root @ self.root


@dataclass(frozen=True)
class _Moments:
    mean: np.ndarray
    covariance: np.ndarray
    #: The number of equally weighted points that would be as informative.
    size: float

    def factor(self, variances: np.ndarray) -> np.ndarray:
        """A Cholesky factor with these variances, and a ridge on the correlations."""
        spread = np.sqrt(variances)
        correlation = self.covariance / np.outer(spread, spread)
        ridge = np.clip((len(spread) / self.size) ** 2, 1e-8, 0.9)
        correlation *= 1 - ridge
        np.fill_diagonal(correlation, 1)
        return spread[:, None] * np.linalg.cholesky(correlation)


def fit_gaussian(pair: Pair, shrinkage: float | None = None) -> GaussianMap:
    """`shrinkage` pulls the matrix toward a multiple of the identity; None estimates how far."""
    source = _moments(pair.x.numpy(), pair.a.numpy())
    target = _moments(pair.y.numpy(), pair.b.numpy())
    source_variances, target_variances = _usable_variances(source, target)
    source_factor = source.factor(source_variances)
    target_factor = target.factor(target_variances)
    values, vectors = np.linalg.eigh(_matrix(source_factor, target_factor))
    values = np.maximum(values, 1e-14 * values[-1])
    if shrinkage is None:
        shrinkage = _stein_shrinkage(
            source_factor, target_factor, 1 / source.size + 1 / target.size
        )
    values = values ** (1 - shrinkage) * np.exp(shrinkage * np.log(values).mean())
    root = (vectors * np.sqrt(values)) @ vectors.T
    variance = float(np.square(root @ source_factor).sum() / len(root))
    return GaussianMap(source.mean, target.mean, root, variance)


def _moments(points: np.ndarray, weights: np.ndarray) -> _Moments:
    # Measured from a data point, a constant column has a variance of exactly 0.
    centred = points - points[0]
    shift = weights @ centred
    centred -= shift
    centred *= np.sqrt(weights)[:, None]
    return _Moments(points[0] + shift, centred.T @ centred, 1 / float(weights @ weights))


def _usable_variances(source: _Moments, target: _Moments) -> tuple[np.ndarray, np.ndarray]:
    """A column that is constant in the source is shifted; one constant in the target, squeezed."""
    own, other = np.diag(source.covariance), np.diag(target.covariance)
    smallest = min((v for v in (*own, *other) if v > 0), default=1.0)
    source_variances = np.where(own > 0, own, np.where(other > 0, other, smallest))
    squeezed = np.where(own > 0, 1e-12 * own, source_variances)
    return source_variances, np.where(other > 0, other, squeezed)


def _matrix(source_factor: np.ndarray, target_factor: np.ndarray) -> np.ndarray:
    """The symmetric A with A Lx = Ly Q for a rotation Q.

    The usual formula takes roots of products of covariances, and loses the small columns when
    their scales differ by more than about 1e4.
    """
    scale = np.linalg.norm(source_factor, axis=1)
    order = np.argsort(-scale * np.linalg.norm(target_factor, axis=1), kind="stable")
    source = linalg.qr(source_factor[order].T, mode="r")[0].T
    target = linalg.qr(target_factor[order].T, mode="r")[0].T
    left, _, right = linalg.svd(target.T @ source, lapack_driver="gesvd")
    matrix = linalg.solve_triangular(source.T, (target @ left @ right).T).T
    # With columns in falling order of scale, the lower triangle is the accurate one.
    matrix = np.tril(matrix) + np.tril(matrix, -1).T
    back = np.argsort(order)
    return matrix[np.ix_(back, back)]


def _stein_shrinkage(source: np.ndarray, target: np.ndarray, inverse_size: float) -> float:
    """The share of the difference in shape that sampling noise alone would explain."""
    dim = len(source)
    ratios = linalg.svdvals(linalg.solve_triangular(source, target, lower=True))
    logs = 2 * np.log(np.maximum(ratios, 1e-150))
    observed = float(np.square(logs - logs.mean()).sum())
    noise = 2 * max(dim * (dim + 1) / 2 - 3, 0) * inverse_size
    return min(1.0, noise / observed) if observed > 0 else 0.0
