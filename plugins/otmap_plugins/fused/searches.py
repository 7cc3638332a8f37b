"""The searches of `otmap.evaluation.conjugate`, on tapes."""

from functools import partial
from typing import Any

import numpy as np

from otmap.toolkit import Tape
from otmap_plugins.fused.network import Network, Weights
from otmap_plugins.fused.passes import Pass
from otmap_plugins.fused.reuse import borrowed

#: So many points keep all of a pass in the cache.
BLOCK = 64
#: A held-out search drops the points that have ended after each round of so many steps.
_STEPS_PER_ROUND, _BLOCKS_PER_PLAY = 2, 8
_LEVEL = 1e-5


class Ascent:
    """Barzilai-Borwein steps toward the peaks of x.y - f(x), for one block of points at a time."""

    def __init__(self, network: Network, points: int) -> None:
        self.passes, self.tape = Pass(network, points), network.tape
        self.images, self._step, self._slope = (self.passes.rows(network.dim) for _ in range(3))
        self._along, self._across, self.size, self._length = (self.passes.rows(1) for _ in range(4))

    def climb(
        self, x: np.ndarray, y: np.ndarray, condition: np.ndarray, box: np.ndarray, steps: int
    ) -> None:
        """`x` holds the starts, and then the places reached. `box` has a low and a high column."""
        low, high, state = box[:, :1], box[:, 1:], (self._step, self._slope)
        self.tape.set((x, *state), lambda x, a, b: (x.at_least(a).at_most(b), 0, 0), x, low, high)
        for number in range(steps):
            self.passes.potential(x, condition, self.images)
            self.measure(y, *state, first=float(not number))
            self.move(x, *state, low, high)

    def measure(self, y: np.ndarray, step: np.ndarray, slope: np.ndarray, first: Any) -> None:
        """From the potential's `images`, the new slope, its `size`, and the next step's length."""
        tape, sums = self.tape, (self._along, self._across, self.size)
        tape.sum(sums, _changes, y, self.images, step, slope)
        tape.set(slope, lambda y, image: y - image, y, self.images)
        tape.set(self._length, _length, *sums, first, len(y))

    def move(self, x: np.ndarray, step: np.ndarray, slope: np.ndarray, low: Any, high: Any) -> None:
        self.tape.set((x, step), _moved, x, slope, self._length, low, high)


def _changes(y: Any, image: Any, step: Any, slope: Any) -> Any:
    change = slope - (new := y - image)
    return step * change, change * change, new * new


def _length(along: Any, across: Any, size: Any, first: Any, dim: Any) -> Any:
    secant = (along > 0).where((along / across).at_least(0.005).at_most(4), 1)
    return (first > 0).where(0.5, secant).at_most((dim / size).sqrt())


def _moved(x: Any, slope: Any, length: Any, low: Any, high: Any) -> Any:
    new = (x + length * slope).at_least(low).at_most(high)
    return new, new - x


class _Round:
    """A few steps of the held-out search. `state` has a row for each of a point's numbers."""

    def __init__(self, weights: Weights, condition_dim: int, steps: int, blocks: int) -> None:
        self.tape = tape = Tape()
        self.network = network = Network.of(tape, weights)
        dim, ascent = network.dim, Ascent(network, BLOCK)
        self.state = tape.matrix(4 * dim + condition_dim + 3, blocks * BLOCK)
        values, products = ascent.passes.rows(1), ascent.passes.rows(1)
        for block in np.split(self.state, blocks, axis=1):
            x, y, step, slope, condition = np.split(block[:-3], dim * np.arange(1, 5))
            figures = first, _, _ = np.split(block[-3:], 3)
            for _ in range(steps):
                ascent.passes.potential(x, condition, ascent.images, values)
                ascent.measure(y, step, slope, first)
                tape.sum(products, lambda x, y: x * y, x, y)
                tape.set(figures, _seen, *figures[1:], products, values, ascent.size, _LEVEL * dim)
                ascent.move(x, step, slope, -np.inf, np.inf)


def _seen(highest: Any, least: Any, product: Any, value: Any, size: Any, level: Any) -> Any:
    going = least > level
    height = going.where((product - value).at_least(highest), highest)
    return 0, height, going.where(size.at_most(least), least)


def conjugates(
    weights: Weights, y: np.ndarray, guess: np.ndarray, condition: np.ndarray, steps: int
) -> np.ndarray:
    """As `otmap.evaluation.conjugate.conjugate_value`. Here points are rows."""
    (count, dim), found = y.shape, np.empty(len(y), np.float32)
    figures = np.tile(np.array([1, -np.inf, np.inf], np.float32), (count, 1))
    state, rows = np.hstack([guess, y, 0 * y, 0 * y, condition, figures]).T, np.arange(count)
    while steps and len(rows):
        some, width = min(steps, _STEPS_PER_ROUND), _BLOCKS_PER_PLAY * BLOCK
        for start in range(0, len(rows), width):
            part = state[:, start : start + width]
            blocks = 2 ** int(np.ceil(np.log2(-(-part.shape[1] // BLOCK))))
            shape = condition.shape[1], some, blocks
            with borrowed((_Round, weights.kind, shape), partial(_Round, weights, *shape)) as own:
                own.network.load(weights)
                own.state[:, : part.shape[1]], own.state[:, part.shape[1] :] = part, 0
                own.tape.play()
                part[...] = own.state[:, : part.shape[1]]
                constant = own.network.constant.value.item()
        found[rows], going = state[-2] + state[-1] / 2 - constant, state[-1] > _LEVEL * dim
        state, rows, steps = state[:, going], rows[going], steps - some
    return found
