"""A gain and a shift for each column that lay the target on the source, whatever their shares.

Means and spreads mislead when shares differ. So the target's points are fitted to the source's
mixture with the shares left free, from many starts, and a point may also be the target's own.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from otmap_plugins.balancers.mixture.gaps import join_components
from otmap_plugins.balancers.mixture.gaussians import Gaussians, normalised, products

_POINTS = 1000
#: Blurs of the mixture, in its components' own variances: for every start, then for the best few.
_FIRST_BLURS, _LATER_BLURS = (4, 4, 2, 2, 1, 1), (1, 1, 0.5, 0.5, 0.5, 0.3, 0.3, 0.3, 0.3, 0.3)
_FINALISTS = 3
_PAIRED_POPULATIONS = 4
_MOVE_PENALTY = 0.5


@dataclass(frozen=True)
class Alignment:
    """A target point y lies at `y * gain + shift` among the source's."""

    gain: np.ndarray
    shift: np.ndarray
    #: Of the source's components in the target, and last of the target's own points.
    shares: np.ndarray | None = None
    score: float = -np.inf


class _Fitter:
    def __init__(
        self,
        source: Gaussians,
        target: Gaussians,
        y: np.ndarray,
        still: Alignment,
        units: np.ndarray,
    ) -> None:
        self._source, self._still, self._units = source, still, units
        self._features = products(y)
        self._target = target
        self._blurred: dict[float, tuple[Gaussians, np.ndarray]] = {}

    def _at(self, blur: float) -> tuple[Gaussians, np.ndarray]:
        if blur not in self._blurred:
            source, target = (
                replace(side, covariances=side.covariances + blur * _haze(side))
                for side in (self._source, self._target)
            )
            own = normalised(target.log_densities(self._features))[1]
            self._blurred[blur] = source, own - (1 + source.dim / 4) / (1 + blur) ** 0.5
        return self._blurred[blur]

    def improve(self, fit: Alignment, blurs: tuple[float, ...], with_gain: bool) -> Alignment:
        for blur in blurs:
            source, own = self._at(blur)
            shares = np.append(source.shares, 0.2) if fit.shares is None else fit.shares
            seen = replace(source, sizes=np.ones_like(source.sizes))
            seen = seen.moved(np.diag(1 / fit.gain), -fit.shift / fit.gain)
            densities = seen.log_densities(self._features) + np.log(len(seen.sizes))
            memberships, total = normalised(np.column_stack([densities, own]) + np.log(shares))
            found = Gaussians.of(self._features, memberships[:, :-1])
            found = replace(found, covariances=found.covariances + blur * _haze(self._target))
            move = fit.shift - self._still.shift
            size = np.square(move * self._units).sum() / (np.diag(_haze(source)) @ self._units**2)
            penalty = _MOVE_PENALTY * (
                np.log1p(size) + 2 * np.square(np.log(fit.gain / self._still.gain)).mean()
            )
            fit = Alignment(
                *_likeliest(source, found, fit, with_gain),
                0.95 * memberships.mean(0) + 0.05 * np.append(source.shares, 0.2),
                float((total - own).mean() - penalty),
            )
        return fit


def _haze(mixture: Gaussians) -> np.ndarray:
    return np.diag(np.diag(mixture.typical_covariance))


def _likeliest(
    source: Gaussians, found: Gaussians, fit: Alignment, with_gain: bool
) -> tuple[np.ndarray, np.ndarray]:
    """A Newton step on the likelihood of the points that were found in each component."""
    weighted = found.sizes[:, None, None] * source.precisions
    misses = found.means * fit.gain + fit.shift - source.means
    pulls = (weighted @ misses[..., None])[..., 0]
    # One point's worth of staying put, for when nothing was found.
    by_shift = weighted.sum(0) + np.eye(source.dim)
    if not with_gain:
        return fit.gain, fit.shift - np.linalg.solve(by_shift, pulls.sum(0))
    total, spread = found.sizes.sum() + 1, (weighted * found.covariances).sum(0)
    slope = (pulls * found.means).sum(0) + spread @ fit.gain - (total - 1) / fit.gain
    across = (found.means[:, :, None] * weighted).sum(0)
    by_gain = spread + (found.means[:, :, None] * weighted * found.means[:, None, :]).sum(0)
    by_gain += np.diag(total / fit.gain**2)
    curvature = np.block([[by_gain, across], [across.T, by_shift]])
    step = np.linalg.solve(curvature, np.concatenate([slope, pulls.sum(0)]))
    step /= max(1, 2 * np.abs(step[: source.dim] / fit.gain).max())
    return fit.gain - step[: source.dim], fit.shift - step[source.dim :]


def _starts(source: Gaussians, target: Gaussians, still: Alignment) -> Iterator[Alignment]:
    yield still
    yield Alignment(still.gain, np.zeros(source.dim))
    yield Alignment(np.ones(source.dim), np.zeros(source.dim))
    widths = np.diag(source.typical_covariance) / np.diag(target.typical_covariance)
    gain = np.sqrt(widths)
    for own in _largest_populations(source):
        for other in _largest_populations(target):
            yield Alignment(gain, own - gain * other)


def _largest_populations(mixture: Gaussians) -> list[np.ndarray]:
    population = join_components(mixture)
    largest = np.argsort(-np.bincount(population, mixture.sizes))[:_PAIRED_POPULATIONS]
    return [mixture.whole(mixture.sizes * (population == each))[0] for each in largest]


def align(
    source: Gaussians, target: Gaussians, y: np.ndarray, still: Alignment, units: np.ndarray
) -> Alignment:
    """Each side is standardised, and `y` are the target's points in random order.

    `still` is the alignment that moves nothing, and `units` are the columns' sizes in the cost.
    """
    fitter = _Fitter(source, target, y[:_POINTS], still, units)
    tried = [
        fitter.improve(start, _FIRST_BLURS[:3], False) for start in _starts(source, target, still)
    ]
    tried = [fitter.improve(fit, _FIRST_BLURS[3:], True) for fit in tried]
    finalists = sorted(tried, key=lambda fit: -fit.score)[:_FINALISTS]
    finished = [fitter.improve(fit, _LATER_BLURS, True) for fit in finalists]
    return max(finished, key=lambda fit: fit.score)
