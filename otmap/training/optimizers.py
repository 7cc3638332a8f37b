"""Each group of parameters with its own optimiser, and the order in which they take their steps."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from otmap.errors import PluginError
from otmap.interfaces.objective import Learner
from otmap.interfaces.recipe import MAIN_GROUP, ParameterGroup, Recipe
from otmap.training.soap import Soap


class GroupOptimizer:
    """`averages` are the running averages of the `weights`, in the same order."""

    def __init__(
        self, group: ParameterGroup, recipe: Recipe, weights: list[Tensor], averages: list[Tensor]
    ) -> None:
        self.group, self.weights, self._averages, self._recipe = group, weights, averages, recipe
        device, sizes = weights[0].device, [weight.numel() for weight in weights]
        self._gradient = torch.empty(sum(sizes), dtype=torch.float32, device=device)
        self._parts = list(map(Tensor.view_as, self._gradient.split(sizes), weights))
        rate, betas = group.learning_rate or recipe.learning_rate, group.betas or recipe.betas
        decay = recipe.weight_decay if group.weight_decay is None else group.weight_decay
        self._relative_rate = rate / recipe.learning_rate
        self.optimizer: torch.optim.Optimizer
        if (group.optimizer or recipe.optimizer) == "soap":
            self.optimizer = Soap(weights, rate, betas, decay)
        else:
            fused = device.type in ("cpu", "cuda")
            self.optimizer = torch.optim.AdamW(
                weights, rate, betas, weight_decay=decay, fused=fused
            )

    def step(self, gradients: Sequence[Tensor], rate: float, count: int) -> None:
        """Follow the mean of the flat `gradients`. This is the group's own step number `count`."""
        self._gradient.copy_(gradients[0])
        for seen, gradient in enumerate(gradients[1:], 2):
            self._gradient.lerp_(gradient, 1 / seen)
        if self.group.maximize:
            self._gradient.neg_()
        for weight, part in zip(self.weights, self._parts, strict=True):
            weight.grad = part
        self.optimizer.param_groups[0]["lr"] = rate * self._relative_rate
        self.optimizer.step()
        if self._recipe.averaging:
            _pull(self._averages, self.weights, 1 / max(1.0, self._recipe.averaging * count))


def group_optimizers(
    name: str, recipe: Recipe, learner: Learner, averaged: Learner
) -> dict[str, GroupOptimizer]:
    """`name` is the objective's, for errors. `averaged` is the learner's running average."""
    pairs = zip(learner.parameters(), averaged.parameters(), strict=True)
    left = {weight: average for weight, average in pairs if weight.requires_grad}
    optimizers = {}
    for group in sorted(recipe.cycle, key=lambda group: group.name == MAIN_GROUP):
        own = list(left) if group.name == MAIN_GROUP else _module(name, learner, group).parameters()
        if not (weights := [weight for weight in own if weight in left]):
            raise PluginError(f"'{name}' has no parameter to train in its group '{group.name}'.")
        averages = [left.pop(weight) for weight in weights]
        optimizers[group.name] = GroupOptimizer(group, recipe, [*weights], [*averages])
    return optimizers


def whose_turn(recipe: Recipe, step: int) -> tuple[str, int]:
    """The group that takes a step, and which of its own steps that is, counted from 1."""
    rounds, place = divmod(step, recipe.cycle_length)
    for group in recipe.cycle:
        if place < group.steps:
            break
        place -= group.steps
    return group.name, rounds * group.steps + place + 1


def _module(name: str, learner: Learner, group: ParameterGroup) -> nn.Module:
    modules = {"inverse": learner.inverse, **dict(learner.helpers.items())}
    if (module := modules.get(group.name)) is None:
        raise PluginError(
            f"The recipe of '{name}' has a group '{group.name}', but `build` makes no such "
            f'network. Add it as learner.helpers["{group.name}"].'
        )
    return module


@torch.no_grad()
def _pull(averages: Sequence[Tensor], weights: Sequence[Tensor], share: float) -> None:
    if all_at_once := getattr(torch, "_foreach_lerp_", None):
        all_at_once(averages, weights, share)
    else:
        for average, weight in zip(averages, weights, strict=True):
            average.lerp_(weight, share)
