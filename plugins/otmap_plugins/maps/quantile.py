"""A rising broken line for each column."""

from collections.abc import Sequence

import torch
from torch import Tensor

from otmap import Map
from otmap.errors import require
from otmap.toolkit import broken_line, by_condition

#: A kernel of this variance does not mix categories.
_SEPARATE = 0.06
_WIDENINGS = 1, 2, 4, 8, 16, 32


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
    #: The inverse variances of each column's kernel.
    precisions: Tensor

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
        if self.blend:
            self.register_buffer("precisions", torch.ones(dim, condition_dim))

    def forward(self, x: Tensor, condition: Tensor | None = None) -> Tensor:
        return self._along(x, condition, integral=False)

    def potential(self, x: Tensor, condition: Tensor | None = None) -> Tensor:
        return self._along(x, condition, integral=True).sum(1)

    def _along(self, x: Tensor, condition: Tensor | None, integral: bool) -> Tensor:
        def lines(table: int, points: Tensor) -> Tensor:
            return broken_line(points, self.lines[table], integral)

        if not self.blend or condition is None:
            return by_condition(lines, self.conditions, condition, x)
        weights = self._logits(condition, self.precisions).softmax(2)
        parts = [weights[:, :, k].T * lines(k, x) for k in range(len(self.lines))]
        return torch.stack(parts).sum(0)

    def choose_kernel(self, periodic: Sequence[int], spiked: Sequence[bool]) -> None:
        """Widen each column's kernel in the `periodic` conditions, to predict a table left out.

        A `spiked` column keeps one as wide as the tables are apart. It is not centred on its mean,
        so its tables alone carry the cycle of that.
        """
        trained, own = self.conditions, torch.eye(len(self.lines)).to(self.lines) > 0
        apart = (trained[:, None] - trained).square().sum(2)
        spacing = torch.where(apart > 0, apart, _SEPARATE).amin(1).mean().clamp(max=_SEPARATE)
        choices = (1 / spacing).repeat(len(_WIDENINGS), trained.shape[1])
        choices[:, list(periodic)] /= trained.new_tensor(_WIDENINGS)[:, None]
        weights = self._logits(trained, choices).masked_fill(own, -torch.inf).softmax(2)
        errors = trained.new_zeros(len(choices), self.dim)
        for k, (inputs, outputs) in enumerate(self.lines[..., 1:-1].permute(0, 2, 3, 1)):
            images = torch.stack([broken_line(inputs, lines) for lines in self.lines])
            errors += (torch.tensordot(weights[:, k], images, 1) - outputs).abs().mean(1)
        self.precisions.copy_(choices[errors.argmin(0) * ~own.new_tensor(spiked)])

    def _logits(self, condition: Tensor, precisions: Tensor) -> Tensor:
        """Of Gaussian kernels, with the shape (kernels, rows, tables)."""
        scaled = precisions[:, None, :] * self.conditions
        return condition @ scaled.transpose(1, 2) - (scaled * self.conditions).sum(2)[:, None] / 2
