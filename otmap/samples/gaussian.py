"""The optimal map between two Gaussians, estimated so that it survives degenerate samples."""

import threading
import weakref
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
    #: The points less the mean, times the roots of their weights.
    centred: np.ndarray
    variances: np.ndarray
    #: The number of equally weighted points that would be as informative.
    size: float

    @property
    def ridge(self) -> float:
        return float(np.clip((len(self.mean) / self.size) ** 2, 1e-8, 0.9))

    def factor(self, variances: np.ndarray) -> np.ndarray:
        """A Cholesky factor with these variances, and a ridge on the correlations."""
        spread = np.sqrt(variances)
        correlation = self.centred.T @ self.centred / np.outer(spread, spread)
        correlation *= 1 - self.ridge
        np.fill_diagonal(correlation, 1)
        return spread[:, None] * np.linalg.cholesky(correlation)

    def log_spectrum(self, variances: np.ndarray) -> np.ndarray:
        """Of the ridged correlations, from the span of fewer points than columns."""
        standard = self.centred / np.sqrt(variances)
        values = np.linalg.eigvalsh(standard @ standard.T).clip(min=0)
        values = np.pad(values, (0, int((self.variances > 0).sum()) - len(values)))
        return np.log(self.ridge + (1 - self.ridge) * values)


class _Shapes:
    """All that a pair's Gaussian maps share, whatever their shrinkage."""

    def __init__(self, pair: Pair) -> None:
        source = _moments(pair.x.numpy(), pair.a.numpy())
        target = _moments(pair.y.numpy(), pair.b.numpy())
        self.means = source.mean, target.mean
        self.variances = variances = _usable_variances(source, target)
        dim, inverse_size = len(source.mean), 1 / source.size + 1 / target.size
        noise = 2 * max(dim * (dim + 1) / 2 - 3, 0) * inverse_size
        self._factors = None
        if all(len(side.centred) < (side.variances > 0).sum() for side in (source, target)):
            own, other = map(_Moments.log_spectrum, (source, target), variances)
            ratios = np.log(variances[1] / variances[0])
            self.log_scale = (ratios.sum() + other.sum() - own.sum()) / dim / 2
            # By the triangle inequality, the shapes differ by no more than this.
            if sum(map(np.linalg.norm, (own, ratios - ratios.mean(), other))) ** 2 <= noise:
                self.shrinkage = 1.0
                return
        self._factors = source.factor(variances[0]), target.factor(variances[1])
        self.log_scale = np.log(np.diag(self._factors[1]) / np.diag(self._factors[0])).mean()
        self.shrinkage = _stein_shrinkage(*self._factors, noise)

    def factors(self, pair: Pair) -> tuple[np.ndarray, np.ndarray]:
        if self._factors is None:
            sides = (pair.x, pair.a, self.variances[0]), (pair.y, pair.b, self.variances[1])
            own, other = (_moments(p.numpy(), w.numpy()).factor(v) for p, w, v in sides)
            self._factors = own, other
        return self._factors


class _Known:
    """What was computed for a pair, which every fold's candidates and scorer ask for again."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.shapes: _Shapes | None = None
        self.maps: dict[float, GaussianMap] = {}


_KNOWN: dict[int, _Known] = {}


def fit_gaussian(pair: Pair, shrinkage: float | None = None) -> GaussianMap:
    """`shrinkage` pulls the matrix toward a multiple of the identity; None estimates how far."""
    if (known := _KNOWN.setdefault(id(pair), new := _Known())) is new:
        weakref.finalize(pair, _KNOWN.pop, id(pair))
    with known.lock:
        shapes = known.shapes = known.shapes or _Shapes(pair)
        shrinkage = shapes.shrinkage if shrinkage is None else shrinkage
        if shrinkage not in known.maps:
            known.maps[shrinkage] = _shrunk(pair, shapes, shrinkage)
        return known.maps[shrinkage]


def _shrunk(pair: Pair, shapes: _Shapes, shrinkage: float) -> GaussianMap:
    if shrinkage == 1:
        scale, own = np.exp(shapes.log_scale), shapes.variances[0]
        return GaussianMap(*shapes.means, np.eye(len(own)) * scale**0.5, float(scale * own.mean()))
    source_factor, target_factor = shapes.factors(pair)
    values, vectors = np.linalg.eigh(_matrix(source_factor, target_factor))
    values = np.maximum(values, 1e-14 * values[-1])
    values = values ** (1 - shrinkage) * np.exp(shrinkage * np.log(values).mean())
    root = (vectors * np.sqrt(values)) @ vectors.T
    return GaussianMap(
        *shapes.means, root, float(np.square(root @ source_factor).sum() / len(root))
    )


def _moments(points: np.ndarray, weights: np.ndarray) -> _Moments:
    # Measured from a data point, a constant column has a variance of exactly 0.
    centred = points - points[0]
    shift = weights @ centred
    centred -= shift
    centred *= np.sqrt(weights)[:, None]
    variances = np.einsum("ij,ij->j", centred, centred)
    return _Moments(points[0] + shift, centred, variances, 1 / float(weights @ weights))


def _usable_variances(source: _Moments, target: _Moments) -> tuple[np.ndarray, np.ndarray]:
    """A column that is constant in the source is shifted; one constant in the target, squeezed."""
    own, other = source.variances, target.variances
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
    scale *= np.linalg.norm(target_factor, axis=1)
    order = np.argsort(-scale, kind="stable")
    source = linalg.qr(source_factor[order].T, mode="r")[0].T
    target = linalg.qr(target_factor[order].T, mode="r")[0].T
    # The slower routine keeps the small singular values of a graded matrix.
    quick = len(scale) > 100 and scale.max() < 1e6 * scale.min()
    left, _, right = linalg.svd(target.T @ source, lapack_driver="gesdd" if quick else "gesvd")
    matrix = linalg.solve_triangular(source.T, (target @ left @ right).T).T
    # With columns in falling order of scale, the lower triangle is the accurate one.
    matrix = np.tril(matrix) + np.tril(matrix, -1).T
    back = np.argsort(order)
    return matrix[np.ix_(back, back)]


def _stein_shrinkage(source: np.ndarray, target: np.ndarray, noise: float) -> float:
    """The share of the difference in shape that sampling noise alone would explain."""
    ratios = linalg.svdvals(linalg.solve_triangular(source, target, lower=True))
    logs = 2 * np.log(np.maximum(ratios, 1e-150))
    observed = float(np.square(logs - logs.mean()).sum())
    return min(1.0, noise / observed) if observed > 0 else 0.0
