"""Tempered sequential Monte Carlo, for a posterior under a uniform prior on a box.

Accept-reject cannot reach these posteriors: beyond one compartment it keeps 1 draw in 1e14.
"""

from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq

from otmap.toolkit import weighted_order

Misfit = Callable[[np.ndarray], np.ndarray]

_PARTICLES = (1000, 6000)
#: Each rise in temperature keeps this share of the effective sample size.
_KEPT = 0.5
_MOVES_PER_DIMENSION = 3


def sample_posterior(
    misfit: Misfit, dim: int, top: float, n: int, rng: np.random.Generator
) -> np.ndarray:
    """`n` draws with density proportional to exp(-misfit) on the box from 0 to `top`."""
    points = rng.uniform(0, top, (int(np.clip(n, *_PARTICLES)), dim))
    values, power, moves = misfit(points), 0.0, _MOVES_PER_DIMENSION * dim + 4
    while power < 1:
        rise = _next_rise(values, 1 - power)
        power = 1.0 if rise == 1 - power else power + rise
        rows = weighted_order(np.exp(-rise * (values - values.min())), rng)
        points, values = _move(misfit, points[rows], values[rows], power, moves, rng)
    # More draws than particles come from further stretches of each particle's chain.
    draws = []
    for _ in range(-(-n // len(points))):
        points, values = _move(misfit, points, values, 1.0, 2 * moves, rng)
        draws.append(points)
    return rng.permutation(np.vstack(draws))[:n]


def _next_rise(values: np.ndarray, most: float) -> float:
    excess = values[np.isfinite(values)] - values.min()

    def surplus(rise: float) -> float:
        weights = np.exp(-rise * excess)
        return weights.sum() ** 2 / np.square(weights).sum() - _KEPT * len(weights)

    return most if surplus(most) >= 0 else brentq(surplus, 0, most)


def _move(
    misfit: Misfit,
    points: np.ndarray,
    values: np.ndarray,
    power: float,
    moves: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Metropolis steps in the logarithms, along differences of other particles.

    Those follow the posterior's shape. Steps of mixed length, some in a few coordinates only,
    let a particle travel both a narrow core and a long tail.
    """
    n, dim = points.shape
    guides = np.log(points)
    logs = guides.copy()
    for _ in range(moves):
        step = guides[rng.permutation(n)] - guides[rng.permutation(n)]
        moving = rng.random((n, dim)) < rng.choice([1.5 / dim, 1.0], (n, 1))
        moving[np.arange(n), rng.integers(dim, size=n)] = True
        length = rng.choice([0.3, 0.8, 1.6], (n, 1)) / np.sqrt(moving.sum(1, keepdims=True))
        step *= moving * length
        proposed = misfit(np.exp(logs + step))
        accepted = np.log(rng.random(n)) < power * (values - proposed) + step.sum(1)
        logs[accepted] += step[accepted]
        values = np.where(accepted, proposed, values)
    return np.exp(logs), values
