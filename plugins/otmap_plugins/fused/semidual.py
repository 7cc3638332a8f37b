"""The gradients of `SemiDual.loss`, written out. A test holds them to autograd's.

They are one tape, because a thread that has to wait for the GIL can lose as long as a pass takes.
"""

from typing import Any, NamedTuple

import numpy as np

from otmap.toolkit import Tape
from otmap_plugins.fused.network import Network, Weights
from otmap_plugins.fused.passes import Pass
from otmap_plugins.fused.reuse import borrowed
from otmap_plugins.fused.searches import BLOCK, Ascent


class Search(NamedTuple):
    steps: int
    #: The source points among which each target's best is found.
    anchors: int
    #: The targets that are also searched from those.
    twice: int
    shortfall_weight: float


def semidual_gradients(
    network: Weights,
    guesser: Weights,
    x: np.ndarray,
    y: np.ndarray,
    condition: np.ndarray,
    box: np.ndarray,
    blur: float,
    search: Search,
) -> tuple[float, np.ndarray]:
    """The loss, and its gradient in both networks' parameters. Here points are rows."""
    key = _Loss, network.kind, guesser.kind, condition.shape, search
    points, condition_dim = condition.shape
    with borrowed(key, lambda: _Loss(network, guesser, points, condition_dim, search)) as loss:
        loss.f.load(network)
        loss.g.load(guesser)
        loss.given[0][:, 2:], loss.given[1][:, 2:], loss.condition[...] = x.T, y.T, condition.T
        loss.box[...], loss.blur[0, 0] = box.T, blur
        loss.tape.play()
        return loss.value.item(), np.concatenate([loss.f.gradient, loss.g.gradient])


