"""How the populations of one side lie on those of the other."""

from collections.abc import Sequence

import numpy as np

from otmap_plugins.balancers.mixture.gaussians import Gaussians
from otmap_plugins.balancers.mixture.joint import Joint

#: Two populations that each one side lacks are one, if this much nearer than any other is.
_ORPHAN_NEARNESS, _ORPHAN_RATIO = 0.6, 0.25
#: So many families are not by chance this much nearer to their counterparts than to any other.
_MANY, _INTERLOCKED = 5, 0.4
_LEAST_SHARE = 0.005


class Matching:
    """`sides` have the same components, each in its own coordinates. A grouping labels those."""

    def __init__(
        self, sides: Sequence[Gaussians], first: Joint, joint: Joint, units: np.ndarray
    ) -> None:
        self._target, self._first, self._units = sides[1], first, units
        self._aligned = sides[0], sides[1].moved(joint.matrix, joint.shift)

    def reunited(self, grouping: np.ndarray, labelled: int) -> np.ndarray:
        """Join the two halves of a population that has a large shift of its own."""
        shares, apart = self._distances(grouping)
        lone = [own * _ORPHAN_RATIO > other for own, other in (shares, shares[::-1])]
        for i in np.flatnonzero(lone[0]):
            for j in np.flatnonzero(lone[1]):
                rest = np.setdiff1d(np.flatnonzero(shares[0] + shares[1] > 0.02), [i, j])
                others = np.concatenate([apart[i, rest], apart[rest, j]])
                near = len(rest) and apart[i, j] < _ORPHAN_NEARNESS * others.min()
                if near and max(i, j) >= labelled:
                    grouping = np.where(grouping == max(i, j), min(i, j), grouping)
        return np.unique(grouping, return_inverse=True)[1]

    def interlocked(self, grouping: np.ndarray) -> bool:
        """Spikes of zeros give a population unlike shapes on the sides, but not unlike places."""
        shares, apart = self._distances(grouping)
        others = (apart + np.diag([np.inf] * len(apart))).min(1)
        near = (np.diag(apart) < _INTERLOCKED * others) & (shares.min(0) > _LEAST_SHARE)
        return bool(near.sum() >= _MANY and (shares @ near).max() >= 0.8)

    def likeness(self, belongs: np.ndarray) -> tuple[float, float]:
        """The overlap of the shared populations' components, and their Bhattacharyya distance."""
        sides = self._aligned
        shared = np.min([side.shares @ belongs for side in sides], axis=0) + 1e-12
        (start, spread), (end, other) = (side.whole(belongs.T * side.sizes) for side in sides)
        both, step = (spread + other) / 2, (end - start)[..., None]
        volumes = [np.linalg.slogdet(each)[1] for each in (both, spread, other)]
        distances = (step * np.linalg.solve(both, step)).sum((1, 2)) / 8
        distances += volumes[0] / 2 - (volumes[1] + volumes[2]) / 4
        overlap = np.minimum(sides[0].shares, sides[1].shares).sum() / shared.sum()
        return float(overlap), float(np.average(distances, weights=shared))

    def _distances(self, grouping: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each side's shares, and how far each of the source's centres is from the target's."""
        members = np.eye(grouping.max() + 1)[grouping].T
        shares = np.array([members @ side.shares for side in self._aligned])
        start, end = (side.whole(members * side.sizes)[0] for side in self._aligned)
        here, there = shares > _LEAST_SHARE
        if min(here.sum(), there.sum()) >= _MANY:
            # The joint map rests on the shared components, which may all be of one population.
            own = self._target.whole(members * self._target.sizes)[0]
            first = own @ self._first.matrix + self._first.shift
            ends = [end, *(self._lined_up(start[here], each, there) for each in (end, first))]
            end = min(ends, key=lambda each: self._apart(start[here], each[there]).min(1).mean())
        return shares, self._apart(start, end)

    def _apart(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        return np.linalg.norm((start[:, None] - end) * self._units, axis=2)

    def _lined_up(self, start: np.ndarray, end: np.ndarray, present: np.ndarray) -> np.ndarray:
        """With the gain and offset for each column that bring mutual neighbours together."""
        for _ in range(3):
            apart = self._apart(start, end[present])
            nearest = apart.argmin(1)
            mutual = apart.argmin(0)[nearest] == np.arange(len(start))
            if mutual.sum() < _MANY:
                break
            goals, own = start[mutual], end[present][nearest[mutual]]
            spans = own - own.mean(0)
            gain = ((goals * spans).sum(0) + 1) / (np.square(spans).sum(0) + 1)
            end = goals.mean(0) + (end - own.mean(0)) * gain
        return end
