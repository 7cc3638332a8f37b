"""Extend a weight for each point of a sample to new points, by the mean in their neighbourhood."""

from dataclasses import replace

import numpy as np
from scipy.cluster.vq import kmeans2
from scipy.special import logsumexp

from otmap._runtime.host import quiet
from otmap.interfaces.balancer import Mixture

_ROWS, _MOST_AXES = 8000, 30
_MOST_CELLS, _POINTS_PER_CELL = 64, 25


def neighbourhood_mixture(points: np.ndarray, weights: np.ndarray) -> Mixture:
    """A component for each k-means cell, in the sample's leading principal components."""
    rows = np.random.default_rng(0).permutation(len(points))[:_ROWS]
    points, weights, centre = points[rows], np.asarray(weights, float)[rows], points.mean(0)
    _, spreads, axes = np.linalg.svd(points - centre, full_matrices=False)
    basis = axes[:_MOST_AXES].T * len(points) ** 0.5 / (spreads[0] or 1.0)
    z, count = (points - centre) @ basis, np.clip(len(points) // _POINTS_PER_CELL, 1, _MOST_CELLS)
    with quiet():  # equal points leave some cells empty, and those are dropped
        cells = kmeans2(z, count, minit="++", seed=0)[1] if spreads[0] else np.zeros(len(z), int)
    members = (cells[:, None] == np.unique(cells)).astype(float)
    sizes = members.sum(0)
    means = members.T @ z / sizes[:, None]
    # One covariance for all cells, which have too few points for their own.
    residuals = z - members @ means
    precision = np.linalg.inv(2 * residuals.T @ residuals / len(z) + 1e-6 * np.eye(z.shape[1]))
    mixture = Mixture(
        centre=centre,
        basis=basis,
        means=means,
        precisions=np.tile(precision, (len(means), 1, 1)),
        log_peaks=np.log(sizes / len(z)),
        shared=weights @ members / sizes,
        matched=(weights > 0) @ members / sizes,
        fringe=np.zeros(2),
    )
    rare, usual = np.quantile(logsumexp(mixture.log_densities(points), axis=1), [0.001, 0.5])
    return replace(mixture, fringe=rare - np.array([1.0, 2.0]) * (usual - rare + 1))
