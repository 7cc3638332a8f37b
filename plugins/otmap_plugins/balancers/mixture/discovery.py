"""Find the populations of two samples. docs/populations.md describes the method."""

import numpy as np

from otmap import TwoSamples
from otmap.toolkit import weighted_order
from otmap_plugins.balancers.mixture.alignment import Alignment, align
from otmap_plugins.balancers.mixture.gaps import find_populations
from otmap_plugins.balancers.mixture.gaussians import (
    Gaussians,
    component_count,
    fit_mixture,
    k_means,
    products,
)
from otmap_plugins.balancers.mixture.joint import Joint
from otmap_plugins.balancers.mixture.matching import Matching
from otmap_plugins.balancers.mixture.model import LEAST_OVERLAP, Classifier, PopulationModel
from otmap_plugins.balancers.mixture.seeds import barred_components, seed_components
from otmap_plugins.balancers.mixture.view import Views, choose_views

#: Points a side that the alignment sees, that shape the components, and that finish them.
_ALIGNING, _SHAPING, _FINISHING = 3000, 6000, 30_000
_TIED_STEPS, _FREE_STEPS, _FINISHING_STEPS = 8, 24, 5
_COMPONENTS_ALONE, _STEPS_ALONE = 14, 12
#: Mixtures whose mean is taken: one alone now and then lays a component across a gap.
REPEATS = 3
_POINTS_OF_EACH_LABEL = 20
#: From this surplus and overlap, this multiple of the resolution is tried.
_UNEVEN, _MAYBE_ALIKE, _FINER = 0.03, 0.75, 5.0


def fit_populations(
    samples: TwoSamples, seed: int = 0, resolution: float = 1.0, repeats: int = REPEATS
) -> PopulationModel:
    rng, names = np.random.default_rng([seed, 7]), samples.label_names
    points, weights = (
        (samples.source, samples.target),
        (samples.source_weights, samples.target_weights),
    )
    given = samples.source_labels, samples.target_labels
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
    sides = [Gaussians.mean_of([joint.sides[k] for joint, _ in fits]) for k in (0, 1)]
    owners = np.concatenate([owners for _, owners in fits])
    joint = fits[0][0]
    few = [side[:_SHAPING] for side in seen]
    matching = Matching(sides, start, joint, views.units)

    def counted(resolution: float) -> PopulationModel:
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
        return PopulationModel(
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

    model = counted(resolution)
    # Where whole populations differ in share, those beside a shallow gap are likely to as well.
    # But only between like shapes does such a gap lie at the same place on both sides.
    uneven = model.surplus() >= _UNEVEN and model.overlap >= _MAYBE_ALIKE
    if uneven and not labelled and repeats > 1 and (finer := counted(_FINER * resolution)).alike:
        return finer
    return model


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
        cells = k_means(
            side[:_ALIGNING] * _metric(views), component_count(side, _COMPONENTS_ALONE), rng
        )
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
    """A joint mixture, and each component's label."""
    x, y = (side[:_SHAPING] for side in seen)
    few, marks = ([side[:_SHAPING] for side in each] for each in (features, labels))
    pooled = np.vstack([x, y @ start.matrix + start.shift])
    cells, owners = seed_components(pooled, np.concatenate(marks), _metric(views), rng)
    barred = barred_components(marks, owners)
    joint = start.updated(few, np.split(cells, [len(x)]), 0.0)
    joint = joint.refined(few, _TIED_STEPS, 0.0, barred).refined(few, _FREE_STEPS, barred=barred)
    return joint.refined(
        features, _FINISHING_STEPS, barred=barred_components(labels, owners)
    ), owners
