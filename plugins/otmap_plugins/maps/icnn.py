"""DenseICNN (Korotin et al., 2021): the gradient of a potential that is convex by construction."""

import torch
from torch import Tensor, nn
from torch.nn.functional import celu

from otmap.errors import require
from otmap.toolkit import generator
from otmap_plugins.maps.backbone import check_size, column_gain, linear
from otmap_plugins.maps.fusing import MOST_FUSED_DIMENSIONS, Fusable


class _Quadratic(nn.Module):
    """Each unit is affine in x and the condition, plus the squares of `rank` such functions."""

    def __init__(self, inputs: int, width: int, rank: int) -> None:
        super().__init__()
        self.affine = linear(inputs, width)
        self.factors = nn.ModuleList(linear(inputs, width, bias=False) for _ in range(rank))
        with torch.no_grad():
            for parameter in self.factors.parameters():
                parameter.mul_(0.3)

    def forward(self, inputs: Tensor) -> Tensor:
        total = self.affine(inputs)
        for factor in self.factors:
            root = factor(inputs)
            total = total.addcmul(root, root)
        return total


class ICNN(Fusable):
    """Every layer adds a convex quadratic of the input to a positive mix of the layer before.

    Mixing weights enter by their absolute value, and CELU is convex and rising, so no parameter
    value breaks convexity. `last_width` narrows the last layer; `convexity` is the least
    curvature.
    """

    uses_global_generator = False
    has_potential = convex = True
    gain: Tensor

    def __init__(
        self,
        dim: int,
        condition_dim: int = 0,
        *,
        width: int = 64,
        depth: int = 3,
        last_width: int | None = None,
        rank: int = 1,
        convexity: float = 1e-6,
    ) -> None:
        super().__init__(dim, condition_dim)
        widths = [width] * (min(depth, 64) - 1) + [width if last_width is None else last_width]
        check_size(width, depth)
        check_size(widths[-1], depth)
        require(0 <= rank <= 64, f"rank must be from 0 to 64, not {rank}.")
        require(convexity >= 0, f"convexity cannot be negative, as {convexity} is.")
        self.convexity = convexity
        plain = type(self) is ICNN and rank == 1 and widths[-1] == width
        self.fusable = plain and dim <= MOST_FUSED_DIMENSIONS
        self.register_buffer("gain", torch.ones(dim))
        self.quadratics = nn.ModuleList(_Quadratic(dim + condition_dim, w, rank) for w in widths)
        self.mixes = nn.ParameterList(
            torch.empty(after, before).uniform_(0, 1 / before, generator=generator())
            for before, after in zip(widths, [*widths[1:], 1], strict=True)
        )
        # With these the map starts near the identity, and can shrink as well as stretch.
        self.root = nn.Parameter(torch.zeros(dim, dim))
        self.shift = nn.Parameter(torch.zeros(dim))

    def adapt(self, x: Tensor) -> None:
        self.gain.copy_(column_gain(x))

    def forward(self, x: Tensor, condition: Tensor | None = None) -> Tensor:
        return self.potential_gradient(x, condition)

    def potential(self, x: Tensor, condition: Tensor | None = None) -> Tensor:
        scaled = x * self.gain
        inputs = scaled if condition is None else torch.cat([scaled, condition], 1)
        mixed: Tensor | float = 0.0
        for quadratic, mix in zip(self.quadratics, self.mixes, strict=True):
            mixed = nn.functional.linear(celu(quadratic(inputs) + mixed), mix.abs())
        stretched = x + (scaled @ self.root) * (self.gain / self.dim**0.5)
        curvature = (stretched * stretched + self.convexity * x * x).sum(1) / 2
        return curvature + scaled @ self.shift + torch.as_tensor(mixed)[:, 0]
