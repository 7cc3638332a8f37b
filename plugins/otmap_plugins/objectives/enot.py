"""Expectile-regularised neural optimal transport (Buzun, Bobrin and Dylov, 2024)."""

import torch
from torch import Tensor

from otmap import Batch, Learner, Map, Objective, Recipe, Task
from otmap.errors import require
from otmap_plugins.objectives.dual import dual_recipe, potential_and_image


class ENOT(Objective):
    """The dual problem with no inner search: two potentials, each guessing for the other.

    The gradient S of one ascends S(y).y - f(S(y)), which stands in for the conjugate of the other,
    f, while f descends the dual value. To keep the two honest, that conjugate is regressed on a
    high `expectile` of x.y - f(x) over the batch's pairs, with this `weight`.
    """

    uses_global_generator = False
    needs = "potential"
    supports_inverse = True
    draws = False

    def __init__(self, expectile: float = 0.99, weight: float = 1.0) -> None:
        require(0.5 <= expectile < 1, f"expectile must be from 0.5 to below 1, not {expectile}.")
        require(weight >= 0, f"weight cannot be negative, as {weight} is.")
        self.expectile, self.weight = expectile, weight

    def recipe(self, task: Task) -> Recipe:
        recipe = dual_recipe(task)
        return recipe.override(learning_rate=recipe.learning_rate / 2)

    def build(self, learner: Learner) -> None:
        learner.ensure_inverse()

    def loss(self, learner: Learner, batch: Batch) -> Tensor:
        # One direction alone is unstable: the potential outruns its guesser.
        forward, backward = learner.map, learner.ensure_inverse()
        there = self._one_way(forward, backward, batch.x, batch.y, batch.condition)
        return there + self._one_way(backward, forward, batch.y, batch.x, batch.condition)

    def _one_way(
        self, network: Map, guesser: Map, x: Tensor, y: Tensor, condition: Tensor | None
    ) -> Tensor:
        guess = guesser(y, condition)
        fixed = guess.detach()
        at_source = network.potential(x, condition)
        at_guess, image = potential_and_image(network, fixed, condition, differentiable=False)
        conjugate = (fixed * y).sum(1) - at_guess
        excess = (x * y).sum(1) - at_source - conjugate
        tilt = torch.where(excess > 0, self.expectile, 1 - self.expectile)
        penalty = (tilt * excess * excess).mean() / x.shape[1]
        # Its value is 0, and its gradient moves S up the slope of S(y).y - f(S(y)).
        ascent = ((guess - fixed) * (image - y)).sum(1).mean()
        return (at_source + conjugate).mean() + self.weight * penalty + ascent
