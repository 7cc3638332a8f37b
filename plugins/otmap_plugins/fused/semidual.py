"""The gradients of `SemiDual.loss`, written out. A test holds them to autograd's.

They are one kernel, because a thread that has to wait for the GIL can lose as long as a pass takes.
"""

import numpy as np

from otmap._runtime.kernels.waiting import TURN, await_turn, yield_turn
from otmap.toolkit import inner_kernel, loose_kernel, product
from otmap_plugins.fused.arithmetic import F
from otmap_plugins.fused.network import Fused, trace_for
from otmap_plugins.fused.packing import Packing, pack, unpack
from otmap_plugins.fused.passes import (
    Trace,
    Weights,
    add_gradients,
    add_plain_gradients,
    add_slope_gradients,
    backward,
    displaced,
    potential,
)
from otmap_plugins.fused.searches import climb


def semidual_gradients(
    network: Fused,
    guesser: Fused,
    x: np.ndarray,
    y: np.ndarray,
    condition: np.ndarray,
    box: np.ndarray,
    blur: float,
    refine: int,
    anchors: int,
    twice: int,
    shortfall_weight: float,
) -> tuple[float, np.ndarray]:
    """The first `twice` targets are also searched from their anchors."""
    (n, dim), f, g = y.shape, network.weights, guesser.weights
    slots = {"source": n, "peak": n, "along": n, "restarts": twice}
    traces = tuple(trace_for(f, rows, slot) for slot, rows in slots.items())
    lines, gradient = np.empty((6, n), F), np.empty(network.size + guesser.size, F)
    loss = _loss(
        *(network.packing, f, network.sums, traces, gradient[: network.size]),
        *(guesser.packing, g, guesser.sums, trace_for(g, n, "guess"), gradient[network.size :]),
        *(x, y, condition, box, F(blur), refine, F(shortfall_weight)),
        *(np.empty((13, n, dim), F), np.empty((4, twice, dim), F), lines, lines.reshape(6, n, 1)),
        *(np.empty((n, min(n, anchors)), F), np.empty(n, np.int64), TURN),
    )
    return loss, gradient


@loose_kernel
def _loss(
    packing: Packing,
    f: Weights,
    sums: Weights,
    traces: tuple[Trace, Trace, Trace, Trace],
    gradient: np.ndarray,
    guess_packing: Packing,
    g: Weights,
    guess_sums: Weights,
    guessed: Trace,
    guess_gradient: np.ndarray,
    given_x: np.ndarray,
    given_y: np.ndarray,
    condition: np.ndarray,
    box: np.ndarray,
    blur: F,
    refine: int,
    weight: F,
    room: np.ndarray,
    restart_room: np.ndarray,
    lines: np.ndarray,
    columns: np.ndarray,
    scores: np.ndarray,
    best: np.ndarray,
    turn: np.ndarray,
) -> float:
    """From `room` on, the arguments are scratch space. `columns` are `lines` stood on end."""
    sourced, peaked, along, restarts = traces
    peak, x, y, guess, image, anchor = room[0], room[4], room[5], room[6], room[7], room[8]
    reached, slopes, pulls, spare = room[9], room[10], room[11], room[12]
    at_source, at_peak, ones, twice = lines[2], lines[3], columns[4], restart_room.shape[1]
    yield_turn(turn)
    pack(packing, f)
    pack(guess_packing, g)
    for i in range(len(x)):
        lines[4, i] = 1
    _blur(given_x, blur, x)
    _blur(given_y, blur, y)
    displaced(g, guessed, y, condition, guess)
    potential(f, sourced, x, condition, ones, at_source, image)
    _best_sources(x[: scores.shape[1]], y, at_source, scores, best, anchor)
    climb(f, peaked, y, guess, condition, box, refine, ones, at_peak, room[:4])
    if twice:
        own, given, few, values = y[:twice], condition[:twice], ones[:twice], lines[5, :twice]
        climb(f, restarts, own, anchor[:twice], given, box, refine, few, values, restart_room)
        potential(f, restarts, peak[:twice], given, few, at_peak[:twice], spare[:twice])
        potential(f, restarts, restart_room[0], given, few, values, spare[:twice])
        _keep_higher(own, peak, at_peak, restart_room[0], values)
    potential(f, peaked, peak, condition, ones, at_peak, reached)
    loss = _dual_value(
        y, guess, peak, reached, anchor, at_source, at_peak, best, weight, lines, slopes, pulls
    )
    add_slope_gradients(f, peaked, slopes, along, sums)
    add_gradients(f, peaked, sums, columns[0], lines[0], along.deltas)
    add_plain_gradients(sums, peak, lines[0], slopes, spare)
    add_gradients(f, sourced, sums, columns[1], lines[1], along.deltas[:0])
    add_plain_gradients(sums, x, lines[1], slopes[:0], spare)
    for second in range(2):  # the guesses of the peaks, then those of the images' sources
        if second:
            displaced(g, guessed, image, condition, guess)
            loss += _mean_square(guess, x, pulls)
        backward(g, guessed, pulls, np.int64(0))
        add_gradients(g, guessed, guess_sums, pulls, lines[4], guessed.deltas[:0])
        for i in range(len(pulls)):
            for d in range(pulls.shape[1]):
                guess_sums.constant[d] += pulls[i, d]
    unpack(packing, sums, gradient)
    unpack(guess_packing, guess_sums, guess_gradient)
    await_turn(turn)
    return loss


