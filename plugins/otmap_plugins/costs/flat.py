"""Costs that are a convex function of the difference between two points."""

import numpy as np
import torch
from torch import Tensor

from otmap import Cost
from otmap.errors import IncompatibleError, require
from otmap.toolkit import can_compile, imported


class PNorm(Cost):
    """The sum of |x_k - y_k|^p / p. A small `p` favours few long moves."""

    def __init__(self, p: float = 2.0) -> None:
        require(p >= 1, f"p must be 1 or more, not {p}.")
        self.p = p

    def between(self, x: Tensor, y: Tensor) -> Tensor:
        return (x - y).abs().pow(self.p).sum(-1) / self.p

    def move(self, x: Tensor, slope: Tensor) -> Tensor:
        # The floor keeps the derivative finite at a slope of 0.
        return x + slope.sign() * slope.abs().clamp(min=1e-30).pow(1 / (self.p - 1))

    def check_maps(self) -> None:
        if self.p == 1:
            raise IncompatibleError(
                "With p=1 many maps are optimal, and no potential tells them apart. Use a larger "
                "p, or the cost elastic for sparse moves. otmap.couple takes p=1."
            )

    def matrix(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        if 2 * self.p not in (2, 3, 4, 6) or not can_compile():
            return super().matrix(x, y)
        return imported("otmap_plugins.costs.kernels").powers(x, y, self.p)


class Elastic(Cost):
    """|x - y|^2 / 2 + l1 |x - y|_1 (Cuturi, Klein and Ablin, 2023). `l1` is in the data's units.

    A column stays exactly as it is wherever the potential's slope along it is below `l1`.
    """

    def __init__(self, l1: float = 0.5) -> None:
        require(l1 >= 0, f"l1 cannot be negative, as {l1} is.")
        self.l1 = l1

    def between(self, x: Tensor, y: Tensor) -> Tensor:
        distance = (x - y).abs()
        return (distance * (distance / 2 + self.l1)).sum(-1)

    def move(self, x: Tensor, slope: Tensor) -> Tensor:
        return x + (slope - torch.clamp(slope, -self.l1, self.l1))

    def matrix(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        if not can_compile():
            return super().matrix(x, y)
        return imported("otmap_plugins.costs.kernels").elastic(x, y, self.l1)
