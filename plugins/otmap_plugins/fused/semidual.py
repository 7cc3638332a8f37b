"""The gradients of `SemiDual.loss`, written out. A test holds them to autograd's."""

import numpy as np

from otmap.toolkit import loose_kernel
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
    peak = _climbed(network, y, guess, condition, box, refine)
    if twice:
        own = y[:twice], condition[:twice]
        rival = _climbed(network, own[0], anchor[:twice], own[1], box, refine)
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
    return np.einsum("ij,ij->i", a, b)


def _climbed(
    network: Fused,
    y: np.ndarray,
    guess: np.ndarray,
    condition: np.ndarray,
    box: np.ndarray,
    steps: int,
) -> np.ndarray:
    """As `otmap.toolkit.conjugate_point`."""
    x, (step, slope) = np.minimum(np.maximum(guess, box[0]), box[1]), np.zeros((2, *y.shape), F)
    for number in range(steps):
        _climb(x, y, network.potential(x, condition)[1], step, slope, box, number == 0)
    return x


@loose_kernel
def _climb(
    x: np.ndarray,
    y: np.ndarray,
    images: np.ndarray,
    step: np.ndarray,
    slope: np.ndarray,
    box: np.ndarray,
    first: bool,
) -> None:
    dim = x.shape[1]
    for i in range(len(x)):
        along = across = size = F(0)
        for d in range(dim):
            new = y[i, d] - images[i, d]
            change, slope[i, d] = slope[i, d] - new, new
            along, across, size = (
                along + step[i, d] * change,
                across + change * change,
                size + new * new,
            )
        length = (
            F(0.5) if first else min(max(along / across, F(0.005)), F(4)) if along > 0 else F(1)
        )
        length = min(length, F(np.sqrt(dim / size)))
        for d in range(dim):
            new = min(max(x[i, d] + length * slope[i, d], box[0, d]), box[1, d])
            step[i, d], x[i, d] = new - x[i, d], new