@inner_kernel
def _keep_higher(
    y: np.ndarray,
    peak: np.ndarray,
    at_peak: np.ndarray,
    restart: np.ndarray,
    at_restart: np.ndarray,
) -> None:
    for i in range(len(y)):
        lead = at_peak[i] - at_restart[i]
        for d in range(y.shape[1]):
            lead += (restart[i, d] - peak[i, d]) * y[i, d]
        for d in range(y.shape[1] if lead > 0 else 0):
            peak[i, d] = restart[i, d]


@inner_kernel
def _blur(points: np.ndarray, blur: F, out: np.ndarray) -> None:
    n, kept, noise = len(points), F(np.sqrt(1 - blur * blur)), blur * F(0.5**0.5)
    for d in range(points.shape[1]):
        total = F(0)
        for i in range(n):
            total += points[i, d]
        rest = (F(1) - kept) * total / F(n)
        for i in range(n):
            other = points[i - 1, d] - points[max(i - 2, -n), d]
            out[i, d] = kept * points[i, d] + rest + noise * other


@inner_kernel
def _best_sources(
    x: np.ndarray,
    y: np.ndarray,
    values: np.ndarray,
    scores: np.ndarray,
    best: np.ndarray,
    anchor: np.ndarray,
) -> None:
    """For each y, the row and the point of `x` at which x.y - f(x) is highest."""
    product(scores, 0, y, False, x, True)
    for i in range(len(y)):
        top, highest = 0, scores[i, 0] - values[0]
        for j in range(1, len(x)):
            if scores[i, j] - values[j] > highest:
                top, highest = j, scores[i, j] - values[j]
        best[i] = top
        for d in range(y.shape[1]):
            anchor[i, d] = x[top, d]


@inner_kernel
def _dual_value(
    y: np.ndarray,
    guess: np.ndarray,
    peak: np.ndarray,
    reached: np.ndarray,
    anchor: np.ndarray,
    at_source: np.ndarray,
    at_peak: np.ndarray,
    best: np.ndarray,
    weight: F,
    shares: np.ndarray,
    slopes: np.ndarray,
    pulls: np.ndarray,
) -> float:
    """With the guesses' error. It writes its derivatives into the last three arguments.

    They are those in f at the peaks and at the sources, in f's slope at the peaks, and in `guess`.
    """
    (n, dim), total = y.shape, 0.0
    each = F(1) / F(n)
    for i in range(n):
        shares[1, i] = each
    for i in range(n):
        left, conjugate, anchored = F(0), -at_peak[i], -at_source[best[i]]
        for d in range(dim):
            slopes[i, d] = reached[i, d] - y[i, d]
            left += slopes[i, d] * slopes[i, d] / F(dim)
            conjugate += peak[i, d] * y[i, d]
            anchored += anchor[i, d] * y[i, d]
        conjugate += weight * F(dim) * F(np.log1p(left))
        trapped = anchored > conjugate
        share = F(0) if trapped else each
        shares[0, i] = -share
        shares[1, best[i]] -= each - share
        total += at_source[i] + (anchored if trapped else conjugate)
        for d in range(dim):
            slopes[i, d] *= F(2) * share * weight / (F(1) + left)
            wrong = guess[i, d] - (anchor[i, d] if trapped else peak[i, d])
            pulls[i, d] = F(2) * each * wrong
            total += wrong * wrong
    return total / n


@inner_kernel
def _mean_square(points: np.ndarray, goals: np.ndarray, pulls: np.ndarray) -> float:
    """It writes its derivative in `points`."""
    total, factor = 0.0, F(2) / F(len(points))
    for i in range(len(points)):
        for d in range(points.shape[1]):
            wrong = points[i, d] - goals[i, d]
            pulls[i, d] = factor * wrong
            total += wrong * wrong
    return total / len(points)
