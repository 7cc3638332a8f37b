"""The balancer `mixture`: weight two samples to the same shares of their joint mixture."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.special import logsumexp

from otmap import Balance, Balancer, BalanceSettings, Mixture, Population, TwoSamples
from otmap.toolkit import single_threaded_kernels, weighted_order
from otmap_plugins.mixture.clusters import Clusters
from otmap_plugins.mixture.components import Components, likelihoods, memberships, monomials
from otmap_plugins.mixture.em import JointMixture, with_own_shares
from otmap_plugins.mixture.fitting import fit_mixture
from otmap_plugins.mixture.populations import (
    Populations,
    have_counterparts,
    leaves_populations_alike,
)
from otmap_plugins.mixture.sample import Sample
from otmap_plugins.mixture.view import View

_ROWS, _QUICK_ROWS, _MOST_COLUMNS, _CHUNK_ROWS = 8000, 2000, 30, 4096
#: Samples hold the same populations if a global change leaves no more of a local energy distance.
_ALIKE, _COMPARED_ROWS = 0.12, 1500
#: Mass is dropped only between peaks, and two normal distributions make two from so far apart.
_APART = 2


@dataclass(frozen=True)
class SharedPopulations:
    """The joint mixture of a source (side 0) and a target (side 1)."""

    #: Each side's coordinates, about its own centre, and where that lies in the model's.
    views: list[View]
    centres: np.ndarray
    #: The populations that dips alone set apart, and those whose shares are evened out.
    separated: Populations
    populations: Populations

    @property
    def model(self) -> JointMixture:
        return self.populations.model

    def components(self, side: int) -> Components:
        gains, offsets = self.model.changes(side)
        return self.model.components.before(gains, offsets + gains * self.centres[side])

    def memberships(
        self, side: int, points: np.ndarray, labels: np.ndarray | None = None
    ) -> np.ndarray:
        """Of shape (n, K), for any points of that side."""
        own, parts = self.components(side), []
        for start in range(0, len(points), _CHUNK_ROWS):
            rows = slice(start, start + _CHUNK_ROWS)
            terms = monomials(_seen(self.views[side], points[rows]))
            densities = own.log_densities(own.squared_distances(terms))
            if labels is not None:
                known = np.isin(labels[rows], self.model.owners) & (labels[rows] >= 0)
                densities[known & (labels[rows] != self.model.owners[:, None])] = -np.inf
            parts.append(memberships(likelihoods(densities), self.model.shares[side]).T)
        return np.vstack(parts)

    @cached_property
    def matched(self) -> np.ndarray:
        """For each population, whether both sides have it."""
        found = have_counterparts(*self.populations.counts)
        return found if found.any() else ~found

    @cached_property
    def correspond(self) -> bool:
        """Whether the samples look like the same populations, and not like two other shapes."""
        if self.model.owners.max() >= 0:
            return True
        moves = self.model.moves
        x, y = (
            np.exp(moves.log_gain[side]) * sample.points[:_COMPARED_ROWS] + moves.offset[side]
            for side, sample in enumerate(self.model.samples)
        )
        clusters = Clusters.of(x, y, np.random.default_rng(0))
        return clusters.are_common and clusters.mismatch(x, y) < _ALIKE


@dataclass(frozen=True)
class MixtureBalance(Balance):
    found: SharedPopulations = field(kw_only=True)
    #: For each side and component, the share of its mass that has a counterpart.
    shared: np.ndarray = field(kw_only=True)

    def mixture(self, side: int, points: np.ndarray) -> Mixture:
        found = self.found
        own, view = found.components(side), found.views[side]
        mixture = Mixture(
            centre=view.centre,
            basis=view.basis,
            means=own.means,
            precisions=own.precisions,
            log_peaks=np.log(found.model.shares[side] + 1e-30) + own.log_peaks,
            shared=self.shared[side],
            matched=found.populations.belongs @ found.matched,
            fringe=np.zeros(2),
        )
        some = points[np.random.default_rng(0).permutation(len(points))[:_CHUNK_ROWS]]
        rare, usual = np.quantile(logsumexp(mixture.log_densities(some), axis=1), [0.001, 0.5])
        return replace(mixture, fringe=rare - np.array([0.8, 1.3]) * (usual - rare + 1))


class MixtureBalancer(Balancer):
    """Fits the joint mixture to both samples, and weights each population to its smaller share."""

    @single_threaded_kernels()
    def balance(self, samples: TwoSamples, settings: BalanceSettings) -> MixtureBalance:
        found = find_populations(samples, settings)
        populations, matched = found.populations, found.matched
        members = [
            found.memberships(0, samples.source, samples.source_labels),
            found.memberships(1, samples.target, samples.target_labels),
        ]
        given = samples.source_weights, samples.target_weights
        shares = np.array([w @ each for w, each in zip(given, members, strict=True)]) + 1e-12
        sizes = np.array([1 / np.square(weights).sum() for weights in given])
        shares = shares @ populations.belongs
        shared = (_shared(shares, sizes) * matched) @ populations.belongs.T
        weights = []
        for each, own in zip(members, shared, strict=True):
            # A point of a lone population would otherwise keep a sliver of weight.
            weights.append(np.where(each @ (own > 0) > 0.05, each @ own, 0).clip(max=1))
        if (shared == 1).all() or min(map(np.count_nonzero, weights)) < 2:
            weights, shared = [np.ones(len(each)) for each in members], np.ones_like(shared)
        source, target = ((each @ populations.belongs).argmax(1) for each in members)
        table = zip(populations.labels, *shares, matched, strict=True)
        return MixtureBalance(
            weights[0],
            weights[1],
            (source, target) if len(matched) > 1 and found.correspond else None,
            [
                Population(samples.label_names[k] if k >= 0 else None, float(p), float(q), bool(m))
                for k, p, q, m in table
            ],
            found=found,
            shared=shared,
        )


def find_populations(samples: TwoSamples, settings: BalanceSettings) -> SharedPopulations:
    rng, drawn = np.random.default_rng(settings.seed), []
    most = int((_ROWS if settings.thorough else _QUICK_ROWS) / settings.conditions**0.5)
    for points, weights, labels in (
        (samples.source, samples.source_weights, samples.source_labels),
        (samples.target, samples.target_weights, samples.target_labels),
    ):
        rows = weighted_order(weights, rng, min(most, len(points)))
        drawn.append((points[rows], labels[rows]))
    view = View.of([points for points, _ in drawn], _MOST_COLUMNS, _MOST_COLUMNS)
    views = [replace(view, centre=np.median(points, 0)) for points, _ in drawn]
    centres = np.array([view(own.centre) for own in views])
    sides = [
        Sample(_seen(own, points) + centre, labels, points[:, :0])
        for own, centre, (points, labels) in zip(views, centres, drawn, strict=True)
    ]
    fit = fit_mixture(sides, settings.seed, _APART)
    separated = Populations.of(with_own_shares(fit.simple or fit.fine), settings.resolution)
    # In a single cloud, nothing shows that a change of shape is really one of shares.
    is_final = separated.belongs.shape[1] == 1 or leaves_populations_alike(separated, rng)
    finer = separated if is_final else separated.split_by_shares(settings.resolution)
    return SharedPopulations(views, centres, separated, finer)


def _seen(view: View, points: np.ndarray) -> np.ndarray:
    return view(points).clip(-Mixture.REACH, Mixture.REACH)


def _shared(shares: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """min(p, q) / p and min(p, q) / q, with differences shrunk as far as chance explains them."""
    pooled = sizes @ shares / sizes.sum()
    chi_square = (np.square(shares[0] - shares[1]) / pooled).sum() / (1 / sizes).sum()
    kept = max(0, 1 - (2 * len(pooled) / (chi_square + 1e-9)) ** 2)
    shares = pooled + kept * (shares - pooled)
    return shares.min(0) / shares
