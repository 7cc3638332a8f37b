"""The joint mixture, and its stages of EM."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from otmap_plugins.mixture.components import (
    FREEDOM,
    Components,
    likelihoods,
    memberships,
    moments,
    monomials,
)
from otmap_plugins.mixture.kmeans import kmeans, nearest_centre
from otmap_plugins.mixture.long_axes import across_long_axes
from otmap_plugins.mixture.moves import Free, Moves, Observed, improved
from otmap_plugins.mixture.sample import Sample, tails


class Stage(NamedTuple):
    components: int
    steps: int
    free: Free
    #: The steps of the random walk between overlapping components that ties the shares.
    tie_steps: int
    #: The multiple of the median axis's variance from which batches are not compared along an axis.
    long: float = 30


#: A component needs this many points, and one more for each dimension.
_LEAST_POINTS = 15
#: It needs so many more over the dimension: thin slices of a cloud say little about its shift.
_SLICED_POINTS = 100
#: EM stops when a step changes the shares and the moves by less than this.
_SETTLED = 0.003
_SEEDING_ROWS, _SHARE_STEPS = 6000, 20
#: Every covariance gets this share of the pooled variances, times sqrt(dimension / points), by
#: which its thin directions are too thin. So no component is a spike.
_FLOOR = 0.3
#: A column whose values are tied at a bound gets this multiple of the share of its ties more.
#: Otherwise a population would split into one batch's zeros and another's small values.
_SPIKE_FLOOR = 2.0


@dataclass(frozen=True)
class JointMixture:
    samples: Sequence[Sample]
    #: Where the batches meet.
    components: Components
    #: The label that each component belongs to, or -1.
    owners: np.ndarray
    moves: Moves
    #: For each batch, the components' prior shares (B, K), and its points' memberships (K, n).
    shares: np.ndarray
    memberships: Sequence[np.ndarray]
    #: What each batch's shares are tied to, if not to the common ones.
    anchors: np.ndarray | None = None

    @cached_property
    def counts(self) -> np.ndarray:
        return np.array([each.sum(1) for each in self.memberships], float) + 1e-9

    def changes(self, batch: int) -> tuple[np.ndarray, np.ndarray]:
        """The batch's gains and offsets for each component, over the covariates too."""
        gains, offsets = np.ones(self.components.means.shape), np.zeros(self.components.means.shape)
        dim = self.samples[batch].dim
        gains[:, :dim], offsets[:, :dim] = self.moves.gains[batch], self.moves.offsets[batch]
        return gains, offsets

    def moved(self, batch: int) -> np.ndarray:
        (gains, offsets), weights = self.changes(batch), self.memberships[batch].T
        return weights @ gains * self.samples[batch].joint + weights @ offsets


def batch_weights(samples: Sequence[Sample]) -> np.ndarray:
    """Batches count alike toward where they meet, except those whose own place is uncertain."""
    sizes = np.array([len(sample) for sample in samples])
    return sizes / (sizes + 100)


def first_stage(
    samples: Sequence[Sample],
    moves: Moves,
    stage: Stage,
    rng: np.random.Generator,
    places: Sequence[np.ndarray] = (),
) -> JointMixture:
    """The points start at `places`, or else where the global `moves` take them."""
    if not places:
        moves = moves.centred(batch_weights(samples))
        changes = zip(samples, moves.gains, moves.offsets, strict=True)
        places = [gain * sample.points + offset for sample, gain, offset in changes]
    moved = [np.hstack([x, sample.covariates]) for x, sample in zip(places, samples, strict=True)]
    return iterated(_seeded(samples, moved, moves, stage.components, rng), stage)


def after_stages(
    model: JointMixture, stages: Sequence[Stage], rng: np.random.Generator, within: bool = False
) -> JointMixture:
    """Each stage starts its components afresh, from the points as the stage before moved them.

    With `within`, each batch keeps its shares of `model`'s components, and is tied inside those.
    """
    parent = model
    for stage in stages:
        moved = [model.moved(b) for b in range(len(model.samples))]
        model = _seeded(model.samples, moved, model.moves, stage.components, rng)
        if within:
            shared = np.hstack(parent.memberships) @ np.hstack(model.memberships).T + 1
            model = replace(model, anchors=parent.shares @ (shared / shared.sum(1, keepdims=True)))
        model = iterated(model, stage)
    return model


def iterated(model: JointMixture, stage: Stage) -> JointMixture:
    for _ in range(stage.steps):
        before, model = model, _step(model, stage)
        shares = np.abs(model.counts - before.counts).sum() / model.counts.sum()
        places = np.square(model.moves.offsets - before.moves.offsets).mean(2)
        if max(shares, np.average(places, weights=model.counts) ** 0.5) < _SETTLED:
            break
    return model


