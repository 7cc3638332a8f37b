"""Empirical Bayes: estimates are pulled to 0 as far as their noise could explain them.

Every function takes all batches at once, along the first axis.
"""

import numpy as np
from scipy.special import softmax

#: The prior variances that are averaged over, in units of a component's variance. Half of the
#: prior's mass is on 0, so that an effect that is not there is not corrected.
_VARIANCES = np.append(0, np.geomspace(1e-4, 100, 19))
_PRIOR = np.append(0.5, np.full(19, 0.5 / 19))


def _kept(squares: np.ndarray, signal: np.ndarray, repeats: int = 1) -> np.ndarray:
    """The posterior mean of the share of each estimate that is signal.

    Each is normal with the variance `1 + v * signal`, for one unknown v a batch. `squares` sums
    `repeats` of them. Batches tend to be alike, so each one's prior leans toward the others' v.
    """
    variances = 1 + _VARIANCES[:, None] * signal[:, None, :]
    evidence = -(squares[:, None, :] / variances + repeats * np.log(variances)).sum(2) / 2
    alone = softmax(evidence + np.log(_PRIOR), axis=1)
    others = (alone.sum(0) - alone).clip(min=0)
    posterior = softmax(evidence + np.log(_PRIOR + others / 2), axis=1)
    return (posterior[:, :, None] * (1 - 1 / variances)).sum(1)


def shrunk(estimates: np.ndarray, precisions: np.ndarray) -> np.ndarray:
    """For independent estimates of shape (B, d), with the inverse variances of their noise."""
    precisions = np.broadcast_to(precisions, estimates.shape)
    return estimates * _kept(estimates**2 * precisions, precisions)


def smoothed(estimates: np.ndarray, precisions: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    """Gaussian process regression of estimates (B, K, d) at K places, with precisions (B, K)."""
    root = np.sqrt(precisions)[:, :, None]
    signal, axes = np.linalg.eigh(root * kernel * root.mT)
    signal, rotated = signal.clip(min=1e-9), axes.mT @ (root * estimates)
    kept = _kept(np.square(rotated).sum(2), signal, estimates.shape[2])
    return kernel @ (root * (axes @ (rotated * (kept / signal)[:, :, None])))
