"""The out-of-sample map of an entropic plan (Pooladian and Niles-Weed, 2021)."""

import torch
from torch import Tensor

from otmap import Map
from otmap.errors import require

_BLOCK_VALUES = 2**22


class EntropicMap(Map):
    """A softmax mean of stored target points: the gradient of eps log sum exp((x.y - g) / eps)."""

    uses_global_generator = False
    has_potential = convex = True
    trainable = False
    targets: Tensor
    prices: Tensor
    epsilon: Tensor

    def __init__(self, dim: int, condition_dim: int = 0, *, points: int = 2048) -> None:
        super().__init__(dim, condition_dim)
        require(points >= 1, f"points must be 1 or more, not {points}.")
        self.register_buffer("targets", torch.zeros(points, dim))
        self.register_buffer("prices", torch.zeros(points))
        self.register_buffer("epsilon", torch.ones(()))

    def forward(self, x: Tensor, condition: Tensor | None = None) -> Tensor:
        return torch.cat([self._logits(part).softmax(1) @ self.targets for part in self._blocks(x)])

    def potential(self, x: Tensor, condition: Tensor | None = None) -> Tensor:
        return self.epsilon * torch.cat(
            [self._logits(part).logsumexp(1) for part in self._blocks(x)]
        )

    def _logits(self, x: Tensor) -> Tensor:
        return (x @ self.targets.T - self.prices) / self.epsilon

    def _blocks(self, x: Tensor) -> tuple[Tensor, ...]:
        if not isinstance(x.shape[0], int):  # being exported, for any number of rows
            return (x,)
        return x.split(max(1, _BLOCK_VALUES // len(self.targets)))
