"""DPOT (Li, Wang and Wang): a distance to the target, plus a little of the cost of moving."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn

from otmap import Batch, Learner, Pair, Recipe, Task
from otmap.errors import require
from otmap_plugins.objectives.matching import matching_couplings, matching_loss, matching_recipe
from otmap_plugins.objectives.pretraining import pretrain_identity
from otmap_plugins.objectives.recipes import paper_recipe
from otmap_plugins.objectives.remaining import Remaining
from otmap_plugins.objectives.two_way import TwoWayObjective, directions_of

PAPER_LAMBDA = 0.3
# Training starts on the batch's own W2, whose pull keeps a young map from folding. The share of
# its floor that still counts falls to this.
_FLOOR_LEFT = 0.015
# In many dimensions plans are too blurred to see fine errors, which would grow from their noise.
_WEIGHT_DECAY, _BLURRING_DIMENSIONS = 0.7, (3, 16)
# Keeps the slope of a square root finite at 0, where an untrained map's cost of moving is.
_TINY = 1e-8


class DPOT(TwoWayObjective):
    """Minimises lam sqrt(E |T(x) - x|^2 / 2) + W2(T(x), y), for `lam` from 0 to 1.

    W2 comes from the plan of a batch of `batch_size` points, held for `n_gamma` steps; a step
    averages `n_kappa` batches. `debias` removes the pull toward the centre that a plan between
    finite samples has, at the price of a second plan. It also takes the floor out of W2, so that
    the result does not depend on `lam`. None leaves an option to the recipe.
    """

    uses_global_generator = False
    supports_costs = True
    presets = ("default", "paper")

    def __init__(
        self,
        lam: float | None = None,
        n_gamma: int | None = None,
        batch_size: int | None = None,
        n_kappa: int | None = None,
        debias: bool | None = None,
    ) -> None:
        require(0 <= (lam or 0) <= 1, f"lam must be from 0 to 1, not {lam}.")
        self.lam, self.debias = lam, debias
        self.settings = {
            "refresh_every": n_gamma,
            "batch_size": batch_size,
            "batches_per_step": n_kappa,
        }
        Recipe().override(**self.settings)

    def recipe(self, task: Task) -> Recipe:
        if task.preset == "paper":
            return paper_recipe(task).override(**self.settings)
        blur = float(np.interp(task.dim, _BLURRING_DIMENSIONS, (0, 1)))
        decay = _WEIGHT_DECAY * blur**2 * self._debiases(task)
        return matching_recipe(task).override(weight_decay=decay, **self.settings)

    def initialize(self, learner: Learner, pairs: Sequence[Pair]) -> None:
        if learner.task.preset == "paper" and learner.map.convex:
            pretrain_identity(learner, pairs)
        if self._debiases(learner.task):
            turned = [replace(pair, x=pair.y) for pair in pairs]
            sides = [pairs] if learner.inverse is None else [pairs, turned]
            learner.remaining = nn.ModuleList(Remaining(side, learner.task.cost) for side in sides)

    def observe(self, learner: Learner, batches: Sequence[Batch]) -> None:
        for batch in batches:
            sides = (side for _, side in directions_of(learner, batch))
            for remaining, side in zip(_estimates(learner), sides, strict=False):
                remaining.observe(side)

    def one_way_couplings(
        self, learner: Learner, mapped: Tensor, batch: Batch
    ) -> list[tuple[Tensor, Tensor]]:
        embed = learner.task.cost.embed
        return matching_couplings(embed(mapped), embed(batch.y), self._debiases(learner.task))

    def one_way_loss(self, learner: Learner, mapped: Tensor, batch: Batch) -> Tensor:
        cost, lam = learner.task.cost, PAPER_LAMBDA if self.lam is None else self.lam
        mismatch = (matching_loss(cost.embed(mapped), batch.plans) + _TINY).sqrt()
        moving = cost.between(batch.x, mapped).mean()
        if cost.quadratic:
            moving = (moving + _TINY).sqrt()
        else:  # scaled so that it falls no faster than W2 can rise, as that root does
            slope = cost.slope(mapped, batch.x)
            moving = moving / (2 * slope.square().sum(1).mean() + _TINY).sqrt()
        least = _FLOOR_LEFT**learner.progress
        if estimates := _estimates(learner):
            distance = torch.stack([each.squared() for each in estimates]).mean().sqrt()
            moving = moving * (distance / mismatch.detach()).clamp(least, 1)
            learner.log(w2=distance)
        elif self.lam is None and learner.task.preset != "paper":
            moving = moving * least
        return lam * moving + mismatch

    def _debiases(self, task: Task) -> bool:
        return task.preset != "paper" if self.debias is None else self.debias


def _estimates(learner: Learner) -> list[Remaining]:
    """One for each direction, or none if the plans are not debiased."""
    return list(getattr(learner, "remaining", ()))
