"""The data that the checks of balancers and correctors run on."""

from collections.abc import Sequence

import numpy as np

CENTRES = np.array([[0.0, 0.0], [9.0, 0.0], [0.0, 9.0]])


def clusters(
    counts: Sequence[int], rng: np.random.Generator, shift: float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """So many points from each of up to three unit Gaussians, and each point's cluster."""
    kinds = rng.permutation(np.repeat(np.arange(len(counts)), counts))
    return CENTRES[kinds] + rng.normal(size=(len(kinds), 2)) + shift, kinds
