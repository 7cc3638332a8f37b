"""A fully connected residual network."""

from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

from otmap_plugins.maps.backbone import Activation, Backbone, Form, Start, check_size
from otmap_plugins.maps.mlp import perceptron


class _Block(nn.Sequential):
    def forward(self, hidden: Tensor) -> Tensor:
        return hidden + super().forward(hidden)


class ResNet(Backbone):
    """`depth` blocks, each a skip connection around `block_depth` layers."""

    uses_global_generator = False

    def __init__(
        self,
        dim: int,
        condition_dim: int = 0,
        *,
        width: int = 64,
        depth: int = 2,
        block_depth: int = 2,
        form: Form = "displacement",
        activation: Activation = "gelu",
        fourier: int = 0,
        fourier_scale: float = 3.0,
        start: Start = "identity",
    ) -> None:
        check_size(width, block_depth)
        self.block_depth = block_depth
        shape: dict[str, Any] = {"width": width, "depth": depth, "activation": activation}
        super().__init__(
            dim,
            condition_dim,
            form=form,
            fourier=fourier,
            fourier_scale=fourier_scale,
            start=start,
            **shape,
        )

    def layers(
        self, inputs: int, width: int, depth: int, activation: Callable[[], nn.Module]
    ) -> nn.Module:
        entry = perceptron(inputs, width, 1, activation)
        if isinstance(entry[1], nn.PReLU):
            nn.init.constant_(entry[1].weight, -0.25)  # the DPOT paper's first slope
        blocks = (
            _Block(*perceptron(width, width, self.block_depth, activation)) for _ in range(depth)
        )
        return nn.Sequential(entry, *blocks)
