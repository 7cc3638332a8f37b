"""Find the populations of two samples. docs/populations.md describes the method."""

from collections.abc import Sequence

import numpy as np

from otmap.interfaces.batch import Pair
from otmap.samples.labels import labels_of
from otmap.samples.populations.alignment import Alignment, align
from otmap.samples.populations.census import LEAST_OVERLAP, Census, Classifier
from otmap.samples.populations.gaps import find_populations
from otmap.samples.populations.joint import Joint
from otmap.samples.populations.matching import Matching
from otmap.samples.populations.mixture import Mixture, fit_mixture, k_means, part_count, products
from otmap.samples.populations.seeds import barred_parts, seed_parts
from otmap.samples.populations.view import Views, choose_views
from otmap.samples.resampling import weighted_order

#: Points a side that the alignment sees, that shape the parts, and that finish them.
_ALIGNING, _SHAPING, _FINISHING = 3000, 6000, 30_000
_TIED_STEPS, _FREE_STEPS, _FINISHING_STEPS = 8, 24, 5
_PARTS_ALONE, _STEPS_ALONE = 14, 12
#: Mixtures whose mean is taken: one alone now and then lays a part across a gap.
REPEATS = 3
_POINTS_OF_EACH_LABEL = 20
#: From this surplus and overlap, this multiple of the resolution is tried.
_UNEVEN, _MAYBE_ALIKE, _FINER = 0.03, 0.75, 5.0


def take_census(
    pair: Pair,
    names: Sequence[str] = (),
    seed: int = 0,
    resolution: float = 1.0,
    repeats: int = REPEATS,
) -> Census:
    """`names` are those of the pair's labels, which are ignored without them."""
    rng = np.random.default_rng([seed, 7])
    points, weights = (pair.x.numpy(), pair.y.numpy()), (pair.a.numpy(), pair.b.numpy())
    given = labels_of(pair) if names else [np.full(len(side), -1) for side in points]
    present = np.unique(np.concatenate(given))
    present = present[present >= 0]
    known = [np.where(side < 0, -1, np.searchsorted(present, side)) for side in given]
    rows = [_drawn(*side, rng) for side in zip(weights, known, strict=True)]
    views = choose_views([side[some[:_SHAPING]] for side, some in zip(points, rows, strict=True)])
    seen = [view(side[some]) for view, side, some in zip(views.sides, points, rows, strict=True)]
    labels = [side[some] for side, some in zip(known, rows, strict=True)]

    features = [products(side) for side in seen]
    start = _start(seen, features, labels, views, rng)
    labelled = all(side.min() >= 0 for side in known)
    fits = [
        _fit(start, seen, features, labels, views, rng) for _ in range(1 if labelled else repeats)
    ]
    sides = [Mixture.mean_of([joint.sides[k] for joint, _ in fits]) for k in (0, 1)]
    owners = np.concatenate([owners for _, owners in fits])
    joint = fits[0][0]
    few = [side[:_SHAPING] for side in seen]
    matching = Matching(sides, start, joint, views.units)

    def counted(resolution: float) -> Census:
        population, family = find_populations(sides, few, resolution, owners)
        population = matching.reunited(population, len(present))
        family = matching.reunited(family, 0)
        belongs = np.eye(population.max() + 1)[population]
        overlap, distance = matching.likeness(belongs)
        if overlap < LEAST_OVERLAP and not len(present):
            # Shapes that differ this much leave the shares beside a shallow gap unknown.
            belongs = np.eye(family.max() + 1)[family]
        classifiers = tuple(Classifier(*s, belongs) for s in zip(views.sides, sides, strict=True))
        members = tuple(c(p, k) for c, p, k in zip(classifiers, points, known, strict=True))
        return Census(
            classifiers,
            members,
            np.array([w @ m / w.sum() for w, m in zip(weights, members, strict=True)]),
            np.array([w.sum() ** 2 / (w @ w) for w in weights]),
            tuple(names[code] for code in present),
            np.arange(belongs.shape[1]) < len(present) * labelled,
            np.eye(family.max() + 1)[family[belongs.argmax(0)]],
            overlap,
            distance,
            matching.interlocked(family),
        )

    census = counted(resolution)
    # Where whole populations differ in share, those beside a shallow gap are likely to as well.
    # But only between like shapes does such a gap lie at the same place on both sides.
    uneven = census.surplus() >= _UNEVEN and census.overlap >= _MAYBE_ALIKE
    if uneven and not labelled and repeats > 1 and (finer := counted(_FINER * resolution)).alike:
        return finer
    return census


def _drawn(weights: np.ndarray, labels: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Rows of equal weight in random order, of which the first hold some of every label."""
    rows = weighted_order(weights, rng, min(len(weights), _FINISHING))
    rare = np.setdiff1d(labels, [-1, *labels[rows[:_ALIGNING]]])
    extra = [np.flatnonzero(labels == label)[:_POINTS_OF_EACH_LABEL] for label in rare]
    return np.concatenate([*extra, rows])


def _metric(views: Views) -> np.ndarray:
    """Halfway between the cost's own scales, which may be arbitrary, and none at all."""
    return np.sqrt(views.units / views.units.max())


def _start(
    seen: list[np.ndarray],
    features: list[np.ndarray],
    labels: list[np.ndarray],
    views: Views,
    rng: np.random.Generator,
) -> Joint:
    common = np.intersect1d(labels[0], labels[1])
    if len(common := common[common >= 0]):
        memberships = [(side[:, None] == common).astype(float) for side in labels]
        return Joint(np.diag(views.gain), views.shift).updated(features, memberships, 0.0)
    alone = []
    for side, own in zip(seen, features, strict=True):
        cells = k_means(side[:_ALIGNING] * _metric(views), part_count(side, _PARTS_ALONE), rng)
        alone.append(fit_mixture(own[:_ALIGNING], cells, _STEPS_ALONE))
    found = align(alone[0], alone[1], seen[1], Alignment(views.gain, views.shift), views.units)
    return Joint(np.diag(found.gain), found.shift)


def _fit(
    start: Joint,
    seen: list[np.ndarray],
    features: list[np.ndarray],
    labels: list[np.ndarray],
    views: Views,
    rng: np.random.Generator,
) -> tuple[Joint, np.ndarray]:
    """A joint mixture, and each part's label."""
    x, y = (side[:_SHAPING] for side in seen)
    few, marks = ([side[:_SHAPING] for side in each] for each in (features, labels))
    pooled = np.vstack([x, y @ start.matrix + start.shift])
    cells, owners = seed_parts(pooled, np.concatenate(marks), _metric(views), rng)
    barred = barred_parts(marks, owners)
    joint = start.updated(few, np.split(cells, [len(x)]), 0.0)
    joint = joint.refined(few, _TIED_STEPS, 0.0, barred).refined(few, _FREE_STEPS, barred=barred)
    return joint.refined(features, _FINISHING_STEPS, barred=barred_parts(labels, owners)), owners
