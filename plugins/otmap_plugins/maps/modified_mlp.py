"""A perceptron whose layers blend two encodings of the input."""

from collections.abc import Callable

from torch import Tensor, nn

from otmap_plugins.maps.backbone import Backbone
from otmap_plugins.maps.mlp import perceptron


class _Blend(nn.Module):
    def __init__(
        self, inputs: int, width: int, depth: int, activation: Callable[[], nn.Module]
    ) -> None:
        super().__init__()
        self.u, self.v = (perceptron(inputs, width, 1, activation) for _ in range(2))
        sizes = [inputs] + [width] * (depth - 1)
        self.gates = nn.ModuleList(perceptron(size, width, 1, activation) for size in sizes)

    def forward(self, hidden: Tensor) -> Tensor:
        v = self.v(hidden)
        difference = self.u(hidden) - v
        for gate in self.gates:
            hidden = v + gate(hidden) * difference
        return hidden


class ModifiedMLP(Backbone):
    """Each layer gives Z U + (1 - Z) V, with U and V of the input and Z of the layer before."""

    uses_global_generator = False

    def layers(
        self, inputs: int, width: int, depth: int, activation: Callable[[], nn.Module]
    ) -> nn.Module:
        return _Blend(inputs, width, depth, activation)
