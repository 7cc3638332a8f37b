"""Where the parts of the joint mixture start: anywhere, or within the labels that are known."""

from collections.abc import Sequence

import numpy as np

from otmap.samples.populations.mixture import Mixture, k_means, part_count, products

_PARTS, _UNLABELLED_PARTS = 32, 8


def seed_parts(
    points: np.ndarray, labels: np.ndarray, metric: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The memberships of both sides' aligned points, and each part's label or -1.

    An unlabelled point starts in the nearest labelled part, or, if far from all, in one of its own.
    """
    if labels.max() < 0:
        cells = k_means(points * metric, part_count(points, _PARTS), rng)
        return cells, np.full(cells.shape[1], -1)
    part = np.full(len(points), -1)
    owners: list[int] = []

    def divide(rows: np.ndarray, label: int, count: int) -> None:
        cells = k_means(points[rows] * metric, count, rng)
        part[rows] = len(owners) + cells.argmax(1)
        owners.extend([label] * cells.shape[1])

    for label in np.unique(labels[labels >= 0]):
        rows = np.flatnonzero(labels == label)
        fair = max(2, round(_PARTS * len(rows) / (labels >= 0).sum()))
        divide(rows, int(label), part_count(points[rows], fair, least=1))
    features = products(points)
    known = Mixture.of(features[labels >= 0], np.eye(len(owners))[part[labels >= 0]]).steadied()
    distances = features @ known.coefficients
    part = np.where(labels < 0, distances.argmin(1), part)
    nearest = distances.min(1)
    far = np.flatnonzero((labels < 0) & (nearest > np.quantile(nearest[labels >= 0], 0.995)))
    if len(far) > 10 + 0.015 * (labels < 0).sum():
        divide(far, -1, part_count(points[far], _UNLABELLED_PARTS, least=1))
    return np.eye(len(owners))[part], np.array(owners)


def barred_parts(labels: Sequence[np.ndarray], owners: np.ndarray) -> list[np.ndarray]:
    """For each side's points, the parts that their labels rule out."""
    return [(side[:, None] >= 0) & (side[:, None] != owners) for side in labels]
