"""Join a mixture's components into populations: sets of components that a gap sets apart."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from otmap_plugins.balancers.mixture.gaussians import Gaussians, normalised, products

#: A gap is a pass at most this high, between two peaks that are scaled to 1.
GAP = 0.72
_DEEP_GAP = 0.2
#: Fewer points than this, on both sides together, are no population.
_LEAST_POINTS = 15
#: Above this height in the mixture's own curves a pass is none; below the next, it is a gap.
_SURELY_JOINED, _SURELY_APART = 0.85, 0.02
#: Places on the line from one population's mean, at 0, to the other's, at 1.
_PLACES = np.linspace(-1, 2, 61)
_STEP = _PLACES[1] - _PLACES[0]

#: One population's row of members and the rows of others in, the heights of the passes out.
_Passes = Callable[[np.ndarray, np.ndarray], np.ndarray]


def join_components(mixture: Gaussians) -> np.ndarray:
    """Each component's population, numbered from 0, by the mixture's own curves."""
    meters = [partial(_modelled_passes, mixture)]
    return _joined(np.eye(len(mixture.sizes)), 0, [mixture], meters, GAP).argmax(0)


def find_populations(
    sides: Sequence[Gaussians], points: Sequence[np.ndarray], resolution: float, labels: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each component's population and its family, given each sample's view of the components.

    Between two families, every sample that has both is all but empty. Components with one of the
    `labels` (-1 for none) start joined, and two labels stay apart.
    """
    groups = np.where(labels < 0, labels.max() + 1 + np.arange(len(labels)), labels)
    members = (np.unique(groups)[:, None] == groups).astype(float)
    known, gap = len(np.unique(labels[labels >= 0])), GAP ** (1 / resolution)
    curves = [partial(_modelled_passes, side) for side in sides]
    members = _joined(members, known, sides, curves, max(gap, _SURELY_JOINED))
    # Gaussian curves dip even where they only tile one blob, so the points have the last word.
    counts = [_Counts(side, own) for side, own in zip(sides, points, strict=True)]
    members = _joined(_without_strays(members, known, sides), known, sides, counts, gap)
    families = _joined(members.copy(), 0, sides, counts, _DEEP_GAP, everywhere=True)
    return members.argmax(0), families.argmax(0)


def _without_strays(members: np.ndarray, known: int, sides: Sequence[Gaussians]) -> np.ndarray:
    """A handful of outliers joins the nearest population."""
    sizes = [members @ side.sizes for side in sides]
    large = (sum(sizes) >= _LEAST_POINTS) | (np.arange(len(members)) < known)
    if not large.any():
        return members.sum(0, keepdims=True)
    for stray in np.flatnonzero(~large):
        side = sides[int(sizes[1][stray] > sizes[0][stray])]
        means, covariances = side.whole(members * side.sizes)
        steps = (means - means[stray])[large, :, None]
        distances = (steps * np.linalg.solve(covariances[large], steps)).sum((1, 2))
        members[np.flatnonzero(large)[distances.argmin()]] += members[stray]
    return members[large]


def _joined(
    members: np.ndarray,
    known: int,
    sides: Sequence[Gaussians],
    meters: Sequence[_Passes],
    gap: float,
    everywhere: bool = False,
) -> np.ndarray:
    """Join the two populations with the highest pass between them, until only gaps are left."""
    passes = np.zeros((len(members), len(members)))

    def measure(own: int, others: np.ndarray) -> None:
        if len(others := others[others >= known] if own < known else others):
            first, second = members[[own]], members[others]
            # A sample that has more of both populations has more influence.
            influence = [np.minimum(first @ side.sizes, second @ side.sizes) for side in sides]
            heights = [meter(first, second) for meter in meters]
            passes[own, others] = np.average(heights, axis=0, weights=influence)
            if everywhere:
                counted = np.array(influence) > np.clip(
                    0.1 * np.max(influence, 0), _LEAST_POINTS, None
                )
                passes[own, others] = np.maximum(passes[own, others], (counted * heights).max(0))

    for later in range(len(members)):
        measure(later, np.arange(later))
    while passes.max() > gap:
        kept, gone = sorted(divmod(int(passes.argmax()), len(passes)))
        members[kept] += members[gone]
        members[gone] = passes[[kept, gone]] = passes[:, [kept, gone]] = 0
        measure(kept, np.setdiff1d(np.flatnonzero(members.any(1)), [kept]))
    return members[members.any(1)]


