"""The populations of a pair of samples, their shares, and the weights that even those out."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import chdtri

from otmap_plugins.balancers.mixture.gaussians import Gaussians, normalised, products
from otmap_plugins.balancers.mixture.view import View

_CHUNK_ROWS = 8192
#: The chance of finding a difference in shares where there is none, which does little harm.
_FALSE_ALARMS = 0.1
#: Fewer points than this are no counterpart.
_LEAST_POINTS = 5
#: Nor, without labels, is less than this ratio of the shares: a neighbour's tail has as much.
_LEAST_RATIO = 0.04
#: Samples correspond if they share this much, or if one lies within the other to this extent...
_ENOUGH_SHARED, _COVERED = 0.25, 0.9
#: ...and the shared populations are this alike.
LEAST_OVERLAP, _FURTHEST = 0.48, 1.5
#: The overlap and distance of samples that differ by little more than an instrument's drift.
_ALIKE_OVERLAP, _ALIKE_DISTANCE = 0.9, 0.07
#: Over the root of a sample's size, what chance takes from the overlap.
_OVERLAP_NOISE = 3.4


@dataclass(frozen=True)
class Classifier:
    """Tells one side's populations apart."""

    view: View
    components: Gaussians
    #: A row a component and a column a population, with one 1 in each row.
    belongs: np.ndarray

    def component_memberships(self, points: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        for start in range(0, len(points), _CHUNK_ROWS):
            rows = slice(start, start + _CHUNK_ROWS)
            yield (
                rows,
                normalised(self.components.log_densities(products(self.view(points[rows]))))[0],
            )

    def __call__(self, points: np.ndarray, known: np.ndarray | None = None) -> np.ndarray:
        """Each point's memberships of the populations. `known` has its population, or -1."""
        memberships = np.empty((len(points), self.belongs.shape[1]), np.float32)
        for rows, components in self.component_memberships(points):
            memberships[rows] = components @ self.belongs
        if known is not None:
            memberships[known >= 0] = np.eye(self.belongs.shape[1])[known[known >= 0]]
        return memberships


@dataclass(frozen=True)
class PopulationModel:
    """Index 0 is the source, and 1 the target. Labelled populations come first."""

    classifiers: tuple[Classifier, ...]
    #: The points' memberships, as they were counted.
    memberships: tuple[np.ndarray, ...]
    #: A row a side and a column a population.
    shares: np.ndarray
    #: The number of equally weighted points that would be as informative as each side.
    sizes: np.ndarray
    #: The names of the labelled populations.
    names: tuple[str, ...]
    #: For each population, whether labels alone settle its share on both sides.
    certain: np.ndarray
    #: A row a population and a column a family: populations with no deep gap between them.
    families: np.ndarray
    #: How alike the shared populations are on the two sides, from 0 to 1, and how far apart.
    overlap: float
    distance: float
    #: Many families lie on their counterparts, whatever their shapes.
    interlocked: bool

    @cached_property
    def differ(self) -> bool:
        """Whether the shares differ by more than chance."""
        pooled = self.sizes @ self.shares / self.sizes.sum()
        excess = np.square(self.shares[0] - self.shares[1]) / (pooled + 1e-12)
        freedom = len(pooled) - 1
        return freedom > 0 and excess.sum() / (1 / self.sizes).sum() > chdtri(
            freedom, _FALSE_ALARMS
        )

    def surplus(self, other: np.ndarray | None = None, by_family: bool = False) -> float:
        """The source's share beyond the target's, or beyond `other`, that chance cannot explain."""
        shares = self.shares if other is None else np.array([self.shares[0], other])
        shares = shares @ self.families if by_family else shares
        noise = np.sqrt((1 / self.sizes) @ (shares * (1 - shares)).clip(min=0))
        return float((np.abs(shares[0] - shares[1]) - 2 * noise).clip(min=0).sum() / 2)

    @cached_property
    def has_counterpart(self) -> np.ndarray:
        if not self.weighs:
            return np.ones(self.shares.shape[1], bool)
        ratio = self.shares.min(0) / (self.shares.max(0) + 1e-12)
        enough = (self.shares * self.sizes[:, None]).min(0) >= _LEAST_POINTS
        return (enough | (ratio > 0.5)) & (self.certain | (ratio >= _LEAST_RATIO))

    @property
    def weighs(self) -> bool:
        """A weight leaves 1 only on evidence."""
        meet = self.shares.min(0).sum() * self.sizes.min() >= 2 * _LEAST_POINTS
        return bool(meet and (self.differ or self.certain.all()))

    @property
    def corresponds(self) -> bool:
        """Whether the samples look like the same populations, and not like two other shapes."""
        covered = (self.shares @ self.has_counterpart).max() * self.weighs
        enough = self.shares.min(0).sum() >= _ENOUGH_SHARED or covered >= _COVERED
        similar = self.overlap >= LEAST_OVERLAP and self.distance <= _FURTHEST
        return bool(enough and (similar or self.interlocked or self.names))

    @property
    def alike(self) -> bool:
        """Whether the shared populations have the same shapes on both sides."""
        least = min(_ALIKE_OVERLAP, 0.95 - _OVERLAP_NOISE / self.sizes.min() ** 0.5)
        return bool(self.overlap >= least and self.distance <= _ALIKE_DISTANCE)

    @property
    def shared_mass(self) -> float:
        return float(self.shares[0] @ self.shared(0))

    def shared(self, side: int) -> np.ndarray:
        """How much of each of a side's populations has a counterpart."""
        if not self.weighs:
            return np.ones(self.shares.shape[1])
        shared = self.shares.min(0) / np.maximum(self.shares[side], 1e-12)
        return np.where(self.has_counterpart | (shared < 1), shared, 0.0)

    def weights(self, side: int) -> np.ndarray:
        """Factors for a side's points that give both sides the same shares."""
        if not self.weighs:
            return np.ones(len(self.memberships[side]))
        factors = self.memberships[side] @ (self.shared(side) * self.has_counterpart)
        # A point of a lone population would otherwise keep a sliver of weight, and rarely be drawn.
        return np.where(self.memberships[side] @ self.has_counterpart > 0.05, factors, 0.0)
