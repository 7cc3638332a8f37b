"""The entropic map: Sinkhorn's potentials, extended to new points."""

from collections.abc import Sequence

import torch
from torch import Tensor

from otmap import Estimator, Learner, Pair, Recipe, Task
from otmap.errors import require
from otmap.toolkit import generator
from otmap_plugins.maps.entropic import EntropicMap
from otmap_plugins.solvers.entropy import half_squared_distances, sinkhorn

_TOLERANCE, _ITERATIONS = 1e-3, 300
_MOST_POINTS = 16_384


class Entropic(Estimator):
    """T(x) is the mean target of x under the entropic plan of up to `points` points a side.

    `epsilon` is relative to the mean variance of a coordinate. By default it follows the spacing
    of the points. The map blurs, and so shrinks the target, by about that much.
    """

    uses_global_generator = False
    supports_conditions = False
    supports_inverse = True

    def __init__(self, epsilon: float | None = None, points: int = 4096) -> None:
        require(epsilon is None or epsilon > 0, f"epsilon must be positive, not {epsilon}.")
        require(2 <= points <= _MOST_POINTS, f"points must be from 2 to {_MOST_POINTS}.")
        self.epsilon, self.points = epsilon, points

    def recipe(self, task: Task) -> Recipe:
        return Recipe(arch=f"entropic[points={min(self.points, task.samples)}]", steps=0)

    def build(self, learner: Learner) -> None:
        learner.ensure_inverse()

    def initialize(self, learner: Learner, pairs: Sequence[Pair]) -> None:
        forward, backward = learner.map, learner.inverse
        assert isinstance(forward, EntropicMap) and isinstance(backward, EntropicMap)
        size, dim = forward.targets.shape
        x, a = _thinned(pairs[0].x, pairs[0].a, size)
        y, b = _thinned(pairs[0].y, pairs[0].b, size)
        epsilon = self.epsilon or 1.5 * size ** (-2 / (dim + 3))
        source_prices, target_prices = _potentials(x, y, a, b, epsilon)
        sides = (forward, y, target_prices, b), (backward, x, source_prices, a)
        for network, points, prices, weights in sides:
            network.targets.copy_(points)
            network.prices.copy_(prices - epsilon * weights.log())
            network.epsilon.fill_(epsilon)


def _thinned(points: Tensor, weights: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """Exactly `size` weighted points; too few are repeated, and share their weight."""
    count = len(points)
    places = torch.arange(size, device=points.device)
    rows = torch.randperm(count, generator=generator()).to(points.device)[places % count]
    copies = (size - 1 - places % count) // count + 1
    kept = (weights[rows] / copies).clamp(min=1e-30)
    return points[rows], kept / kept.sum()


def _potentials(
    x: Tensor, y: Tensor, a: Tensor, b: Tensor, epsilon: float
) -> tuple[Tensor, Tensor]:
    """f and g such that a_i b_j exp((x_i.y_j - f_i - g_j) / epsilon) has marginals a and b."""
    f, g = sinkhorn(half_squared_distances(x, y), a, b, epsilon, _TOLERANCE, _ITERATIONS)
    return x.square().sum(1) / 2 - f, y.square().sum(1) / 2 - g