def _lines(mixture: Gaussians, first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, ...]:
    """The slopes and offsets of the linear functions that best tell each two apart."""
    (start, spread), (end, other) = (
        mixture.whole(each * mixture.sizes) for each in (first, second)
    )
    line = np.linalg.solve(spread + other, (end - start)[..., None])[..., 0]
    line /= (line * (end - start)).sum(1, keepdims=True) + 1e-12
    return line, -(line * start).sum(1, keepdims=True)


def _lowest_between(near: np.ndarray, far: np.ndarray) -> np.ndarray:
    """Of two densities at `_PLACES`, a row a pair. Scaling both to 1 takes the shares out of it."""
    tops, places = (
        np.sort([near.argmax(1), far.argmax(1)], axis=0)[..., None],
        np.arange(len(_PLACES)),
    )
    total = sum(each / (each.max(1, keepdims=True) + 1e-300) for each in (near, far))
    return np.where((places >= tops[0]) & (places <= tops[1]), total, np.inf).min(1)


def _modelled_passes(mixture: Gaussians, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    line, offset = _lines(mixture, first, second)
    densities = []
    for members in (np.broadcast_to(first, second.shape), second):
        pair, component = members.nonzero()
        centres = (line[pair] * mixture.means[component]).sum(1, keepdims=True) + offset[pair]
        variances = (line[pair, None] @ mixture.covariances[component] @ line[pair, :, None])[
            :, 0
        ] + 1e-3
        curves = np.exp(-np.minimum((_PLACES - centres) ** 2 / variances / 2, 60))
        starts = np.searchsorted(pair, np.arange(len(members)))
        densities.append(
            np.add.reduceat(curves * mixture.sizes[component, None] / variances**0.5, starts)
        )
    return _lowest_between(*densities)


class _Counts:
    """Passes in the smoothed histograms of one sample's points."""

    def __init__(self, mixture: Gaussians, points: np.ndarray) -> None:
        self._mixture, self._points = mixture, points
        features = products(points)
        self._memberships = normalised(mixture.log_densities(features))[0].T.astype("f4", "C")
        # A line that was fitted to the points which it is tested on finds gaps in noise.
        self._odd = np.arange(len(points)) % 2 == 1
        self._halves = [
            Gaussians.of(features[half], self._memberships.T[half]).steadied()
            for half in (~self._odd, self._odd)
        ]

    def __call__(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        passes = _modelled_passes(self._mixture, first, second)
        unsure = np.flatnonzero(passes > _SURELY_APART)
        lines = [_lines(half, first, second[unsure]) for half in self._halves]
        own = self._memberships[first[0] > 0].sum(0)
        for number, pair in enumerate(unsure):
            weights = own, self._memberships[second[pair] > 0].sum(0)
            if min(each.sum() for each in weights) < 3:
                continue
            rows = np.flatnonzero(weights[0] + weights[1] > 0.01)
            points = self._points[rows]
            places = [points @ line[number] + offset[number] for line, offset in lines]
            along = np.where(self._odd[rows], *places)
            near, far = (_histogram(along, each[rows]) for each in weights)
            passes[pair] = _lowest_between(near[None], far[None])[0]
        return passes


def _histogram(along: np.ndarray, weights: np.ndarray) -> np.ndarray:
    size, mean = weights.sum(), np.average(along, weights=weights)
    width = max(np.sqrt(weights @ np.square(along - mean) / size) * size**-0.2, _STEP / 2)
    bins = np.rint((along - _PLACES[0]) / _STEP).clip(-1, len(_PLACES)).astype(int) + 1
    counts = np.bincount(bins, weights, len(_PLACES) + 2)[1:-1]
    return np.exp(-np.minimum(np.square((_PLACES[:, None] - _PLACES) / width) / 2, 60)) @ counts
