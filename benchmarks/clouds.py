"""Seeded pairs of point clouds, from the easy to the awkward."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.random import Generator

Pair = tuple[np.ndarray, np.ndarray]


def _disc(rng: Generator, n: int) -> np.ndarray:
    angle = rng.uniform(0, 2 * np.pi, n)
    return np.sqrt(rng.random((n, 1))) * np.column_stack([np.cos(angle), np.sin(angle)])


def _ellipses(rng: Generator, n: int) -> Pair:
    return _disc(rng, n) * [0.8, 0.4], _disc(rng, n) @ [[0.6, 0.2], [0.2, 0.8]]


def _gaussians(rng: Generator, n: int, dim: int) -> Pair:
    return rng.normal(size=(n, dim)), rng.normal(size=(n, dim))


def _anisotropic(rng: Generator, n: int, dim: int) -> Pair:
    x, y = _gaussians(rng, n, dim)
    return x @ rng.normal(size=(dim, dim)), y @ rng.normal(size=(dim, dim)) + 3


def _mixture(rng: Generator, n: int, dim: int, count: int) -> np.ndarray:
    labels = rng.choice(count, n, p=rng.dirichlet(np.full(count, 2.0)))
    return 10 * rng.normal(size=(count, dim))[labels] + rng.normal(size=(n, dim))


def _clusters(rng: Generator, n: int, dim: int) -> Pair:
    return _mixture(rng, n, dim, 3), _mixture(rng, n, dim, 10)


def _same_clusters(rng: Generator, n: int, dim: int) -> Pair:
    points = _mixture(rng, 2 * n, dim, 8)
    return points[:n], points[n:]


def _student(rng: Generator, n: int, degrees: int) -> Pair:
    return rng.standard_t(degrees, (n, 3)), rng.standard_t(degrees, (n, 3))


def _grid(rng: Generator, n: int, side: int) -> Pair:
    x, y = rng.integers(side, size=(2, n, 2)).astype(float)
    return x, y


def _pixels(rng: Generator, n: int, photographs: tuple[str, str]) -> Pair:
    from skimage import data

    x, y = (rng.choice(getattr(data, name)().reshape(-1, 3), n) / 255 for name in photographs)
    return x, y


def _half_zeros(rng: Generator, n: int) -> Pair:
    x, y = _gaussians(rng, n, 3)
    return x * (rng.random((n, 1)) < 0.5), y * (rng.random((n, 1)) < 0.7)


CLOUDS: dict[str, Callable[[Generator, int], Pair]] = {
    "discs": lambda rng, n: (_disc(rng, n), _disc(rng, n)),
    "ellipses": _ellipses,
    **{f"gaussians-{dim}": partial(_gaussians, dim=dim) for dim in (2, 8, 25, 64)},
    **{f"anisotropic-{dim}": partial(_anisotropic, dim=dim) for dim in (8, 64)},
    **{f"clusters-{dim}": partial(_clusters, dim=dim) for dim in (2, 8, 32)},
    **{f"same-clusters-{dim}": partial(_same_clusters, dim=dim) for dim in (2, 25)},
    "pixels-astronaut-coffee": partial(_pixels, photographs=("astronaut", "coffee")),
    "pixels-cat-rocket": partial(_pixels, photographs=("chelsea", "rocket")),
    **{f"student-{degrees}": partial(_student, degrees=degrees) for degrees in (1, 2, 3)},
    **{f"grid-{side}": partial(_grid, side=side) for side in (4, 40)},
    "half-zeros": _half_zeros,
}


def clouds(name: str, n: int, seed: int = 0) -> Pair:
    return CLOUDS[name](np.random.default_rng(seed), n)


def _sized(rng: Generator, n: int, m: int, dim: int) -> Pair:
    return rng.normal(size=(n, dim)), rng.normal(size=(m, dim))


def _weighted(rng: Generator, dim: int) -> tuple[np.ndarray, ...]:
    weights = rng.random((2, 3000))
    return *_gaussians(rng, 3000, dim), *(weights / weights.sum(1, keepdims=True))


def _photographs(rng: Generator) -> tuple[np.ndarray, ...]:
    from skimage import color, data, transform

    grid = np.indices((55, 55)).reshape(2, -1).T / 55
    images = [
        transform.resize(color.rgb2gray(each), (55, 55)) for each in (data.cat(), data.coffee())
    ]
    return grid, grid, *(image.ravel() / image.sum() for image in images)


#: Points, and maybe weights, that are no assignment.
UNEVEN: dict[str, Callable[[Generator], tuple[np.ndarray, ...]]] = {
    "3,000 x 2,999": partial(_sized, n=3000, m=2999, dim=2),
    "3,000 x 2,000": partial(_sized, n=3000, m=2000, dim=2),
    "3,000 x 2,000, 25-D": partial(_sized, n=3000, m=2000, dim=25),
    "random weights": partial(_weighted, dim=2),
    "random weights, 25-D": partial(_weighted, dim=25),
    "photographs as 55 x 55 weights": _photographs,
    "20,000 x 150": partial(_sized, n=20_000, m=150, dim=2),
}
