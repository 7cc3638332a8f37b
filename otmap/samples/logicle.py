"""The logicle scale (Parks, Roederer and Moore, 2006), shifted so that 0 stays 0."""

import math

import torch
from scipy.optimize import brentq
from torch import Tensor

from otmap.errors import require

_NEWTON_STEPS = 12


class Logicle:
    """`t` is the top of the scale, which spans `m` decades, of which `w` are about linear.

    A decade of the logarithmic part is ln 10 long, as with arcsinh.
    """

    def __init__(self, t: float, w: float, m: float) -> None:
        require(2 * w <= m, f"The logicle's w, {w:g}, must be at most half its m, {m:g}.")
        self._width, length = w * math.log(10), m * math.log(10)
        # The rate of the falling exponential that leaves no curvature at 0.
        self._rate = brentq(
            lambda d: 2 * math.log(d) + self._width * (1 + d), 1e-300, 1, xtol=1e-300
        )
        top = length - self._width
        self._size = t / (math.expm1(top) - math.expm1(-self._rate * top) / self._rate**2)

    def undo(self, scaled: Tensor) -> Tensor:
        side = torch.where(scaled < 0, -1.0, 1.0)
        return side * self._size * self._curve(scaled * side)

    def apply(self, values: Tensor) -> Tensor:
        # The curve is convex, so Newton's steps fall steadily from any upper bound.
        side = torch.where(values < 0, -1.0, 1.0)
        goal = values * side / self._size
        scaled = goal.log1p().minimum(goal / (1 + 1 / self._rate))
        for _ in range(_NEWTON_STEPS):
            slope = scaled.exp() + (-self._rate * scaled).exp() / self._rate
            scaled = scaled - (self._curve(scaled) - goal) / slope
        return scaled * side

    def _curve(self, scaled: Tensor) -> Tensor:
        return scaled.expm1() - (-self._rate * scaled).expm1() / self._rate**2
