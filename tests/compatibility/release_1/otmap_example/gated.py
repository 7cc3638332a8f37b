"""A map: the identity plus one gated hidden layer."""

import torch
from torch import Tensor, nn

from otmap import Map
from otmap.errors import require


class Gated(Map):
    def __init__(self, dim: int, condition_dim: int = 0, width: int = 64) -> None:
        super().__init__(dim, condition_dim)
        require(width >= 1, f"width must be 1 or more, not {width}.")
        self.hidden = nn.Linear(dim + condition_dim, 2 * width)
        self.output = nn.Linear(width, dim, bias=False)
        nn.init.zeros_(self.output.weight)

    def forward(self, x: Tensor, condition: Tensor | None = None) -> Tensor:
        inputs = x if condition is None else torch.cat([x, condition], 1)
        return x + self.output(nn.functional.glu(self.hidden(inputs)))