class _Loss:
    def __init__(
        self, network: Weights, guesser: Weights, points: int, condition_dim: int, search: Search
    ) -> None:
        self.tape = tape = Tape(takes_turns=True)
        self.f, self.g = f, g = Network.of(tape, network), Network.of(tape, guesser)
        sourced, peaked, guessed = Pass(f, points), Pass(f, points, True), Pass(g, points)
        rows, self._each = sourced.rows, np.full((points, 1), 1 / points, np.float32)
        self.given = [tape.matrix(f.dim, points + 2) for _ in range(2)]
        self.condition = condition = rows(condition_dim)
        self.box, self.blur, self.value = (tape.matrix(*s) for s in ((f.dim, 2), (1, 1), (1, 1)))
        x, y = (self._blurred(side) for side in self.given)
        guess, image, peak, reached, pulls = (rows(f.dim) for _ in range(5))
        at_source, at_peak, left, product, wrong, total = (rows(1) for _ in range(6))

        guessed.displace(y, condition, guess)
        sourced.potential(x, condition, image, at_source)
        count = min(points, search.anchors)
        anchor, anchored, chosen = self._anchors(x[:, :count], at_source[:, :count], y)
        tape.set(peak, lambda guess: guess, guess)
        self._climb(peak, y, search.steps)
        if twice := search.twice:
            self._restart(peak[:, :twice], anchor[:, :twice], y[:, :twice], search.steps)
        peaked.potential(peak, condition, reached, at_peak)

        # The loss, and its derivatives in f at the peaks and sources, in f's slope, and in `guess`.
        trapped, by_peak, by_slope, by_source, lost = (rows(1) for _ in range(5))
        tape.sum((left, product), lambda r, y, x: ((r - y) * (r - y), x * y), reached, y, peak)
        terms = at_source, product, at_peak, left, anchored, f.dim, search.shortfall_weight
        tape.set((total, trapped, by_peak, by_slope), _dual_value, *terms, 1 / points)
        tape.set(reached, lambda r, y, factor: (r - y) * factor, reached, y, by_slope)
        tape.product(lost[:, :count], trapped, chosen.T)
        tape.set(by_source, lambda lost, each: each - lost * each, lost, 1 / points)
        tape.set(anchor, lambda t, anchor, peak: (t > 0).where(anchor, peak), trapped, anchor, peak)
        f.clear_gradients()
        g.clear_gradients()
        peaked.add_potential_gradients(peak, by_peak, reached)
        sourced.add_potential_gradients(x, by_source)
        for goal in (anchor, x):  # the guesses of the peaks, then of the images' sources
            if goal is x:
                guessed.displace(image, condition, guess)
            tape.sum(wrong, lambda guess, goal: (guess - goal) * (guess - goal), guess, goal)
            tape.set(total, lambda total, wrong: total + wrong, total, wrong)
            tape.set(
                pulls, lambda guess, goal, each: 2 * each * (guess - goal), guess, goal, 1 / points
            )
            guessed.add_displacement_gradients(pulls)
        tape.product(self.value, total, self._each)
        f.collect_gradients()
        g.collect_gradients()

    def _blurred(self, given: np.ndarray) -> np.ndarray:
        """`given` has the points from its third column on."""
        tape, points = self.tape, given[:, 2:]
        mean, blurred = tape.matrix(len(given), 1), tape.matrix(*points.shape)
        tape.set(given[:, :2], lambda last: last, points[:, -2:])
        tape.product(mean, points, self._each)
        tape.set(blurred, _blur, points, mean, given[:, 1:-1], given[:, :-2], self.blur)
        return blurred

    def _anchors(
        self, x: np.ndarray, values: np.ndarray, y: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each y: the point of `x` where x.y - f(x) is highest, that height, and a 1 there."""
        tape, (count, points) = self.tape, (x.shape[1], y.shape[1])
        scores, anchor = tape.matrix(count, points), tape.matrix(*y.shape)
        found = highest, best = tape.matrix(1, points), tape.matrix(1, points)
        numbers = np.arange(count, dtype=np.float32)[:, None]
        tape.product(scores, x.T, y)
        tape.set(found, lambda least: (least, 0), -np.inf)
        tape.set(found, _running_best, scores, values.T, numbers, highest, best)
        tape.set(scores, lambda k, best: (abs(k - best) < 0.5).where(1, 0), numbers, best)
        tape.product(anchor, x, scores)
        return anchor, highest, scores

    def _climb(self, x: np.ndarray, y: np.ndarray, steps: int) -> None:
        ascents: dict[int, Ascent] = {}
        for start in range(0, x.shape[1], BLOCK):
            end = min(start + BLOCK, x.shape[1])
            ascent = ascents[end - start] = ascents.get(end - start) or Ascent(self.f, end - start)
            block = np.s_[:, start:end]
            ascent.climb(x[block], y[block], self.condition[block], self.box, steps)

    def _restart(self, peak: np.ndarray, anchor: np.ndarray, y: np.ndarray, steps: int) -> None:
        """Search from each `anchor` too, and keep the higher `peak`."""
        tape, passes = self.tape, Pass(self.f, y.shape[1])
        other, images = passes.rows(len(y)), passes.rows(len(y))
        lead, *values = (passes.rows(1) for _ in range(3))
        tape.set(other, lambda anchor: anchor, anchor)
        self._climb(other, y, steps)
        for points, own in zip((peak, other), values, strict=True):
            passes.potential(points, self.condition[:, : y.shape[1]], images, own)
        tape.sum(lead, lambda other, peak, y: (other - peak) * y, other, peak, y)
        tape.set(
            peak, lambda p, o, lead, a, b: (lead + a > b).where(o, p), peak, other, lead, *values
        )


def _blur(point: Any, mean: Any, before: Any, earlier: Any, blur: Any) -> Any:
    return mean + (1 - blur * blur).sqrt() * (point - mean) + blur * 0.5**0.5 * (before - earlier)


def _running_best(product: Any, value: Any, number: Any, highest: Any, best: Any) -> Any:
    higher = product - value > highest
    return higher.where(product - value, highest), higher.where(number, best)


def _dual_value(
    at_source: Any,
    product: Any,
    at_peak: Any,
    left: Any,
    anchored: Any,
    dim: Any,
    weight: Any,
    each: Any,
) -> Any:
    conjugate = product - at_peak + weight * dim * (growth := 1 + left / dim).log()
    trapped = anchored > conjugate
    share = trapped.where(0, each)
    total = at_source + trapped.where(anchored, conjugate)
    return total, trapped.where(1, 0), -share, 2 * share * weight / growth
