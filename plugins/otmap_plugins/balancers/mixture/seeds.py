"""Where the components of the joint mixture start: anywhere, or within the known labels."""

from collections.abc import Sequence

import numpy as np

from otmap_plugins.balancers.mixture.gaussians import Gaussians, component_count, k_means, products

_COMPONENTS, _UNLABELLED_COMPONENTS = 32, 8


def seed_components(
    points: np.ndarray, labels: np.ndarray, metric: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The memberships of both sides' aligned points, and each component's label or -1.

    An unlabelled point starts in the nearest labelled component, or if far from all, in a new one.
    """
    if labels.max() < 0:
        cells = k_means(points * metric, component_count(points, _COMPONENTS), rng)
        return cells, np.full(cells.shape[1], -1)
    component = np.full(len(points), -1)
    owners: list[int] = []

    def divide(rows: np.ndarray, label: int, count: int) -> None:
        cells = k_means(points[rows] * metric, count, rng)
        component[rows] = len(owners) + cells.argmax(1)
        owners.extend([label] * cells.shape[1])

    for label in np.unique(labels[labels >= 0]):
        rows = np.flatnonzero(labels == label)
        fair = max(2, round(_COMPONENTS * len(rows) / (labels >= 0).sum()))
        divide(rows, int(label), component_count(points[rows], fair, least=1))
    features = products(points)
    known = Gaussians.of(
        features[labels >= 0], np.eye(len(owners))[component[labels >= 0]]
    ).steadied()
    distances = features @ known.coefficients
    component = np.where(labels < 0, distances.argmin(1), component)
    nearest = distances.min(1)
    far = np.flatnonzero((labels < 0) & (nearest > np.quantile(nearest[labels >= 0], 0.995)))
    if len(far) > 10 + 0.015 * (labels < 0).sum():
        divide(far, -1, component_count(points[far], _UNLABELLED_COMPONENTS, least=1))
    return np.eye(len(owners))[component], np.array(owners)


def barred_components(labels: Sequence[np.ndarray], owners: np.ndarray) -> list[np.ndarray]:
    """For each side's points, the components that their labels rule out."""
    return [(side[:, None] >= 0) & (side[:, None] != owners) for side in labels]
