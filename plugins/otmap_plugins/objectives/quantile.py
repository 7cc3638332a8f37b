"""Quantile mapping, as used for climate models and by CytoNorm."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from otmap import Estimator, Learner, Pair, Recipe, Task
from otmap.errors import require
from otmap.toolkit import is_spike, matching_knots, weighted_order
from otmap_plugins.maps.quantile import QuantileMap

_MOST_ROWS = 200_000


class Quantile(Estimator):
    """Each column goes to the target's value of the same rank, whatever the other columns hold.

    That is the optimal map when only the marginals differ. `knots` grows with the sample.
    """

    uses_global_generator = False
    supports_inverse = True

    def __init__(self, knots: int | None = None) -> None:
        require(knots is None or 8 <= knots <= 4096, f"knots must be from 8 to 4096, not {knots}.")
        self.knots = knots

    def recipe(self, task: Task) -> Recipe:
        knots = self.knots or int(np.clip(task.samples_per_pair**0.5, 12, 256))
        blend = bool(task.periodic)
        # Full shrinkage leaves a preconditioner that does not mix the columns.
        arch = f"quantile[knots={knots},tables={task.pairs}{',blend=true' * blend}]"
        return Recipe(arch=arch, steps=0, shrinkage=1.0, centre_on_spikes=blend or task.binned)

    def build(self, learner: Learner) -> None:
        learner.ensure_inverse()

    def initialize(self, learner: Learner, pairs: Sequence[Pair]) -> None:
        for table, pair in enumerate(pairs):
            x, y = _columns(pair.x, pair.a), _columns(pair.y, pair.b)
            for network, sides in ((learner.map, (x, y)), (learner.inverse, (y, x))):
                assert isinstance(network, QuantileMap)
                size = network.lines.shape[-1]
                lines = [matching_knots(*columns, size) for columns in zip(*sides, strict=True)]
                network.lines[table] = torch.from_numpy(np.array(lines, np.float32))
                if pair.condition is not None:
                    network.conditions[table] = pair.condition
        if learner.task.periodic and len(pairs) > 1:
            points = torch.cat([pair.x for pair in pairs]).cpu().numpy()
            spiked = [is_spike(values.round(6), 0) for values in points.T]
            for network in (learner.map, learner.inverse):
                assert isinstance(network, QuantileMap)
                network.choose_kernel(learner.task.periodic, spiked)


def _columns(points: Tensor, weights: Tensor) -> np.ndarray:
    rng, size = np.random.default_rng(0), min(len(points), _MOST_ROWS)
    return points.cpu().numpy()[weighted_order(weights.cpu().numpy(), rng, size)].T.astype(float)
