"""The gradients of `SemiDual.loss`, written out. A test holds them to autograd's."""

import numpy as np

from otmap_plugins.fused.arithmetic import F
from otmap_plugins.fused.network import Fused


def semidual_gradients(
    network: Fused,
    guesser: Fused,
    x: np.ndarray,
    y: np.ndarray,
    condition: np.ndarray,
    box: np.ndarray,
    refine: int,
    anchors: int,
    twice: int,
    shortfall_weight: float,
) -> tuple[float, list[np.ndarray]]:
    """The first `twice` targets are also searched from their anchors."""
    n, dim = y.shape
    guess, guessed = guesser.moved(y, condition, "guess")
    at_source, image, sourced = network.potential(x, condition, "source")
    best = (y @ x[:anchors].T - at_source[:anchors]).argmax(1)
    anchor = x[best]
    peak = network.climbed(y, guess, condition, box, refine)
    if twice:
        own = y[:twice], condition[:twice]
        rival = network.climbed(own[0], anchor[:twice], own[1], box, refine)
        old, new = (
            _dots(p, own[0]) - network.potential(p, own[1])[0] for p in (peak[:twice], rival)
        )
        peak[:twice][new > old] = rival[new > old]
    at_peak, reached, peaked = network.potential(peak, condition)
    misses = reached - y
    left = _dots(misses, misses) / F(dim)
    conjugate = _dots(peak, y) - at_peak + F(shortfall_weight * dim) * np.log1p(left)
    anchored = _dots(anchor, y) - at_source[best]
    trapped = anchored > conjugate

    shares = (~trapped) / F(n)
    slopes = misses * (shares * F(2 * shortfall_weight) / (1 + left))[:, None]
    network.add_potential(peaked, peak, -shares, slopes)
    network.add_potential(
        sourced, x, (1 - np.bincount(best[trapped], minlength=n)).astype(F) / F(n)
    )
    wrong = guess - np.where(trapped[:, None], anchor, peak)
    guesser.add_moved(guessed, wrong * F(2 / n))
    back, returned = guesser.moved(image, condition, "guess")
    guesser.add_moved(returned, (back - x) * F(2 / n))
    terms = (
        at_source
        + np.maximum(conjugate, anchored)
        + _dots(wrong, wrong)
        + _dots(back - x, back - x)
    )
    return float(terms.sum()) / n, [*network.gradients(), *guesser.gradients()]


def _dots(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.vecdot(a, b)
