"""What the plain networks share: their two forms, their inputs and their start."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Literal

import torch
from torch import Tensor, nn

from otmap.errors import require
from otmap.toolkit import generator
from otmap_plugins.maps.fusing import Fusable

Form = Literal["displacement", "gradient"]
Activation = Literal["silu", "relu", "prelu", "gelu", "tanh"]
Start = Literal["identity", "glorot"]

ACTIVATIONS: dict[str, Callable[[], nn.Module]] = {
    "silu": nn.SiLU,
    "relu": nn.ReLU,
    "prelu": nn.PReLU,
    "gelu": nn.GELU,
    "tanh": nn.Tanh,
}
MAX_WIDTH, MAX_DEPTH = 8192, 64
# Columns narrower than this share of the widest are turned down in proportion.
_NARROW = 0.1


def check_size(width: int, depth: int) -> None:
    require(1 <= width <= MAX_WIDTH, f"width must be from 1 to {MAX_WIDTH}, not {width}.")
    require(1 <= depth <= MAX_DEPTH, f"depth must be from 1 to {MAX_DEPTH}, not {depth}.")


def column_gain(x: Tensor) -> Tensor:
    """1 for ordinary columns, and less for one so narrow that a network's noise would swamp it."""
    spread = x.std(0)
    return (spread / (_NARROW * spread.max()).clamp(min=1e-30)).clamp(max=1)


class _Undrawn(nn.Linear):
    def reset_parameters(self) -> None:
        """`linear` fills them in."""


def linear(inputs: int, outputs: int, bias: bool = True) -> nn.Linear:
    """`nn.Linear` with torch's usual start, but drawn from the fit's own generator."""
    layer = _Undrawn(inputs, outputs, bias)
    nn.init.kaiming_uniform_(layer.weight, 5**0.5, generator=generator())
    if bias:
        nn.init.uniform_(layer.bias, -1 / inputs**0.5, 1 / inputs**0.5, generator())
    return layer


def zeroed(layer: nn.Linear) -> nn.Linear:
    for parameter in layer.parameters():
        nn.init.zeros_(parameter)
    return layer


@torch.no_grad()
def _sharpen(layers: list[nn.Linear], plain_inputs: int) -> None:
    """At torch's default scale a smooth network is almost linear, and learns edges slowly.

    Fourier features start weak instead, so that the map has ripples only where the data does.
    """
    first, bound = layers[0], 3 / plain_inputs**0.5
    first.weight[:, :plain_inputs].uniform_(-bound, bound, generator=generator())
    first.weight[:, plain_inputs:].mul_(0.3)
    first.bias.uniform_(-bound, bound, generator=generator())
    for layer in layers[1:]:
        layer.weight.mul_(2)


class Backbone(Fusable):
    """x + f(x), or the gradient of a quadratic + f(x); a subclass gives f's hidden layers.

    `fourier` adds that many random sine and cosine pairs, with frequencies of standard deviation
    `fourier_scale`, to the inputs. `start="glorot"` is the DPOT paper's random start.
    """

    gain: Tensor
    frequencies: Tensor

    def __init__(
        self,
        dim: int,
        condition_dim: int = 0,
        *,
        width: int = 64,
        depth: int = 3,
        form: Form = "displacement",
        activation: Activation = "gelu",
        fourier: int = 0,
        fourier_scale: float = 3.0,
        start: Start = "identity",
    ) -> None:
        super().__init__(dim, condition_dim)
        check_size(width, depth)
        require(0 <= fourier <= MAX_WIDTH, f"fourier must be from 0 to {MAX_WIDTH}, not {fourier}.")
        require(fourier_scale > 0, f"fourier_scale must be positive, not {fourier_scale}.")
        require(form in ("displacement", "gradient"), "form must be displacement or gradient.")
        require(activation in ACTIVATIONS, f"activation must be one of {', '.join(ACTIVATIONS)}.")
        self.has_potential = form == "gradient"
        self.register_buffer("gain", torch.ones(dim))
        self.register_buffer("frequencies", torch.empty(dim, fourier))
        if not self.gain.is_meta:  # where drawing imports torch's compiler
            self.frequencies.normal_(0, fourier_scale, generator=generator())
        self.body = self.layers(
            dim + condition_dim + 2 * fourier, width, depth, ACTIVATIONS[activation]
        )
        self.head = zeroed(linear(width, 1 if self.has_potential else dim))
        layers = [layer for layer in self.body.modules() if isinstance(layer, nn.Linear)]
        if start == "glorot":
            for layer in (*layers, self.head):
                nn.init.xavier_normal_(zeroed(layer).weight, generator=generator())
        elif not self.gain.is_meta:
            _sharpen(layers, dim + condition_dim)
        if self.has_potential:
            self.quadratic = zeroed(linear(dim, dim))

    @abstractmethod
    def layers(
        self, inputs: int, width: int, depth: int, activation: Callable[[], nn.Module]
    ) -> nn.Module:
        """A network from `inputs` features to `width`."""

    def adapt(self, x: Tensor) -> None:
        self.gain.copy_(column_gain(x))

    def forward(self, x: Tensor, condition: Tensor | None = None) -> Tensor:
        if self.has_potential:
            return self.potential_gradient(x, condition)
        return x + self.gain * self._output(x, condition)

    def potential(self, x: Tensor, condition: Tensor | None = None) -> Tensor:
        if not self.has_potential:
            return super().potential(x, condition)
        # With these factors, a step of the optimiser moves a coordinate as far in any dimension.
        bend = self.quadratic(x * self.gain) * (self.gain / self.dim**0.5)
        quadratic = (x * (x + bend)).sum(1) / 2
        return quadratic + 0.2 * self.dim**0.5 * self._output(x, condition)[:, 0]

    def _output(self, x: Tensor, condition: Tensor | None) -> Tensor:
        features = [x * self.gain] if condition is None else [x * self.gain, condition]
        if self.frequencies.shape[1]:
            phase = features[0] @ self.frequencies
            features += [phase.sin(), phase.cos()]
        return self.head(self.body(torch.cat(features, 1) if len(features) > 1 else features[0]))
