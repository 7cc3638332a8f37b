"""How far a map is from being the optimal one, measured without the true map."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from otmap.interfaces.cost import DEFAULT_COST, Cost
from otmap.transport.coupling import couple

PointMap = Callable[[np.ndarray], np.ndarray]
_JACOBIAN_EVALUATIONS = 4096
_MOST_AXES = 128
#: SciPy pairs this many points with their own images quickly, and needs no compiling.
_FEW_POINTS = 1000


@dataclass(frozen=True)
class Gap:
    """The DPOT paper's optimality gap, in three terms that sum to `total`.

    `epsilon1` is the distance left to the target, `epsilon2` the map's excess cost for its own
    output, and `epsilon3` the detour of that output. `floor` is the total that the true map
    would show: two finite samples of the target are a positive distance apart.
    """

    epsilon1: float
    epsilon2: float
    epsilon3: float
    floor: float

    @property
    def total(self) -> float:
        return self.epsilon1 + self.epsilon2 + self.epsilon3


def w2(x: np.ndarray, y: np.ndarray) -> float:
    """The root of the optimal cost under |x - y|^2 / 2, as the paper defines it."""
    return float(np.sqrt(max(couple(x, y).cost, 0)))


def moving_cost(x: np.ndarray, mapped: np.ndarray) -> float:
    return float(np.square(mapped - x).sum(1).mean() / 2)


class GapMeter:
    """Measures the gap of any map on fixed samples. `y_again` is a second sample of the target."""

    def __init__(self, x: np.ndarray, y: np.ndarray, y_again: np.ndarray, lam: float = 0.3) -> None:
        self.x, self._y, self._lam = x, y, lam
        self._direct = w2(x, y)
        self._floor = w2(y_again, y) + lam * (w2(x, y_again) - self._direct)

    def __call__(self, mapped: np.ndarray) -> Gap:
        lam, remaining, covered = self._lam, w2(mapped, self._y), w2(self.x, mapped)
        return Gap(
            (1 - lam) * remaining,
            lam * max(moving_cost(self.x, mapped) ** 0.5 - covered, 0),
            lam * (covered + remaining - self._direct),
            self._floor,
        )


def monge_gap(x: np.ndarray, mapped: np.ndarray, cost: Cost = DEFAULT_COST) -> float:
    """`mean |x - mapped|^2 / 2`, less the least cost of any pairing of `x` with its images.

    Both are first centred and scaled to a mean square norm of 1. The gap is 0 for an optimal map
    on any sample, and about 1 at most for a random pairing. Under another `cost`, it is the share
    of a random pairing's excess that the map has.

    Examples:
        >>> import numpy as np, otmap.toolkit
        >>> round(otmap.toolkit.monge_gap(np.eye(3), 2 * np.eye(3)), 6)
        0.0
    """
    if not cost.quadratic:
        costs = cost.matrix(x, mapped)
        least = couple(cost=costs).cost
        return max(costs.diagonal().mean() - least, 0.0) / (costs.mean() - least or 1.0)
    x, mapped = x - x.mean(0), mapped - mapped.mean(0)
    if not (x.any() and mapped.any()):
        return 0.0
    x, mapped = (points / np.sqrt(np.square(points).sum(1).mean()) for points in (x, mapped))
    if len(x) <= _FEW_POINTS:
        least = moving_cost(x, mapped[linear_sum_assignment(cdist(x, mapped, "sqeuclidean"))[1]])
    else:
        least = couple(x, mapped).cost
    return max(moving_cost(x, mapped) - least, 0.0)


def twist(function: PointMap, x: np.ndarray) -> float:
    """The share of the mean Jacobian of `function` on the points `x` that rotates or reflects.

    It is `|J - P|^2 / |J|^2`, weighted by the columns' spreads, where P is the positive
    semidefinite matrix nearest to the Jacobian J. In many dimensions it finds rotations that a
    sample's Monge gap misses.

    Examples:
        >>> import numpy as np, otmap.toolkit
        >>> round(otmap.toolkit.twist(lambda x: -x, np.eye(2)), 6)
        1.0
    """
    dim = x.shape[1]
    spread = x.std(0)
    moving = np.flatnonzero(spread > 1e-3 * spread.max())
    if not len(moving):
        return 0.0
    # Any block of an optimal map's Jacobian is like the whole, so wide data takes one.
    moving = np.sort(
        np.random.default_rng(0).permutation(moving)[: _MOST_AXES if dim <= _MOST_AXES else 32]
    )
    x = x[: max(16, _JACOBIAN_EVALUATIONS // (2 * dim))]
    steps = np.zeros((len(moving), 1, dim))
    steps[np.arange(len(moving)), 0, moving] = 0.2 * spread[moving]
    ahead, behind = (
        function((x + sign * steps).reshape(-1, dim)).reshape(len(moving), -1, dim).mean(1)
        for sign in (1, -1)
    )
    jacobian = (ahead - behind)[:, moving].T / (0.4 * spread[moving])
    values, vectors = np.linalg.eigh((jacobian + jacobian.T) / 2)
    optimal = (vectors * values.clip(min=0)) @ vectors.T
    # An entry counts by how far it moves points along the narrower of its two axes.
    reach = np.minimum.outer(spread[moving], spread[moving])
    size = np.square(jacobian * spread[moving]).sum()
    return float(np.square((jacobian - optimal) * reach).sum() / size) if size else 0.0
