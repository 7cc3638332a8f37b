"""A component's long axes lead from one kind of cell to another, or along a continuum.

Batches that hold those cells in other shares differ along such an axis without any batch effect.
"""

from dataclasses import replace

import numpy as np

from otmap_plugins.mixture.moves import Moves, Observed


def across_long_axes(seen: Observed, scatter: np.ndarray, moves: Moves, long: float) -> Observed:
    """What would be seen if `moves` made the batches agree along the long axes already.

    `scatter` is each batch's own within each component, of shape (B, K, d, d). An axis is long at
    `long` times the median axis's variance.
    """
    gains, counts, dim = moves.gains, seen.counts[..., None], seen.means.shape[2]
    scatter = scatter[..., :dim, :dim] * gains[..., None] * gains[..., None, :]
    lengths, axes = np.linalg.eigh(scatter.sum(0) / counts.sum(0)[..., None])
    usual = np.median(lengths, 1, keepdims=True) + 1e-9
    kept = np.exp(-(np.minimum(lengths / usual / long, 5) ** 2))
    across = axes * kept[:, None] @ axes.mT

    means = gains * seen.means + moves.offsets
    centres = (counts * means).sum(0) / counts.sum(0)
    means = centres + np.einsum("bki,kij->bkj", means - centres, across)
    along = np.einsum("kji,ki->kj", axes**2, lengths * (1 - kept**2))
    variances = (across @ scatter * across).sum(3) + counts * along
    factors = (variances + 1e-6).clip(min=0) / (np.einsum("bkjj->bkj", scatter).clip(min=0) + 1e-6)
    return replace(seen, means=(means - moves.offsets) / gains, variances=seen.variances * factors)
