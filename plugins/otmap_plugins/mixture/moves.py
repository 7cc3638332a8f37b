"""The M step for the batches' moves: lay each batch's components on those of the other batches."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from otmap_plugins.mixture.kmeans import squared_distances
from otmap_plugins.mixture.shrinkage import shrunk, smoothed

#: What a point says about a log spread, relative to a mean. Normal data would give 2.
_SPREAD_EVIDENCE = 0.6
#: The part of the local moves' prior variance that neighbours do not share.
_ROUGHNESS = 0.03
#: This share of a column's usual variance is added to both sides of a ratio of variances, since a
#: population whose values are all 0 has no gain to measure.
_SPREAD_FLOOR = 0.25
_UNMATCHED_WEIGHT = 0.1
_OWN_SIZES, _USUAL_MISFITS = 1.5, 8.0


@dataclass(frozen=True)
class Free:
    """Which parts of the moves are estimated, besides the global offset."""

    gain: bool = True
    local_offsets: bool = True
    local_gains: bool = True


@dataclass(frozen=True)
class Moves:
    """Component k of batch b is moved by x -> gains[b, k] * x + offsets[b, k].

    That is the batch's global change, and then a local change about the component's `pivots`.
    """

    #: The global change, of shape (B, 1, d).
    log_gain: np.ndarray
    offset: np.ndarray
    #: The local changes, of shape (B, K, d), or 0.
    local_log_gains: np.ndarray
    local_offsets: np.ndarray

    @classmethod
    def started(cls, scales: np.ndarray, shifts: np.ndarray) -> Self:
        none = np.zeros_like(shifts)[:, None]
        return cls(none + np.log(scales)[:, None, None], shifts[:, None], none, none)

    @property
    def gains(self) -> np.ndarray:
        return np.exp(self.log_gain + self.local_log_gains)

    @property
    def offsets(self) -> np.ndarray:
        return self.offset + self.local_offsets

    def toward(self, goal: Self, step: np.ndarray) -> Self:
        pairs = zip(vars(self).values(), vars(goal).values(), strict=True)
        return type(self)(*(old + step[:, None, None] * (new - old) for old, new in pairs))

    def centred(self, weights: np.ndarray) -> Self:
        """The likelihood cannot see a change of all batches alike, so the mean one is taken out."""
        log_gain, offset = (np.average(each, 0, weights) for each in (self.log_gain, self.offset))
        gain = np.exp(log_gain)
        return type(self)(
            self.log_gain - log_gain,
            (self.offset - offset) / gain,
            self.local_log_gains,
            self.local_offsets / gain,
        )


@dataclass(frozen=True)
class Observed:
    """Each batch's part of each component before any move, at the component's mean covariates."""

    #: Shapes (B, K), and then (B, K, d).
    counts: np.ndarray
    means: np.ndarray
    variances: np.ndarray
    #: Of shape (B, K): what adjusting for covariates adds to the variance of a difference in means.
    adjustment_noise: np.ndarray
    #: For each column, how much noisier its spread is than that of normal data.
    tails: np.ndarray | float = 1.0

    @classmethod
    def adjusted(
        cls, counts: np.ndarray, means: np.ndarray, scatter: np.ndarray, products: np.ndarray
    ) -> Self:
        """Regress the covariates out within each component (analysis of covariance).

        `means` (B, K, d + c) are those of the d columns and the c covariates, and `scatter`
        (B, K, d) is the columns' own. `products` (B, K, c, d + c) is the covariates' with both.
        """
        dim, weights = scatter.shape[2], counts[..., None]
        within, given = products.sum(0), means[..., dim:]
        inverse = np.linalg.inv(within[:, :, dim:] + 1e-2 * np.eye(within.shape[1]))
        slopes = inverse @ within[:, :, :dim]
        apart = given - (weights * given).sum(0) / weights.sum(0)
        from_others = apart * weights.sum(0) / (weights.sum(0) - weights + 1e-9)
        explained = (slopes * (2 * products[..., :dim] - products[..., dim:] @ slopes)).sum(2)
        return cls(
            counts,
            means[..., :dim] - np.einsum("bkc,kcj->bkj", apart, slopes),
            (scatter - explained).clip(min=0) / weights,
            np.einsum("bkc,kce,bke->bk", from_others, inverse, from_others).clip(min=0),
        )


def improved(moves: Moves, seen: Observed, weights: np.ndarray, free: Free) -> Moves:
    """All batches move at once, so each goes only part of the way to the others."""
    step = np.clip(1 - seen.counts.sum(1) / seen.counts.sum(), 0.25, 0.75)
    return moves.toward(_best_moves(seen, moves, free), step).centred(weights)


def _best_moves(seen: Observed, moves: Moves, free: Free) -> Moves:
    """Each batch's best moves, if the other batches stayed as `moves` has them."""
    counts, gains = seen.counts[:, :, None], moves.gains
    means, variances = gains * seen.means + moves.offsets, gains**2 * seen.variances
    others = counts.sum(0) - counts + 1e-9
    goal = ((counts * means).sum(0) - counts * means) / others
    goal_variances = ((counts * variances).sum(0) - counts * variances) / others

    # The noise of a mean is taken as its component's size times its column's, over the evidence.
    pooled = (counts * variances).sum(0) / counts.sum(0) + 1e-6
    column = np.average(pooled, 0, seen.counts.sum(0))
    size = np.maximum((pooled / column).mean(1), 0.05)
    evidence = _evidence(seen.counts, others[:, :, 0], seen.adjustment_noise)
    misfit = np.square(goal - np.exp(moves.log_gain) * seen.means - moves.offset) / column
    evidence = evidence * _plausibility(misfit.mean(2), size, evidence)
    precisions = evidence / size

    # Prior pseudo-counts keep the spreads of a few points from being 0.
    own = (counts * seen.variances + pooled / gains**2) / (counts + 1)
    theirs = (others * goal_variances + pooled) / (others + 1)
    log_gain = moves.log_gain
    if free.gain:
        log_gain = _global_log_gain(seen, own, (goal, theirs), precisions, evidence)
    left = (goal - np.exp(log_gain) * seen.means) / column**0.5
    total = precisions.sum(1)[:, None]
    estimate = (precisions[:, :, None] * left).sum(1) / total
    # A batch often reads high or low in all columns alike, which shows far sooner than in any one.
    level = shrunk(estimate.mean(1, keepdims=True), total * len(column) ** 0.5)
    offset = (level + shrunk(estimate - level, total))[:, None]
    local_offsets, local_log_gains = np.zeros((2, *means.shape))
    if free.local_offsets:
        kernel = _kernel((counts * means).sum(0) / counts.sum(0), seen.counts.sum(0), pooled)
        local_offsets = smoothed(left - offset, precisions, kernel) * column**0.5
        if free.local_gains:
            floor = _SPREAD_FLOOR * column
            ratios = np.log((theirs + floor) / (own * np.exp(2 * log_gain) + floor)) / 2
            local_log_gains = smoothed(
                ratios / np.sqrt(seen.tails), _SPREAD_EVIDENCE * evidence, kernel
            )
            local_offsets -= np.exp(log_gain) * np.expm1(local_log_gains) * seen.means
    return Moves(log_gain, offset * column**0.5, local_log_gains, local_offsets)


