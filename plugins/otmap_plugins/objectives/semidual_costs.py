"""The semi-dual loss under any cost: E psi(x) + E max_x' [-c(x', y) - psi(x')]."""

from typing import Any

import torch
from torch import Tensor

from otmap import Batch, Learner
from otmap.toolkit import cost_transform
from otmap_plugins.objectives.two_way import mean_square

_SHORTFALL_WEIGHT = 0.1
#: A column starts to move only on so much evidence.
_STANDARD_ERRORS = 3


def loss_under_cost(learner: Learner, batch: Batch, refine: int) -> Tensor:
    """In the network's own units, so that the data's units do not matter."""
    network: Any = learner.map
    cost, length, unit = network.cost, network.length, network.unit
    x, y, condition = batch.x, batch.y, batch.condition
    guess = learner.ensure_inverse()(y, condition)
    found = cost_transform(network, y, guess, condition, refine)

    at_source = network.potential(x, condition)
    # A search can stop at a false peak, so a source point that is higher takes its place.
    with torch.no_grad():
        anchored, best = (-cost.between(x, y[:, None]) - at_source).max(1)
        peak = torch.where((anchored > found.heights)[:, None], x[best], found.points)
    peak.requires_grad_()
    at_peak = network.potential(peak, condition)
    (slope,) = torch.autograd.grad(at_peak.sum(), peak, create_graph=True)
    peak = peak.detach()
    value = (at_source - at_peak - cost.between(peak, y)).mean() / unit

    # Without a charge for what the search leaves, psi would gain by growing too rough to climb.
    image = network.moved(peak, slope)
    lacking = (cost.embed(image) - cost.embed(y)) / length
    shortfall = _SHORTFALL_WEIGHT * y.shape[1] * lacking.square().mean(1).log1p().mean()
    guessing = mean_square((cost.embed(guess) - cost.embed(peak)) / length)
    # A slope that moves nothing is free, so the samples' noise would push it until it did.
    idle = (slope.abs() * (image == peak)).sum(1).mean() * length / unit
    noise = (2 / learner.task.samples_per_pair) ** 0.5
    return value + shortfall + guessing + _STANDARD_ERRORS * noise * idle
