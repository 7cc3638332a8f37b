"""One mixture for both samples. Each has its own shares, and sees the components through a map."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from otmap_plugins.balancers.mixture.gaussians import Gaussians, normalised, outer

#: How far a component follows its own side's points, away from where the linear map puts it.
FREEDOM = 0.9
#: Below this ratio of its two shares a component follows less, or it would drift to other points.
_RARE = 0.2
_LEAST_SHARED_POINTS = 5


@dataclass(frozen=True)
class Joint:
    """The same components in each side's coordinates."""

    #: A target point y lies at `y @ matrix + shift` among the source's.
    matrix: np.ndarray
    shift: np.ndarray
    sides: tuple[Gaussians, ...] = ()

    def memberships(
        self, features: Sequence[np.ndarray], barred: Sequence[np.ndarray] = ()
    ) -> list[np.ndarray]:
        """`barred` marks the components that a point's label rules out."""
        densities = [side.log_densities(f) for side, f in zip(self.sides, features, strict=True)]
        for each, ruled_out in zip(densities, barred, strict=False):
            each[ruled_out] = -1e30
        return [normalised(each)[0] for each in densities]

    def updated(
        self, features: Sequence[np.ndarray], memberships: Sequence[np.ndarray], freedom: float
    ) -> "Joint":
        source, target = map(Gaussians.of, features, memberships)
        matrix, shift = _linear_map(source, target) or (self.matrix, self.shift)
        source, target = _tied(source, target.moved(matrix, shift), freedom)
        back = np.linalg.inv(matrix)
        return Joint(matrix, shift, (source, target.moved(back, -shift @ back)))

    def refined(
        self,
        features: Sequence[np.ndarray],
        steps: int,
        freedom: float = FREEDOM,
        barred: Sequence[np.ndarray] = (),
    ) -> "Joint":
        joint = self
        for _ in range(steps):
            joint = joint.updated(features, joint.memberships(features, barred), freedom)
        return joint


def _balance(source: Gaussians, target: Gaussians) -> np.ndarray:
    return np.minimum(source.shares, target.shares) / np.maximum(source.shares, target.shares)


def _linear_map(source: Gaussians, target: Gaussians) -> tuple[np.ndarray, np.ndarray] | None:
    """Match the moments of the mass that the sides share, with cross-terms as the points allow."""
    shared = np.minimum(source.shares, target.shares) * _balance(source, target)
    count = min(shared.sum() * side.sizes.sum() for side in (source, target))
    if count < _LEAST_SHARED_POINTS:
        return None
    (x_mean, x_covariance), (y_mean, y_covariance) = source.whole(shared), target.whole(shared)
    x_spread, y_spread = (np.sqrt(np.diag(c) + 1e-3) for c in (x_covariance, y_covariance))
    trust = count / (count + source.dim**2)
    own, other = (
        trust * c / np.outer(s, s) + (1.001 - trust) * np.eye(source.dim)
        for c, s in ((x_covariance, x_spread), (y_covariance, y_spread))
    )
    root, inverse_root = _power(other, 0.5), _power(other, -0.5)
    matrix = inverse_root @ _power(root @ own @ root, 0.5) @ inverse_root
    matrix = matrix * x_spread / y_spread[:, None]
    return matrix, x_mean - y_mean @ matrix


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * values.clip(min=1e-9) ** exponent) @ vectors.T


def _tied(source: Gaussians, target: Gaussians, freedom: float) -> list[Gaussians]:
    """Each side's components, pulled toward those of both sides together."""
    sides, sizes, dim = (source, target), source.sizes + target.sizes, source.dim
    free = freedom * np.minimum(1, _balance(source, target) / _RARE)
    means = sum((side.sizes / sizes)[:, None] * side.means for side in sides)
    placed = []
    for side in sides:
        own = means + (free * side.sizes / (side.sizes + dim))[:, None] * (side.means - means)
        placed.append(Gaussians(side.sizes, own, side.covariances + outer(side.means - own)))
    pooled = np.sum([(side.sizes / sizes)[:, None, None] * side.covariances for side in placed], 0)
    common = Gaussians(sizes, np.asarray(means), pooled).steadied().covariances
    tied = []
    for side in placed:
        follow = free * side.sizes / (side.sizes + dim**2) * sizes / (sizes + 2 * dim)
        own = common + follow[:, None, None] * (side.covariances - pooled)
        tied.append(replace(side, covariances=own))
    return tied
