"""Populations: sets of components that a dip in density, or a label, sets apart."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import chdtri

from otmap_plugins.mixture.em import JointMixture, overlaps
from otmap_plugins.mixture.kmeans import kmeans, nearest_centre, squared_distances

#: Two sets are one population if this share of the smaller's points could be the other's. Two
#: normal distributions share as much when they are 3.5 standard deviations apart.
_OVERLAP = 0.06
#: A difference in the log ratio of two samples' shares that makes an overlap count half.
_UNEVEN = 0.7
#: So many times a count's own variance is put down to chance, since EM chose the sets.
_CHANCE = 4
_GRAPH_ROWS, _NEIGHBOURS = 2500, 4
_CLUSTERS, _POINTS_A_CLUSTER, _CLUSTERED_ROWS = 10, 40, 3000
#: Fewer points are no counterpart. Nor is a smaller ratio of shares: a neighbour's tail has that.
_LEAST_POINTS, _LEAST_RATIO = 5, 0.04
#: How far a lone population may be moved, in diameters of the ellipsoid that holds 99.9% of it.
_LONGEST_LONE_MOVE = 0.75


@dataclass(frozen=True)
class Populations:
    model: JointMixture
    #: A row for each component and a column for each population, with one 1 in each row.
    belongs: np.ndarray
    #: For each two components, how many points of one have their neighbours in the other.
    overlaps: np.ndarray

    @classmethod
    def of(cls, model: JointMixture, resolution: float = 1.0) -> Self:
        overlaps = _neighbourhood_overlaps(model)
        return cls(model, _joined(model, overlaps, resolution, by_shares=False), overlaps)

    def split_by_shares(self, resolution: float) -> Self:
        """For two samples: a shallow dip counts too, if their shares differ across it."""
        return replace(self, belongs=_joined(self.model, self.overlaps, resolution, by_shares=True))

    @cached_property
    def counts(self) -> np.ndarray:
        """A row for each batch."""
        return self.model.counts @ self.belongs

    @property
    def labels(self) -> np.ndarray:
        """Each population's label, or -1."""
        return ((self.model.owners[:, None] + 1) * self.belongs).max(0).astype(int) - 1

    def can_be_joined(self, batch: int, other: int) -> bool:
        """Whether two batches show that they hold the same kind of cells.

        Any population can be laid on any other, so a single one shows that only if it was near.
        """
        common = have_counterparts(self.counts[batch], self.counts[other])
        if common.sum() != 1:
            return bool(common.any())
        samples, inside = self.model.samples, self.belongs @ common
        sides = [(samples[b].points, inside @ self.model.memberships[b]) for b in (batch, other)]
        return is_near(*sides)


def _joined(
    model: JointMixture, overlaps: np.ndarray, resolution: float, by_shares: bool
) -> np.ndarray:
    """Join the two sets of components that overlap most, as long as any overlap enough."""
    owners = model.owners
    sets = np.where(owners < 0, -1 - np.arange(len(owners)), owners)
    belongs = (sets[:, None] == np.unique(sets)).astype(float)
    while belongs.shape[1] > 1:
        between, counts = belongs.T @ overlaps @ belongs, model.counts @ belongs
        sizes = between.sum(1) + 1e-9
        score = np.triu(between / np.minimum.outer(sizes, sizes), 1)
        if by_shares:
            ratio, noise = np.subtract(*np.log(counts + 2)), (1 / (counts + 2)).sum(0)
            step = np.subtract.outer(ratio, ratio) ** 2 - _CHANCE * np.add.outer(noise, noise)
            score /= 1 + step.clip(min=0) / _UNEVEN**2
        # A set of a few points is no population: it joins the one that it overlaps most.
        few, labelled = counts.sum(0) < _LEAST_POINTS, (owners >= 0) @ belongs > 0
        score[np.logical_or.outer(few, few)] *= 1e30
        score[np.outer(labelled, labelled)] = 0
        i, j = np.unravel_index(score.argmax(), score.shape)
        if score[i, j] < _OVERLAP * resolution:
            break
        belongs[:, i] += belongs[:, j]
        belongs = np.delete(belongs, j, axis=1)
    return belongs[:, np.argsort(-model.counts.sum(0) @ belongs)]


def _neighbourhood_overlaps(model: JointMixture) -> np.ndarray:
    """A point's own memberships would not do: in many dimensions, EM fits them too sharply."""
    share = min(1, _GRAPH_ROWS / model.counts.sum())
    rows = [int(np.ceil(share * len(sample))) for sample in model.samples]
    points = np.vstack([model.moved(b)[:n, : model.samples[b].dim] for b, n in enumerate(rows)])
    members = np.hstack([each[:, :n] for each, n in zip(model.memberships, rows, strict=True)])
    points, around = (points - points.mean(0)).astype(np.float32), np.zeros_like(members)
    apart = squared_distances(points, points)
    np.fill_diagonal(apart, np.inf)
    for _ in range(_NEIGHBOURS):
        nearest = apart.argmin(1)
        apart[np.arange(len(apart)), nearest] = np.inf
        around += members[:, nearest]
    found = (members @ around.T + around @ members.T).astype(float) / (2 * _NEIGHBOURS * share)
    return found + 1e-3 * overlaps(model)


def leaves_populations_alike(populations: Populations, rng: np.random.Generator) -> bool:
    """Whether the global changes alone leave no difference between batches within populations.

    That is the simplest explanation, though a shifted cloud may also be two types in other shares.
    It is a chi-square test of the counts in k-means clusters.
    """
    model = populations.model
    gains, offsets = np.exp(model.moves.log_gain), model.moves.offset
    batches = [g * s.points + o for g, s, o in zip(gains, model.samples, offsets, strict=True)]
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


def have_counterparts(own: np.ndarray, others: np.ndarray) -> np.ndarray:
    """For the counts of some populations on two sides, which of them both sides have."""
    p, q = own / own.sum(), others / others.sum()
    ratio = np.minimum(p, q) / np.maximum(p, q)
    least = np.minimum(_LEAST_POINTS, 0.3 * min(own.sum(), others.sum()))
    enough = (np.minimum(own, others) >= least) & (ratio >= _LEAST_RATIO)
    return enough | ((ratio > 0.5) & (own > 0.5))


def is_near(*sides: tuple[np.ndarray, np.ndarray]) -> bool:
    """Whether two clouds of weighted points are near enough to be one that a batch effect moved."""
    means = [np.average(points, 0, weights) for points, weights in sides]
    centred = np.vstack(
        [(p - m) * w[:, None] ** 0.5 for (p, w), m in zip(sides, means, strict=True)]
    )
    count, dim = sum(weights.sum() for _, weights in sides), len(means[0])
    covariance = centred.T @ centred / count
    # Thin directions are uncertain, and a batch effect does not keep to the wide ones.
    covariance = (covariance + np.diag(np.diag(covariance) + 1e-9)) / 2
    gap = means[1] - means[0]
    squared = gap @ np.linalg.solve(covariance, gap)
    return bool(squared <= (2 * _LONGEST_LONE_MOVE) ** 2 * chdtri(dim, 0.001))
