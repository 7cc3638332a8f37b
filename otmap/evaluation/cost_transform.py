"""The conjugate of a potential under any cost: the maximum over x of -c(x, y) - psi(x).

It is reached at the x that the map takes to y. So the search moves x by what its image still lacks,
which is always uphill, and works where the cost has a kink.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from otmap.evaluation.conjugate import next_step
from otmap.interfaces.cost_map import CostMap
from otmap.interfaces.map import Map


class Peak(NamedTuple):
    """The highest point that each search met."""

    points: Tensor
    heights: Tensor
    #: The potential's gradient there.
    slopes: Tensor


@torch.no_grad()
def cost_transform(
    network: Map, y: Tensor, guess: Tensor, condition: Tensor | None, steps: int
) -> Peak:
    """For each y, the `points` x that maximise `-c(x, y) - psi(x)`, and those `heights`.

    Args:
        network: A learner's map in gradient form, under a cost other than the default.
        y: The points, one a row.
        guess: Where each search starts.
        condition: The encoded condition of each row, or None.
        steps: The number of gradients to take.

    Examples:
        >>> peak = otmap.toolkit.cost_transform(learner.map, y, y, None, 5)  # doctest: +SKIP
    """
    assert isinstance(network, CostMap)
    cost, goal = network.cost, network.cost.embed(y)
    x, previous, best = guess.detach(), None, None
    for _ in range(steps):
        with torch.enable_grad():
            point = x.detach().requires_grad_()
            potential = network.potential(point, condition)
            slope = torch.autograd.grad(potential.sum(), point)[0]
        now = Peak(x, -cost.between(x, y) - potential.detach(), slope)
        best = now if best is None else higher(now, best)
        lacking = cost.pull_back(x, goal - cost.embed(cost.move(x, slope))) / network.length
        step = next_step(lacking, previous, first_length=0.8)
        x, previous = cost.wrap(x + step * network.length), (step, lacking)
    assert best is not None
    return best


def higher(one: Peak, other: Peak) -> Peak:
    first = one.heights > other.heights
    return Peak(
        torch.where(first[:, None], one.points, other.points),
        torch.where(first, one.heights, other.heights),
        torch.where(first[:, None], one.slopes, other.slopes),
    )


def estimated_height(network: CostMap, peak: Peak, y: Tensor) -> Tensor:
    """With what a stalled search would still gain, without which it would flatter a rough map."""
    cost, x = network.cost, peak.points
    image = cost.move(x, peak.slopes)
    lacking = cost.pull_back(x, cost.embed(y) - cost.embed(image))
    return peak.heights + ((cost.slope(x, y) - peak.slopes) * lacking).sum(1).abs() / 2
