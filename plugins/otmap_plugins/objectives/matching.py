"""The squared W2 distance from mapped points to the target, on a batch, plain or debiased.

A plan between finite samples pulls points toward the centre, and more so in more dimensions. The
debiased form aims each point at its target less the error that the same kind of plan makes between
two halves of the map's own output. For a right map, that leaves no pull on average.
"""

from collections.abc import Sequence

from torch import Tensor

from otmap import Plan, Recipe, Task
from otmap_plugins.objectives.recipes import network_options
from otmap_plugins.objectives.two_way import mean_square


def matching_couplings(mapped: Tensor, y: Tensor, debiased: bool) -> list[tuple[Tensor, Tensor]]:
    if not debiased:
        return [(mapped, y)]
    (first, second), targets = mapped.tensor_split(2), y.tensor_split(2)
    return [(first, targets[0]), (first, second), (second, targets[1]), (second, first)]


def residuals(plans: Sequence[Plan]) -> list[Tensor]:
    """For each half of a batch, where its debiased `plans` want its mapped points to move."""
    return [plan.targets - own.targets for plan, own in zip(plans[::2], plans[1::2], strict=True)]


def matching_loss(mapped: Tensor, plans: Sequence[Plan]) -> Tensor:
    """`plans` are those of `matching_couplings`."""
    if len(plans) == 1:
        return plans[0].cost(mapped)
    first, second = (
        mean_square(points - plan.points - residual)
        for points, plan, residual in zip(
            mapped.tensor_split(2), plans[::2], residuals(plans), strict=True
        )
    )
    return (first + second) / 4


def matching_recipe(task: Task) -> Recipe:
    steps = int(min(900, max(150, 3 * task.samples**0.5)))
    # A long run holds each plan for more steps, and makes them shorter.
    held = max(3, steps // 150)
    return Recipe(
        arch="mlp[form=gradient]",
        arch_options=network_options(task),
        steps=steps,
        batch_size=max(4, min(2048, task.samples_per_pair // 2 * 2)),
        batches_per_step=2,
        refresh_every=held,
        # In few dimensions the certificate is a hundred times too cautious.
        plan_tolerance=3e-2 if task.dim <= 3 else 1e-3,
        optimizer="soap",
        learning_rate=0.012 / held,
        averaging=0.25,
    )