def regrouped(model: JointMixture, groups: np.ndarray) -> JointMixture:
    """One component for each row of `groups`, from the components that have a 1 in that row."""
    parts = [groups.astype("f4") @ each for each in model.memberships]
    counts, means, scatter = _moments(_sums(parts, model.samples), model.samples)
    blend = groups * model.counts[:, None] / (model.counts @ groups.T)[..., None]
    moves = replace(
        model.moves,
        local_log_gains=blend @ model.moves.local_log_gains,
        local_offsets=blend @ model.moves.local_offsets,
    )
    components = _components(model.samples, counts, counts, means, scatter, moves)
    owners, shares = model.owners[groups.argmax(1)], model.shares @ groups.T
    return JointMixture(model.samples, components, owners, moves, shares, parts)


def log_likelihood(model: JointMixture) -> float:
    """Of all the batches as they were measured, up to a constant."""
    total = 0.0
    for b, shares in enumerate(model.shares):
        densities = _log_densities(model, b)[0]
        total += densities.max(0).sum(dtype=float)
        total += np.log((shares + 1e-9) @ likelihoods(densities)).sum()
    return total


def with_own_shares(model: JointMixture) -> JointMixture:
    """The same components and moves, with each batch's shares no longer tied to the others'."""
    shares, found = model.shares.copy(), []
    for b, sample in enumerate(model.samples):
        likelihood = likelihoods(_log_densities(model, b)[0])
        shares[b] = model.counts[b] / len(sample) + 1e-4
        for _ in range(_SHARE_STEPS):
            shares[b] = memberships(likelihood, shares[b]).mean(1)
        found.append(memberships(likelihood, shares[b]))
    return replace(model, shares=shares, memberships=found)


def _log_densities(model: JointMixture, batch: int) -> tuple[np.ndarray, np.ndarray]:
    """Of each point under each component, and the squared distances that it rests on."""
    sample, (gains, offsets) = model.samples[batch], model.changes(batch)
    own = model.components.before(gains, offsets + gains * sample.centre)
    distances = own.squared_distances(sample.terms)
    densities = own.log_densities(distances)
    if sample.labels.max() >= 0:
        densities[(sample.labels >= 0) & (sample.labels != model.owners[:, None])] = -np.inf
    return densities, distances


