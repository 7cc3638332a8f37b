"""The scales and shifts that the model starts from, since EM finds only the nearest optimum.

Each batch is summarised by some centres, and shifted to where a kernel finds them most like the
others' (Tsin and Kanade, 2004). Dense places count less, so that shares hardly matter.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from otmap_plugins.mixture.kmeans import kmeans, nearest_centre, squared_distances
from otmap_plugins.mixture.sample import Sample

_ROWS, _CENTRES, _POOLED_CENTRES = 2000, 24, 120
_STARTS, _STEPS = 30, 8
#: Later batches follow an earlier one's wrong shift, so the whole search is made again.
_ATTEMPTS = 2
#: A centre's weight is divided by this power of the density around it.
_EVENING = 0.75
#: Batches whose clusters differ in width by this factor are also tried at one width.
_OTHER_UNITS = 1.4
#: The power with which a shift's prior falls off.
_RELUCTANCE = 0.3


@dataclass(frozen=True)
class _Sketch:
    centres: np.ndarray
    counts: np.ndarray
    #: The mean squared distances of the points to their centre, and to the mean of all.
    within: float
    total: float


def registered(
    samples: Sequence[Sample], rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """For each batch, a scale and then a shift.

    A batch with wider clusters may be in other units, or just be noisier. So both are tried.
    """
    attempts = []
    for _ in range(_ATTEMPTS):
        sketches = [_sketch(sample, rng) for sample in samples]
        shifts, fit = _shifts(samples, sketches, rng)
        length = np.square(shifts - shifts.mean(0)).sum(1).mean() / _width(sketches)
        attempts.append((np.log(fit + 1e-300) - _RELUCTANCE * np.log1p(length), shifts, fit))
    _, shifts, fit = max(attempts, key=lambda attempt: attempt[0])
    widths = np.array([np.log(each.within + 1e-9) / 2 for each in sketches])
    known = np.array([len(each.centres) == _CENTRES for each in sketches])
    scales = np.exp(known * (np.average(widths, weights=known + 1e-9) - widths))
    if scales.max() > _OTHER_UNITS * scales.min():
        samples = [
            replace(s, points=s.points * scale) for s, scale in zip(samples, scales, strict=True)
        ]
        centres = np.array([sample.points.mean(0) for sample in samples])
        samples = [replace(s, points=s.points - c) for s, c in zip(samples, centres, strict=True)]
        scaled_shifts, scaled_fit = _shifts(samples, [_sketch(s, rng) for s in samples], rng)
        if scaled_fit > fit:
            return scales, scaled_shifts - centres
    return np.ones(len(samples)), shifts


def _shifts(
    samples: Sequence[Sample], sketches: Sequence[_Sketch], rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """The shifts, and their mean correlation. Largest first, each batch joins those before it."""
    dim, sizes = samples[0].dim, [each.counts.sum() for each in sketches]
    width = _width(sketches)
    shifts, fits = np.zeros((len(samples), sketches[0].centres.shape[1])), {}
    order = np.argsort([-len(sample) for sample in samples], kind="stable").tolist()
    joining = [(b, order[:place]) for place, b in enumerate(order) if place]
    again = [(b, [c for c in order if c != b]) for b in order if len(order) > 2]
    for b, others in joining + again:
        centres = np.vstack([sketches[c].centres + shifts[c] for c in others])
        counts = np.concatenate([sketches[c].counts for c in others])
        kept = np.argsort(rng.exponential(size=len(counts)) / counts)[:_POOLED_CENTRES]
        centres, counts = centres[kept], counts[kept]
        by_labels = _between_labels(samples[b], [(samples[c], shifts[c, :dim]) for c in others])
        if by_labels is not None:
            shifts[b, :dim] = by_labels
        else:
            # The prior is about the others' mean position, so it does not matter which came first.
            home = np.average(shifts[others], 0, [sizes[c] for c in others])
            start = shifts[b] - home
            shifts[b] = home + _best_shift(
                sketches[b], centres - home, counts, start, width, dim, rng
            )
        fits[b] = _correlation(
            (sketches[b].centres + shifts[b], sketches[b].counts), (centres, counts), width
        )
    return shifts[:, :dim], np.average([*fits.values()], weights=[sizes[b] for b in fits])


def _width(sketches: Sequence[_Sketch]) -> float:
    widths = [0.5 * each.within + 0.15 * each.total for each in sketches]
    return float(np.average(widths, weights=[each.counts.sum() for each in sketches])) + 1e-9


def _correlation(
    own: tuple[np.ndarray, ...], others: tuple[np.ndarray, ...], width: float
) -> float:
    """Of two sets of centres with their counts, under the kernel: 1 if they are the same."""
    (x, a), (y, b) = (
        (centres, _evened(centres, counts, width)) for centres, counts in (own, others)
    )
    xy, xx, yy = (
        p @ np.exp(-squared_distances(u, v) / width) @ q
        for p, u, v, q in ((a, x, y, b), (a, x, x, a), (b, y, y, b))
    )
    return float(xy / np.sqrt(xx * yy))


def _sketch(sample: Sample, rng: np.random.Generator) -> _Sketch:
    points = sample.joint[:_ROWS]
    centres = kmeans(points, int(np.clip(len(points) // 8, 1, _CENTRES)), rng)
    owners = nearest_centre(points, centres)
    counts = np.bincount(owners, minlength=len(centres)) + 1e-9
    within = np.square(points - centres[owners]).sum(1).mean()
    return _Sketch(centres, counts, within, points.var(0).sum())


def _between_labels(own: Sample, others: Sequence[tuple[Sample, np.ndarray]]) -> np.ndarray | None:
    """The mean shift of the labels that both sides have, if there are any."""
    if own.labels.max() < 0:
        return None
    points = np.vstack([sample.points[:_ROWS] + shift for sample, shift in others])
    labels = np.concatenate([sample.labels[:_ROWS] for sample, _ in others])
    sides = [
        (own.points[own.labels == label], points[labels == label])
        for label in np.intersect1d(own.labels[own.labels >= 0], labels)
    ]
    if not sides:
        return None
    weights = [1 / (1 / len(x) + 1 / len(y)) for x, y in sides]
    return np.average([y.mean(0) - x.mean(0) for x, y in sides], 0, weights)


def _evened(centres: np.ndarray, counts: np.ndarray, width: float) -> np.ndarray:
    density = np.exp(-squared_distances(centres, centres) / width) @ counts
    weights = counts / density**_EVENING
    return weights / weights.sum()


def _best_shift(
    own: _Sketch,
    centres: np.ndarray,
    counts: np.ndarray,
    current: np.ndarray,
    width: float,
    dim: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Mean shift from many starts. Coordinates beyond `dim` are covariates, which stay."""
    a, b = _evened(own.centres, own.counts, width), _evened(centres, counts, width)
    gaps = (centres[None] - own.centres[:, None]).reshape(-1, centres.shape[1])
    weights, moves = np.outer(a, b).ravel(), np.arange(centres.shape[1]) < dim
    drawn = gaps[rng.choice(len(gaps), _STARTS, p=weights)]
    shifts = np.vstack([0 * current, current, weights @ gaps, drawn]) * moves
    gaps, weights, shifts = (each.astype(np.float32) for each in (gaps, weights, shifts))
    for _ in range(_STEPS):
        pull = weights * np.exp(-np.minimum(squared_distances(shifts, gaps) / width, 60))
        shifts = pull @ gaps / pull.sum(1)[:, None] * moves
    # Of two shifts that fit about as well, the shorter is the likelier.
    prior = -_RELUCTANCE * np.log1p(np.square(shifts).sum(1) / width)
    return shifts[(np.log(pull.sum(1)) + prior).argmax()]
