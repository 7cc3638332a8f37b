"""The Schrödinger bridge: the entropic plan, learnt by maximum likelihood."""

import math
import warnings
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from otmap import Batch, Learner, Map, Objective, Pair, Recipe, Task
from otmap.errors import OtmapWarning, require
from otmap_plugins.maps.gaussian_mixture import GaussianMixturePlan
from otmap_plugins.objectives.bridge_start import start_at_gaussian_plan

#: The default epsilon, as a share of a column's mean variance in the wider sample.
_EPSILON_SHARE = 0.1


class Bridge(Objective):
    """The plan that minimises E |x - y|^2 / 2 + epsilon KL(plan, independent plan).

    `epsilon` is in the data's squared units. Between samples of equal spread, it is about the
    variance of a point's draws in each column. The default is a tenth of a column's mean variance.
    """

    uses_global_generator = uses_arch = supports_conditions = draws = False
    supports_inverse = True

    def __init__(self, epsilon: float | None = None, components: int = 128) -> None:
        require(epsilon is None or epsilon > 0, f"epsilon must be positive, not {epsilon}.")
        require(components >= 1, "components must be 1 or more.")
        self.epsilon, self.components = epsilon, components

    def recipe(self, task: Task) -> Recipe:
        return Recipe(
            arch=f"gaussian-mixture[components={self.components}]",
            steps=int(np.clip(10 * task.samples**0.5, 200, 3000)),
            batch_size=1024,
            learning_rate=0.02,
            early_stopping=True,
            averaging=0.1,
            # The noise along a path is the same in every direction, so no axis may be stretched.
            shrinkage=1,
        )

    def build(self, learner: Learner) -> None:
        if learner.task.inverse:
            learner.ensure_inverse()

    def initialize(self, learner: Learner, pairs: Sequence[Pair]) -> None:
        [pair] = pairs
        source_unit, target_unit = learner.units
        source = source_unit**2 * _variances(pair.x, pair.a)
        target = target_unit**2 * _variances(pair.y, pair.b)
        epsilon = self.epsilon or _EPSILON_SHARE * (float(max(source.mean(), target.mean())) or 1)
        # Halfway, a drawn path has a variance of epsilon / 4 in every column.
        if self.epsilon is None and epsilon / 4 > source.maximum(target).min():
            warnings.warn(
                "Some columns are so narrow that the bridge's default noise swamps them. Try "
                "--scale standard (scale='standard'), or choose an epsilon.",
                OtmapWarning,
                stacklevel=1,
            )
        epsilon /= source_unit * target_unit
        turned = Pair(pair.y, pair.x, pair.b, pair.a)
        for plan, side in zip(_plans(learner), (pair, turned), strict=False):
            start_at_gaussian_plan(plan, side, epsilon)

    def loss(self, learner: Learner, batch: Batch) -> Tensor:
        plans, sides = _plans(learner), (batch, batch.reversed())
        learner.log(plan_epsilon=plans[0].epsilon * math.prod(learner.units))
        terms = (plan.likelihood_terms(s.x, s.y) for plan, s in zip(plans, sides, strict=False))
        return torch.stack([source + target for source, target in terms]).sum(0).mean()

    def held_out_terms(self, network: Map, pair: Pair) -> tuple[Tensor, Tensor]:
        assert isinstance(network, GaussianMixturePlan)
        source, target = network.likelihood_terms(pair.x, pair.y)
        return network.epsilon * source, network.epsilon * target


def _plans(learner: Learner) -> list[GaussianMixturePlan]:
    """The forward plan, and then any inverse one."""
    return [
        each for each in (learner.map, learner.inverse) if isinstance(each, GaussianMixturePlan)
    ]


def _variances(points: Tensor, weights: Tensor) -> Tensor:
    return weights @ (points - weights @ points).square()