def _seeded(
    samples: Sequence[Sample],
    moved: Sequence[np.ndarray],
    moves: Moves,
    count: int,
    rng: np.random.Generator,
) -> JointMixture:
    """Components from k-means on the moved points, with the moves that their points have had."""
    points, labels = np.vstack(moved), np.concatenate([sample.labels for sample in samples])
    some, dim = rng.permutation(len(points))[:_SEEDING_ROWS], samples[0].dim
    most = max(1, len(points) // (_LEAST_POINTS + dim + _SLICED_POINTS // dim))
    clusters = nearest_centre(points, kmeans(points[some], min(count, most), rng))
    members, owners = _split_by_label(clusters, labels, _LEAST_POINTS + dim)
    parts = np.split(members, np.cumsum([len(sample) for sample in samples])[:-1], axis=1)
    counts, means, scatter = _moments(_sums(parts, samples), samples)
    arrived = np.array([part @ each[:, :dim] for part, each in zip(parts, moved, strict=True)])
    usual = np.exp(moves.log_gain) * means[..., :dim] + moves.offset
    local = (arrived - counts[..., None] * usual) / (counts[..., None] + 1)
    moves = replace(moves, local_log_gains=0 * local, local_offsets=local)
    components = _components(samples, counts, counts, means, scatter, moves)
    shares = (counts + counts.sum(0) / counts.sum()) / (counts.sum(1, keepdims=True) + 1)
    return JointMixture(samples, components, owners, moves, shares, parts)


def _split_by_label(
    clusters: np.ndarray, labels: np.ndarray, least: int
) -> tuple[np.ndarray, np.ndarray]:
    """The first members of each component, and its label.

    A label gets a component in the cluster where it is commonest, and wherever it has `least`
    points. The clusters in which no label gets one are components without a label.
    """
    table = np.zeros((clusters.max() + 1, labels.max() + 2))
    np.add.at(table, (clusters, labels), 1)
    kept = (table >= least) | ((table == table.max(0)) & (table > 0))
    kept[:, -1] = (table[:, -1] > 0) & ~kept[:, :-1].any(1)
    places, owners = np.nonzero(kept)
    owners[owners == table.shape[1] - 1] = -1
    return ((clusters == places[:, None]) & (labels == owners[:, None])).astype("f4"), owners


def _step(model: JointMixture, stage: Stage) -> JointMixture:
    samples = model.samples
    model, sums = _expected(model, _share_tie(model, stage.tie_steps))
    counts = model.counts
    weights, means, scatter = _moments(sums, samples)
    seen = across_long_axes(
        _observed(samples, weights, means, scatter), scatter, model.moves, stage.long
    )
    moves = improved(model.moves, seen, batch_weights(samples), stage.free)
    components = _components(samples, counts, weights, means, scatter, moves)
    return replace(model, moves=moves, components=components)


def overlaps(model: JointMixture) -> np.ndarray:
    """For each two components, the points that they share, as a sum of products of memberships."""
    return np.sum([each @ each.T for each in model.memberships], axis=0, dtype=float)


def _share_tie(model: JointMixture, steps: int) -> np.ndarray:
    """A transport plan that spreads each component's mass over those that overlap with it.

    A batch's surplus in a component stays if no neighbour lacks as much, so whole populations may
    differ in share. Within one it is evened out, which leaves it to the moves to explain.
    """
    shared = overlaps(model) + 1e-9 * np.eye(len(model.owners))
    return np.linalg.matrix_power(shared / shared.sum(1, keepdims=True), steps)


def _expected(model: JointMixture, tie: np.ndarray) -> tuple[JointMixture, np.ndarray]:
    """The E step: new shares and memberships, and each batch's weighted sums of monomials."""
    common = model.counts.sum(0) / model.counts.sum()
    shares, found, sums = model.shares.copy(), [], []
    for b, sample in enumerate(model.samples):
        densities, distances = _log_densities(model, b)
        likelihood = likelihoods(densities)
        usual = tie @ (_shares_by_covariates(model, sample, common) / common + 1 / len(sample))
        anchor = common if model.anchors is None else model.anchors[b]
        for _ in range(2):
            prior = (shares[b] + 1e-9).astype("f4")
            counts = prior * (likelihood @ (1 / (prior @ likelihood)))
            shares[b] = anchor * (tie @ (counts / anchor + 1)) / usual
            shares[b] /= shares[b].sum()
        found.append(memberships(likelihood, shares[b]))
        distances += FREEDOM
        sums.append((found[-1] / distances) @ sample.terms.T * (FREEDOM + len(sample.centre)))
    return replace(model, shares=shares, memberships=found), np.array(sums, float)


def _shares_by_covariates(model: JointMixture, sample: Sample, common: np.ndarray) -> np.ndarray:
    """The shares that a batch would have if only its covariates differed from the others'."""
    if not sample.covariates.shape[1]:
        return common
    given = model.components.marginal(slice(sample.dim, None))
    densities = given.log_densities(given.squared_distances(monomials(sample.covariates)))
    return memberships(likelihoods(densities), common).mean(1)


def _sums(parts: Sequence[np.ndarray], samples: Sequence[Sample]) -> np.ndarray:
    return np.array([part @ s.terms.T for part, s in zip(parts, samples, strict=True)], float)


def _moments(sums: np.ndarray, samples: Sequence[Sample]) -> tuple[np.ndarray, ...]:
    centres = np.array([sample.centre for sample in samples])
    weights, means, scatter = moments(sums, centres.shape[1])
    return weights, means + centres[:, None], scatter


def _observed(
    samples: Sequence[Sample], weights: np.ndarray, means: np.ndarray, scatter: np.ndarray
) -> Observed:
    dim = samples[0].dim
    variances = np.einsum("bkjj->bkj", scatter)[..., :dim]
    seen = Observed.adjusted(weights, means, variances, scatter[:, :, dim:])
    return replace(seen, tails=tails([sample.powers for sample in samples]))


def _components(
    samples: Sequence[Sample],
    counts: np.ndarray,
    weights: np.ndarray,
    means: np.ndarray,
    scatter: np.ndarray,
    moves: Moves,
) -> Components:
    """The M step for the components. Each covariance leans toward the shape of the pooled one."""
    dim, total = means.shape[2], counts.sum(0)[:, None, None]
    padding = (0, 0), (0, 0), (0, dim - moves.gains.shape[2])
    gains = np.pad(moves.gains, padding, constant_values=1)
    means, weights = gains * means + np.pad(moves.offsets, padding), weights[..., None]
    centres = (weights * means).sum(0) / weights.sum(0)
    apart = ((means - centres) * weights**0.5).swapaxes(0, 1)
    scatter = np.einsum("bki,bkij,bkj->kij", gains, scatter, gains) + apart.mT @ apart
    pooled = scatter.sum(0) / total.sum()
    # A category is constant within most components, so covariates count with their whole variance.
    diagonal = np.where(np.arange(dim) < moves.gains.shape[2], np.diag(pooled) + 1e-4, 1)
    size = (np.einsum("kjj,j->k", scatter, 1 / diagonal)[:, None, None] / dim + 1) / (total + 1)
    strength = 2 * dim
    spikes = np.pad(np.mean([sample.spikes for sample in samples], 0), padding[2])
    floor = _FLOOR * (dim / total.mean()) ** 0.5 + _SPIKE_FLOOR * spikes
    lean = dim / (dim + total.sum() / 4)
    prior = size * ((1 - lean) * pooled + lean * np.diag(diagonal))
    covariances = (scatter + strength * prior) / (total + strength) + np.diag(floor * diagonal)
    return Components.of(centres, covariances)
