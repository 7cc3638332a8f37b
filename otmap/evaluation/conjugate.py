"""The convex conjugate of a map's potential, by local ascent on x.y - f(x).

Each point takes Barzilai-Borwein steps of its own length.
"""

import torch
from torch import Tensor

from otmap.interfaces.map import Map

_FIRST_LENGTH = 0.5
_LENGTHS = (0.005, 4.0)
#: The mean square of a slope's coordinates below which a point is at its peak.
_LEVEL = 1e-5


def conjugate_point(
    network: Map,
    y: Tensor,
    guess: Tensor,
    condition: Tensor | None,
    steps: int,
    box: Tensor | None = None,
) -> Tensor:
    """For each y, the x that maximises `x.y - f(x)`, found by gradient ascent.

    Args:
        network: A map with a potential f.
        y: The points, one a row.
        guess: Where each search starts.
        condition: The encoded condition of each row, or None.
        steps: The number of gradient steps.
        box: The low and the high corner of a box to stay within.

    Examples:
        >>> import otmap.registry, otmap.toolkit, torch
        >>> f, y = otmap.registry.create("map", "identity", 2), torch.ones(1, 2)
        >>> x = otmap.toolkit.conjugate_point(f, y, 0 * y, None, steps=5)
    """
    x, previous = guess.detach() if box is None else guess.detach().clamp(*box), None
    for _ in range(steps):
        slope = _climb(network, x, y, condition)[1]
        step = next_step(slope, previous)
        if box is not None:
            step = (x + step).clamp_(*box) - x
        x, previous = x + step, (step, slope)
    return x


def conjugate_value(
    network: Map, y: Tensor, guess: Tensor, condition: Tensor | None, steps: int
) -> Tensor:
    """f*(y): the highest value met within `steps` gradients, plus an estimate of what is left.

    On a rough potential the search stalls below the peak, which would flatter the worst maps.
    So each point is charged for its least slope: what that would still gain at unit curvature.
    """
    quick = getattr(type(network), "quick_conjugate", Map.quick_conjugate)
    if (found := quick(network, y, guess, condition, steps)) is not None:
        return found
    highest = y.new_full((len(y),), -torch.inf)
    least_slope = -highest
    rows, x, previous = torch.arange(len(y), device=y.device), guess.detach(), None
    for _ in range(steps):
        value, slope = _climb(network, x, y[rows], None if condition is None else condition[rows])
        highest[rows] = highest[rows].maximum(value)
        least_slope[rows] = least_slope[rows].minimum(slope.square().sum(1))
        step = next_step(slope, previous)
        going = least_slope[rows] > _LEVEL * y.shape[1]
        if not going.any():
            break
        rows, x, previous = rows[going], (x + step)[going], (step[going], slope[going])
    return highest + least_slope / 2


def _climb(network: Map, x: Tensor, y: Tensor, condition: Tensor | None) -> tuple[Tensor, Tensor]:
    """x.y - f(x), and its slope."""
    with torch.enable_grad():
        point = x.detach().requires_grad_()
        potential = network.potential(point, condition)
        (image,) = torch.autograd.grad(potential.sum(), point)
    return (x * y).sum(1) - potential.detach(), y - image


def next_step(
    slope: Tensor, previous: tuple[Tensor, Tensor] | None, first_length: float = _FIRST_LENGTH
) -> Tensor:
    """The next step, given the last one and the slope that it followed."""
    length: Tensor | float = first_length
    if previous is not None:
        change = previous[1] - slope
        secant = (previous[0] * change).sum(1, True) / (change * change).sum(1, True)
        length = torch.where(secant > 0, secant, 1.0).clamp_(*_LENGTHS)
    # No step is longer than a typical point: far from the data the potential means nothing.
    return (slope * length).renorm(2, 0, slope.shape[1] ** 0.5)
