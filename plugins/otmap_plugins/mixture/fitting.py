"""Fit the joint mixture in two ways, and keep the one that explains the batches better."""

from collections.abc import Sequence

import numpy as np
from scipy.special import chdtri

from otmap_plugins.mixture.em import JointMixture, Stage, batch_weights, fit_stages, share_tie
from otmap_plugins.mixture.kmeans import kmeans, nearest_centre
from otmap_plugins.mixture.moves import Free, Moves
from otmap_plugins.mixture.populations import Populations
from otmap_plugins.mixture.registration import registered
from otmap_plugins.mixture.sample import Sample

#: A coarse component may hold other populations in each batch, which would pass for a gain.
_COARSE_TO_FINE = (
    Stage(4, 10, Free(gain=False, local_gains=False), tie_steps=4, is_coarse=True),
    Stage(12, 10, Free(local_gains=False), tie_steps=2),
    Stage(32, 20, Free(), tie_steps=3),
)
_FROM_REST = Stage(24, 12, Free(), tie_steps=0)
#: A random walk of so many steps between overlapping components covers a population.
_POPULATION_STEPS = 16
#: The fit from rest is kept if every batch overlaps the others this much, and it moves the points
#: by under this share of what the other fit does.
_LEAST_OVERLAP, _MUCH_SHORTER = 0.3, 0.25
_CLUSTERS, _POINTS_A_CLUSTER, _CLUSTERED_ROWS = 10, 40, 3000
#: A move of this size is nothing, in coordinates of unit variance.
_NEGLIGIBLE = 0.01


def fit_mixture(samples: Sequence[Sample], seed: int) -> JointMixture:
    """Fit from coarse to fine, and keep that fit unless the shares alone explain the batches.

    Tied shares join populations across large shifts. They also take a change of shares between
    overlapping populations for a shift, which a second fit from rest, with free shares, does not.
    """
    rng, count = np.random.default_rng(seed), len(samples)
    model = fit_stages(samples, Moves.started(*registered(samples, rng)), _COARSE_TO_FINE, rng)
    if samples[0].covariates.size or (size := _move_size(model)) < _NEGLIGIBLE:
        return model
    is_mostly_global = _local_move_size(model) < _MUCH_SHORTER * size
    if is_mostly_global and leaves_populations_alike(Populations.of(model), rng):
        return model
    at_rest = Moves.started(np.ones(count), np.zeros((count, samples[0].dim)))
    cautious = fit_stages(samples, at_rest, [_FROM_REST._replace(narrowest=_noise(model))], rng)
    own, others = cautious.counts, cautious.counts.sum(0) - cautious.counts
    overlap = np.sqrt(own * others.clip(min=0)).sum(1) / np.sqrt(own.sum(1) * others.sum(1))
    # A few points overlap little with anything.
    overlap /= batch_weights(samples) ** 0.5
    if overlap.min() > _LEAST_OVERLAP and _move_size(cautious) < _MUCH_SHORTER * size:
        return cautious
    return model


def _globally_moved(model: JointMixture) -> list[np.ndarray]:
    gains, offsets = np.exp(model.moves.log_gain), model.moves.offset
    return [g * s.points + o for g, s, o in zip(gains, model.samples, offsets, strict=True)]


def _local_move_size(model: JointMixture) -> float:
    squares = [np.square(model.moved(b) - x).mean() for b, x in enumerate(_globally_moved(model))]
    return float(np.average(squares, weights=batch_weights(model.samples))) ** 0.5


def leaves_populations_alike(populations: Populations, rng: np.random.Generator) -> bool:
    """Whether the global changes alone leave no difference between batches within populations.

    That is the simplest explanation, though a shifted cloud may also be two types in other shares.
    It is a chi-square test of the counts in k-means clusters.
    """
    model, batches = populations.model, _globally_moved(populations.model)
    some = rng.permutation(np.vstack(batches))[:_CLUSTERED_ROWS]
    most = _CLUSTERS + 2 * populations.belongs.shape[1]
    centres = kmeans(some, int(np.clip(len(some) // _POINTS_A_CLUSTER, 2, most)), rng)
    counts = np.zeros((len(batches), populations.belongs.shape[1], len(centres)))
    for own, x, members in zip(counts, batches, model.memberships, strict=True):
        np.add.at(own, ((populations.belongs.T @ members).argmax(0), nearest_centre(x, centres)), 1)
    by_batch, by_cluster = counts.sum(2, keepdims=True), counts.sum(0)
    expected = by_batch * by_cluster / by_batch.sum(0).clip(min=1)
    chi_square = (np.square(counts - expected) / (expected + 1e-9)).sum()
    rows, columns = (by_batch[..., 0] > 0).sum(0), (by_cluster > 0).sum(1)
    freedom = (rows - 1).clip(min=0) @ (columns - 1).clip(min=0)
    return bool(chi_square <= chdtri(max(1, freedom), 0.01))


def _noise(model: JointMixture) -> np.ndarray:
    """The variances of a population in its thinnest direction, which no change of shares explains.

    Narrower components with free shares could imitate any small shift.
    """
    means, tie = model.components.means, share_tie(model, _POPULATION_STEPS)
    shares, centres = model.counts.sum(0) / model.counts.sum(), tie @ means
    within = np.tensordot(shares, model.components.covariances, 1)
    within += means.T * shares @ means - centres.T * shares @ centres
    variances = np.diag(within)
    return variances * np.linalg.eigvalsh(within / np.sqrt(np.outer(variances, variances)))[0]


def _move_size(model: JointMixture) -> float:
    squares = [np.square(model.moved(b) - s.joint).mean() for b, s in enumerate(model.samples)]
    return float(np.average(squares, weights=batch_weights(model.samples))) ** 0.5
