"""A multilayer perceptron."""

from collections.abc import Callable

from torch import nn

from otmap_plugins.maps.backbone import Backbone, linear
from otmap_plugins.maps.fusing import MOST_FUSED_DIMENSIONS


def perceptron(
    inputs: int, width: int, depth: int, activation: Callable[[], nn.Module]
) -> nn.Sequential:
    sizes = [inputs] + [width] * (depth - 1)
    return nn.Sequential(*(part for size in sizes for part in (linear(size, width), activation())))


class MLP(Backbone):
    """`depth` hidden layers of `width` units."""

    uses_global_generator = False

    def layers(
        self, inputs: int, width: int, depth: int, activation: Callable[[], nn.Module]
    ) -> nn.Module:
        self.fusable = (
            type(self) is MLP and activation is nn.GELU and self.dim <= MOST_FUSED_DIMENSIONS
        )
        return perceptron(inputs, width, depth, activation)
