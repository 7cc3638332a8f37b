"""Compare two samples within k-means clusters of both, where their shares do not matter."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from otmap_plugins.mixture.kmeans import kmeans, nearest_centre, squared_distances
from otmap_plugins.mixture.populations import have_counterparts

_MOST_CLUSTERS, _POINTS_A_CLUSTER = 12, 40
#: Of each side of a cluster.
_MOST_POINTS = 150
_LEAST_MATCHED = 0.3


@dataclass(frozen=True)
class Clusters:
    #: The cluster of each point of the two samples.
    own: np.ndarray
    theirs: np.ndarray
    #: Each cluster's mean distance from its centre.
    radii: np.ndarray

    @classmethod
    def of(cls, x: np.ndarray, y: np.ndarray, rng: np.random.Generator) -> Self:
        pooled = np.vstack([x, y]) - y.mean(0)
        count = int(np.clip(len(pooled) // _POINTS_A_CLUSTER, 1, _MOST_CLUSTERS))
        centres = kmeans(pooled, count, rng)
        owners = nearest_centre(pooled, centres)
        distances = np.linalg.norm(pooled - centres[owners], axis=1)
        radii = np.bincount(owners, distances) / np.bincount(owners).clip(min=1)
        return cls(owners[: len(x)], owners[len(x) :], radii)

    def split_by(self, own: np.ndarray, theirs: np.ndarray) -> Self:
        """Each cluster's points of one label become a cluster."""
        count = max(own.max(), theirs.max()) + 2
        sides = self.own * count + own + 1, self.theirs * count + theirs + 1
        return type(self)(*sides, np.repeat(self.radii, count))

    @cached_property
    def counts(self) -> np.ndarray:
        sides = self.own, self.theirs
        return np.array([np.bincount(side, minlength=len(self.radii)) for side in sides])

    @cached_property
    def matched(self) -> np.ndarray:
        """The clusters that both samples have."""
        return have_counterparts(*(self.counts + 1e-9))

    @property
    def matched_shares(self) -> np.ndarray:
        """The share of each sample that lies in those."""
        return self.counts @ self.matched / self.counts.sum(1)

    @property
    def are_common(self) -> bool:
        """Whether much of one sample lies where the other has points too."""
        return bool(self.matched_shares.max() >= _LEAST_MATCHED)

    @cached_property
    def weights(self) -> np.ndarray:
        """Each cluster counts by the smaller of its two shares, if it can be compared at all."""
        shares = (self.counts / self.counts.sum(1, keepdims=True)).min(0)
        shares = shares * (self.counts.min(0) > 1)
        return shares / (shares.sum() or 1)

    @property
    def radius(self) -> float:
        return float(self.weights @ self.radii)

    def energy_distance(self, x: np.ndarray, y: np.ndarray) -> tuple[float, float]:
        """The mean within the clusters, and what it stays under 19 times in 20 by chance."""
        figures = np.zeros((len(self.radii), 2))
        for k in np.flatnonzero(self.weights):
            figures[k] = _energy(
                x[self.own == k][:_MOST_POINTS], y[self.theirs == k][:_MOST_POINTS]
            )
        return float(self.weights @ figures[:, 0]), 2 * float(
            self.weights**2 @ figures[:, 1]
        ) ** 0.5

    def mismatch(self, x: np.ndarray, y: np.ndarray) -> float:
        """The energy distance that chance cannot explain, over the radius."""
        distance, noise = self.energy_distance(x, y)
        return (distance - noise) / (self.radius or 1)

    def spread_ratio(self, x: np.ndarray, y: np.ndarray) -> float:
        """The spread of `x` within the clusters, over that of `y`."""
        spreads = np.zeros(2)
        for k in np.flatnonzero(self.weights):
            sides = x[self.own == k], y[self.theirs == k]
            spreads += [self.weights[k] * side.var(0, ddof=1).sum() ** 0.5 for side in sides]
        return float(spreads[0] / spreads[1]) if spreads[1] else 1.0


def _energy(x: np.ndarray, y: np.ndarray) -> tuple[float, float]:
    """The unbiased energy distance, and its variance if both are of one distribution."""
    n, m, pooled = len(x), len(y), np.vstack([x, y]) - y.mean(0)
    apart = np.sqrt(squared_distances(pooled, pooled))
    np.fill_diagonal(apart, 0)
    within = apart[:n, :n].sum() / (n * (n - 1)) + apart[n:, n:].sum() / (m * (m - 1))
    means = apart.sum(0) / (n + m - 1)
    centred = apart - means - means[:, None] + means.mean()
    np.fill_diagonal(centred, 0)
    return 2 * apart[:n, n:].mean() - within, 2 * (1 / n + 1 / m) ** 2 * np.square(centred).mean()
