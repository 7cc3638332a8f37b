"""What the methods that minimise the dual value share."""

from typing import NamedTuple

import torch
from torch import Tensor

from otmap import Map, Recipe, Task
from otmap_plugins.objectives.recipes import network_options

_LEAST_STEPS, _MOST_STEPS = 250, 1500
#: Up to here a convex network does as well on one batch a step as on two.
_STEADY_DIMENSIONS = 12
#: Beyond both, partners lie too far apart to cancel noise, and matching them takes much time.
_MATCHED_DIMENSIONS, _MATCHED_SAMPLES = 64, 500_000
#: From here, a shorter run at any pace underfits.
_FULL_LENGTH_DIMENSIONS = 32
#: A rough pace on a CPU, by which a budget in seconds counts as a length.
_STEPS_PER_SECOND = 80


class Pace(NamedTuple):
    momentum: float
    learning_rate: float
    #: A longer run than this does better at a lower learning rate.
    full_rate_steps: int
    #: The share of the usual steps that a run with no time budget takes, in few dimensions.
    length: float


STEADY = Pace(momentum=0.7, learning_rate=0.02, full_rate_steps=5000, length=1.0)
#: The potential and its guesser chase each other, so momentum makes them overshoot. With less of
#: it, a loss that is as quiet as the quadratic semi-dual's takes larger steps, and fewer.
BRISK = Pace(momentum=0.45, learning_rate=0.026, full_rate_steps=2000, length=0.6)
#: A convex network needs as few steps, but without the momentum its error can be many times larger.
SHORT = STEADY._replace(length=BRISK.length)


def potential_and_image(
    network: Map, points: Tensor, condition: Tensor | None, differentiable: bool
) -> tuple[Tensor, Tensor]:
    """f and its gradient from one pass."""
    points = points.detach().requires_grad_()
    potential = network.potential(points, condition)
    (image,) = torch.autograd.grad(
        potential.sum(), points, retain_graph=True, create_graph=differentiable
    )
    return potential, image


def dual_recipe(task: Task, convex: bool = False, pace: Pace = STEADY) -> Recipe:
    """A `convex` network overfits later, so it may train for longer."""
    if task.pairs == 1:
        steady = convex and task.dim <= _STEADY_DIMENSIONS
        batches, batch_size = 2 if task.samples >= (50_000 if steady else 10_000) else 1, 256
    else:
        batches, batch_size = 4, 256 if task.samples >= 10_000 else 128
    # More passes than this only overfit.
    passes = (1.5 if convex else 1.0) * min(100, max(25, 800 / task.dim))
    steps = passes * task.samples / (batch_size * batches)
    steps = max(_LEAST_STEPS, steps)
    if task.seconds is None:
        length = max(pace.length, min(1, task.dim / _FULL_LENGTH_DIMENSIONS))
        steps = length * max(_LEAST_STEPS, min(steps, 8 * task.samples**0.5, _MOST_STEPS))
    if task.accelerated and task.pairs == 1:
        batches, batch_size = 1, batches * batch_size * (4 if task.samples >= 200_000 else 1)
    return Recipe(
        arch="icnn" if convex else "mlp[form=gradient]",
        arch_options=network_options(task),
        steps=int(steps),
        batch_size=batch_size,
        batches_per_step=batches,
        optimizer="soap",
        learning_rate=_learning_rate(task, steps, pace),
        betas=(pace.momentum, 0.99),
        weight_decay=min(2, (40 * task.dim / task.samples) ** 2),
        averaging=0.1,
        early_stopping=True,
        matched_batches=task.dim <= _MATCHED_DIMENSIONS or task.samples <= _MATCHED_SAMPLES,
    )


def _learning_rate(task: Task, most_steps: float, pace: Pace) -> float:
    narrowness, steps = min(1, 32 / task.dim), task.steps or most_steps
    if task.seconds is not None:
        steps = min(steps, _STEPS_PER_SECOND * narrowness * task.seconds)
    shortness = pace.full_rate_steps / max(steps, pace.full_rate_steps)
    return pace.learning_rate * narrowness**0.5 * shortness**0.3