def _evidence(own: np.ndarray, others: np.ndarray, adjustment_noise: np.ndarray) -> np.ndarray:
    """The inverse variance of the difference of two means, for points of variance 1.

    It is less where the two shares differ: a component that one side nearly lacks holds only the
    tails of that side's other populations.
    """
    p, q = (each / each.sum(1, keepdims=True) for each in (own, others))
    return 4 * p * q / (p + q) ** 2 / (1 / own + 1 / others + adjustment_noise) + 1e-9


def _plausibility(misfit: np.ndarray, size: np.ndarray, evidence: np.ndarray) -> np.ndarray:
    """A component that is far off the global change probably holds two different populations.

    Far is measured against its own size, and against how far the batch's median component is off.
    """
    order = misfit.argsort(1)
    mass = np.take_along_axis(evidence, order, 1).cumsum(1)
    middle = np.take_along_axis(order, (mass < mass[:, -1:] / 2).sum(1, keepdims=True), 1)
    usual = np.take_along_axis(misfit, middle, 1) + size / evidence
    return np.exp(-(np.minimum(misfit / (_OWN_SIZES * size + _USUAL_MISFITS * usual), 4) ** 2))


def _global_log_gain(
    seen: Observed,
    own_variances: np.ndarray,
    goal: tuple[np.ndarray, np.ndarray],
    precisions: np.ndarray,
    evidence: np.ndarray,
) -> np.ndarray:
    """The ratio of each column's spreads, when both sides have the same shares.

    The gain acts on unmatched populations too, so a part of their spread counts as unchanged.
    """
    spreads, noise = [], []
    for weights, means, variances in (
        (precisions, seen.means, own_variances),
        (precisions, *goal),
        (seen.counts, seen.means, own_variances),
    ):
        weights = (weights / weights.sum(1, keepdims=True))[:, :, None]
        between = np.square(means - (weights * means).sum(1, keepdims=True))
        spreads.append((weights * (between + variances)).sum(1))
        wobble = weights**2 / evidence[:, :, None] * variances * (between + variances / 2)
        noise.append(wobble.sum(1) / spreads[-1] ** 2)
    own, theirs, whole = spreads
    matched = own / (own + _UNMATCHED_WEIGHT * (whole - own).clip(min=0))
    precisions = 2 / seen.tails / (noise[0] + noise[1])
    return shrunk(matched * np.log(theirs / own) / 2, precisions)[:, None]


def _kernel(centres: np.ndarray, counts: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Moves vary over distances like those within the data, and a little between neighbours."""
    apart, shares = squared_distances(centres, centres), counts / counts.sum()
    reach = shares @ apart @ shares + shares @ variances.sum(1)
    return np.exp(-apart / reach) + _ROUGHNESS * np.eye(len(centres))
