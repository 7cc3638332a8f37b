"""The linear maps that take some Gaussians to their Wasserstein barycenter."""

from collections.abc import Sequence

import numpy as np

from otmap import Affine

_STEPS = 20


def barycenter_maps(samples: Sequence[np.ndarray]) -> list[Affine]:
    """By the fixed-point iteration of Álvarez-Esteban et al. (2016)."""
    means = np.array([points.mean(0) for points in samples])
    covariances = np.array([np.atleast_2d(np.cov(points.T)) for points in samples])
    covariances += 1e-8 * (covariances.max() or 1) * np.eye(means.shape[1])
    centre = covariances.mean(0)
    for _ in range(_STEPS):
        root, inverse_root = _power(centre, 0.5), _power(centre, -0.5)
        outward = inverse_root @ _power(root @ covariances @ root, 0.5) @ inverse_root
        centre = outward.mean(0) @ centre @ outward.mean(0)
    inward = np.linalg.inv(outward)
    return [Affine.of(a, means.mean(0) - mean @ a) for a, mean in zip(inward, means, strict=True)]


def _power(matrices: np.ndarray, exponent: float) -> np.ndarray:
    values, axes = np.linalg.eigh(matrices)
    values = values.clip(min=1e-16 * values.max())
    return axes * values[..., None, :] ** exponent @ axes.mT
