"""Find the populations of two samples. docs/populations.md describes the method."""

from collections.abc import Sequence

import numpy as np

from otmap.interfaces.batch import Pair
from otmap.samples.labels import labels_of
from otmap.samples.populations.alignment import Alignment, align
from otmap.samples.populations.census import Census, Classifier
from otmap.samples.populations.gaps import find_populations
from otmap.samples.populations.joint import Joint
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
_LOOSE_OVERLAP = 0.65
#: Two populations that each one side lacks are one, if this much nearer than any other is.
_ORPHAN_NEARNESS, _ORPHAN_RATIO = 0.6, 0.25
#: So many families are not by chance this much nearer to their counterparts than to any other.
_MANY_FAMILIES, _INTERLOCKED = 5, 0.35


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
    aligned = sides[0], sides[1].moved(joint.matrix, joint.shift)
    few = [side[:_SHAPING] for side in seen]
    population, family = find_populations(sides, few, resolution, owners)
    population = _reunited(aligned, population, len(present), views.units)
    family = _reunited(aligned, family, 0, views.units)

    belongs = np.eye(population.max() + 1)[population]
    overlap, distance = _likeness(aligned, belongs)
    if overlap < _LOOSE_OVERLAP and not len(present):
        # Shapes that differ this much leave the shares on either side of a shallow gap unknown.
        belongs = np.eye(family.max() + 1)[family]
    classifiers = tuple(Classifier(*side, belongs) for side in zip(views.sides, sides, strict=True))
    memberships = tuple(c(p, k) for c, p, k in zip(classifiers, points, known, strict=True))
    return Census(
        classifiers,
        memberships,
        np.array([w @ m / w.sum() for w, m in zip(weights, memberships, strict=True)]),
        np.array([w.sum() ** 2 / (w @ w) for w in weights]),
        tuple(names[code] for code in present),
        np.arange(belongs.shape[1]) < len(present) * labelled,
        np.eye(family.max() + 1)[family[belongs.argmax(0)]],
        overlap,
        distance,
        _interlocked(aligned, np.eye(family.max() + 1)[family].T),
    )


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


def _reunited(
    sides: Sequence[Mixture], population: np.ndarray, labelled: int, units: np.ndarray
) -> np.ndarray:
    """Join the two halves of a population that has a large shift of its own."""
    members = np.eye(population.max() + 1)[population].T
    shares = [members @ side.shares for side in sides]
    centres = [side.whole(members * side.sizes)[0] * units for side in sides]
    apart = np.linalg.norm(centres[0][:, None] - centres[1], axis=2)
    lone = [own * _ORPHAN_RATIO > other for own, other in (shares, shares[::-1])]
    for i in np.flatnonzero(lone[0]):
        for j in np.flatnonzero(lone[1]):
            rest = np.setdiff1d(np.flatnonzero(shares[0] + shares[1] > 0.02), [i, j])
            others = np.concatenate([apart[i, rest], apart[rest, j]])
            near = len(rest) and apart[i, j] < _ORPHAN_NEARNESS * others.min()
            if near and max(i, j) >= labelled:
                population = np.where(population == max(i, j), min(i, j), population)
    return np.unique(population, return_inverse=True)[1]


def _likeness(sides: Sequence[Mixture], belongs: np.ndarray) -> tuple[float, float]:
    """How well the shared populations lie on each other, once the linear map is applied.

    The first figure is the overlap of their parts, and the second their Bhattacharyya distance.
    """
    shared = np.min([side.shares @ belongs for side in sides], axis=0) + 1e-12
    (start, spread), (end, other) = (side.whole(belongs.T * side.sizes) for side in sides)
    both, step = (spread + other) / 2, (end - start)[..., None]
    volumes = [np.linalg.slogdet(each)[1] for each in (both, spread, other)]
    distances = (step * np.linalg.solve(both, step)).sum((1, 2)) / 8
    distances += volumes[0] / 2 - (volumes[1] + volumes[2]) / 4
    overlap = np.minimum(sides[0].shares, sides[1].shares).sum() / shared.sum()
    return float(overlap), float(np.average(distances, weights=shared))


def _interlocked(sides: Sequence[Mixture], members: np.ndarray) -> bool:
    """Spikes of zeros give one population unlike shapes on the two sides, but not unlike places."""
    shares = np.array([members @ side.shares for side in sides])
    start, end = (side.whole(members * side.sizes)[0] for side in sides)
    apart = np.linalg.norm(start[:, None] - end, axis=2)
    others = (apart + np.diag([np.inf] * len(apart))).min(1)
    near = (np.diag(apart) < _INTERLOCKED * others) & (shares.min(0) > 0.005)
    return bool(near.sum() >= _MANY_FAMILIES and (shares @ near).max() >= 0.8)
