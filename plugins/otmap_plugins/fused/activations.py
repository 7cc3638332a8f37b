"""Each activation with its slope and its curvature, for a tape."""

import math
from collections.abc import Callable

from otmap.toolkit import Lanes

Activation = Callable[[Lanes], tuple[Lanes, Lanes, Lanes]]
_LOG2_E = 1 / math.log(2)


def gelu(z: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """The error function is Abramowitz and Stegun's 7.1.26."""
    size = abs(z).at_most(6)  # beyond which the tail is below rounding
    bell, t = (size * size * (-_LOG2_E / 2)).exp2(), 1 / (1 + 0.23164189 * size)
    series = t.polynomial(0.5307027145, -0.7265760135, 0.7107068705, -0.142248368, 0.127414796)
    tail, density = bell * t * series, bell * (2 * math.pi) ** -0.5
    lean = tail - size * density
    return z.at_least(0) - size * tail, (z > 0).where(1 - lean, lean), density * (2 - size * size)


def celu(z: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    grown, rises = (z.at_most(0).at_least(-18) * _LOG2_E).exp2(), z > 0
    return rises.where(z, grown - 1), rises.where(1, grown), rises.where(0, grown)


def sine_and_cosine(angle: Lanes) -> tuple[Lanes, Lanes]:
    """From the series of the half angle."""
    half = angle * 0.5 - (angle * (0.5 / math.pi)).rounded() * math.pi
    terms = [(-1) ** (power // 2) / math.factorial(power) for power in range(11, -1, -1)]
    sine = half * (half * half).polynomial(*terms[::2])
    return 2 * sine * (half * half).polynomial(*terms[1::2]), 1 - 2 * sine * sine
