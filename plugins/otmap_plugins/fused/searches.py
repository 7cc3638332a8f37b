"""The searches of `otmap.evaluation.conjugate`, compiled."""

import numpy as np

from otmap.toolkit import inner_kernel, loose_kernel
from otmap_plugins.fused.arithmetic import F
from otmap_plugins.fused.packing import Packing, pack
from otmap_plugins.fused.passes import Trace, Weights, potential


@inner_kernel
def _length(first: bool, along: F, across: F, size: F, dim: int) -> F:
    """Of the next step, from the last one and the change in slope that it made."""
    secant = min(max(along / across, F(0.005)), F(4)) if along > 0 else F(1)
    return min(F(0.5) if first else secant, F(np.sqrt(dim / size)))


@inner_kernel
def climb(
    w: Weights,
    t: Trace,
    y: np.ndarray,
    guess: np.ndarray,
    condition: np.ndarray,
    box: np.ndarray,
    steps: int,
    ones: np.ndarray,
    values: np.ndarray,
    room: np.ndarray,
) -> None:
    """From `guess` toward the peaks of x.y - f(x). `room[0]` gets the places reached."""
    x, images, step, slope, dim = room[0], room[1], room[2], room[3], y.shape[1]
    for i in range(len(x)):
        for d in range(dim):
            x[i, d], slope[i, d] = guess[i, d], 0
    for number in range(steps + 1):
        if number:
            potential(w, t, x, condition, ones, values, images)
        for i in range(len(x)):
            along = across = size = F(0)
            for d in range(dim if number else 0):
                new = y[i, d] - images[i, d]
                change, slope[i, d] = slope[i, d] - new, new
                along, across = along + step[i, d] * change, across + change * change
                size += new * new
            length = _length(number == 1, along, across, size, dim)
            for d in range(dim):
                new = min(max(x[i, d] + length * slope[i, d], box[0, d]), box[1, d])
                step[i, d], x[i, d] = new - x[i, d], new


@loose_kernel
def conjugates(
    packing: Packing,
    w: Weights,
    t: Trace,
    y: np.ndarray,
    guess: np.ndarray,
    condition: np.ndarray,
    steps: int,
    ones: np.ndarray,
    room: np.ndarray,
    given: np.ndarray,
    figures: np.ndarray,
    places: np.ndarray,
    out: np.ndarray,
) -> None:
    """A few points search at a time, and each that ends makes way for the next.

    `room`, `given`, `figures` and `places` are zeros, with a row or an entry for each of those few.
    """
    x, images, step, slope, dim = room[0], room[1], room[2], room[3], y.shape[1]
    values, highest, least = figures[0], figures[1], figures[2]
    rows, left = places[0], places[1]
    pack(packing, w)
    begun = ended = 0
    while ended < len(y):
        for i in range(len(x)):
            if not left[i] and begun < len(y):
                rows[i], left[i], highest[i], least[i] = begun, steps, -np.inf, np.inf
                for d in range(dim):
                    x[i, d] = guess[begun, d]
                for d in range(given.shape[1]):
                    given[i, d] = condition[begun, d]
                begun += 1
        potential(w, t, x, given, ones, values, images)
        for i in range(len(x)):
            if not left[i]:
                continue
            value = -values[i]
            along = across = size = F(0)
            for d in range(dim):
                new = y[rows[i], d] - images[i, d]
                change, slope[i, d] = slope[i, d] - new, new
                along, across = along + step[i, d] * change, across + change * change
                size, value = size + new * new, value + x[i, d] * y[rows[i], d]
            highest[i], least[i] = np.maximum(highest[i], value), np.minimum(least[i], size)
            length = _length(left[i] == steps, along, across, size, dim)
            left[i] = left[i] - 1 if least[i] > F(1e-5) * dim else 0
            if not left[i]:
                out[rows[i]] = highest[i] + least[i] / 2
                ended += 1
                continue
            for d in range(dim):
                step[i, d] = length * slope[i, d]
                x[i, d] += step[i, d]
