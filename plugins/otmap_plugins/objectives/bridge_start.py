"""Start a mixture plan at the entropic plan between two Gaussians, which has a closed form.

In the plan's coordinates that is v = u + noise. Let z be a blurred copy of v. Given z, v is again
Gaussian, so the plan is a mixture over z. A sample of z from the real target gives the components,
which then lie where the data does.
"""

import numpy as np
import torch
from scipy import linalg
from torch import Tensor

from otmap import Pair
from otmap.toolkit import generator, weighted_order
from otmap_plugins.maps.gaussian_mixture import GaussianMixturePlan


@torch.no_grad()
def start_at_gaussian_plan(plan: GaussianMixturePlan, pair: Pair, epsilon: float) -> None:
    x, y, a, b = map(_on_host, (pair.x, pair.y, pair.a, pair.b))
    (source_mean, source_root), (target_mean, target_root) = _moments(x, a), _moments(y, b)
    axes, products, _ = linalg.svd(source_root.T @ target_root / epsilon, lapack_driver="gesvd")
    # The variance of each column of u, times that of v, is the square of a singular value.
    variances = products**2 / (np.hypot(products, 0.5) + 0.5)
    dual_basis = source_root @ axes / np.sqrt(variances) / epsilon

    count, dim = plan.anchors.shape
    rng = np.random.default_rng(int(torch.randint(2**62, (), generator=generator())))
    # With this blur, about the square root of the components share each point.
    blur = (1 + variances) / np.expm1(np.log(count + 1) / dim)
    z = (y[weighted_order(b, rng, count)] - target_mean) @ dual_basis
    z += np.sqrt(blur) * rng.normal(size=z.shape)
    anchors, spread = z * variances / (1 + variances + blur), np.sqrt(1 + variances)
    state = {
        "epsilon": epsilon,
        "source_mean": source_mean,
        "target_mean": target_mean,
        "basis": np.linalg.solve(source_root.T, axes) * np.sqrt(variances),
        "dual_basis": dual_basis,
        "spread": spread,
        "anchors": anchors,
        # The value, gradient and curvature of log p(z | u) - log p(z), at the mean u of each z.
        "heights": (z**2 / (1 + variances + blur) - (z - anchors) ** 2 / (1 + blur)).sum(1) / 2,
        "moves": (z - anchors) / (1 + blur) / spread,
        "log_curvatures": np.tile(-np.log1p(1 / blur), (count, 1)),
    }
    plan.load_state_dict({name: torch.tensor(value) for name, value in state.items()})
    plan.heights.div_(plan.height_unit)


def _on_host(tensor: Tensor) -> np.ndarray:
    return tensor.cpu().double().numpy()


def _moments(points: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean, and a Cholesky factor. With few points, correlations are shrunk toward 0."""
    weights = weights / weights.sum()
    mean = weights @ points
    covariance = (points - mean).T * weights @ (points - mean)
    ridge = np.clip((len(mean) * weights @ weights) ** 2, 1e-8, 0.9)
    variances = covariance.diagonal() + 1e-12 * (covariance.diagonal().max() or 1)
    covariance *= 1 - ridge
    np.fill_diagonal(covariance, variances)
    return mean, np.linalg.cholesky(covariance)
