"""A rising broken line for each column."""

import torch
from torch import Tensor

from otmap import Map
from otmap.errors import require
from otmap.toolkit import broken_line, by_condition

#: The kernel's largest variance. Categories lie too far apart for it to mix them.
_WIDEST = 0.06


class QuantileMap(Map):
    """The gradient of a sum of convex functions of one column each.

    There are `tables` sets of lines with `knots` knots, and the nearest condition's is used.
    `blend` averages those of the neighbouring conditions, which makes the map smooth in them.
    """

    uses_global_generator = False
    has_potential = convex = True
    trainable = False
    lines: Tensor
    conditions: Tensor

    def __init__(
        self,
        dim: int,
        condition_dim: int = 0,
        *,
        knots: int = 64,
        tables: int = 1,
        blend: bool = False,
    ) -> None:
        super().__init__(dim, condition_dim)
        require(knots >= 8 and tables >= 1, "Give at least 8 knots and 1 table.")
        self.blend = blend and tables > 1
        self.register_buffer("lines", torch.empty(tables, dim, 2, knots))
        if not self.lines.is_meta:  # where a range imports torch's compiler
            self.lines.copy_(torch.linspace(-1, 1, knots))
        self.register_buffer("conditions", torch.zeros(tables, condition_dim))

    def forward(self, x: Tensor, condition: Tensor | None = None) -> Tensor:
        return self._along(x, condition, integral=False)

    def potential(self, x: Tensor, condition: Tensor | None = None) -> Tensor:
        return self._along(x, condition, integral=True).sum(1)

    def _along(self, x: Tensor, condition: Tensor | None, integral: bool) -> Tensor:
        def lines(table: int, points: Tensor) -> Tensor:
            return broken_line(points, self.lines[table], integral)

        if not self.blend or condition is None:
            return by_condition(lines, self.conditions, condition, x)
        weights = self._weights(condition)
        return torch.stack([weights[:, k, None] * lines(k, x) for k in range(len(self.lines))]).sum(
            0
        )

    def _weights(self, condition: Tensor) -> Tensor:
        """A Gaussian kernel about as wide as the trained conditions are apart."""
        trained = self.conditions
        apart = (trained[:, None] - trained).square().sum(2)
        spacing = torch.where(apart > 0, apart, _WIDEST).amin(1).mean().clamp(max=_WIDEST)
        return ((2 * condition @ trained.T - trained.square().sum(1)) / (2 * spacing)).softmax(1)
