"""One form for `mlp` and `icnn`, with their weights where a tape can read them.

With inputs u, layer l is h[l] = activation(mix h[l - 1] + bias + direct u + (squared u)^2). The
inputs are gain * x, the condition, and the sines and cosines of gain * x at some frequencies.
A potential is head h[-1] + x.(quadratic x) / 2 + linear.x + constant.
"""

import itertools
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch

from otmap.toolkit import Tape, can_record
from otmap_plugins.fused.activations import Activation, celu, gelu


class Weights(NamedTuple):
    """Views of a network's parameters and then its buffers."""

    arrays: Mapping[str, np.ndarray]
    parameters: int
    #: The least curvature of a convex network, and None for a perceptron.
    convexity: float | None
    #: Networks with the same `kind` can use the same tapes.
    kind: Hashable


def is_plain(tensor: torch.Tensor) -> bool:
    return tensor.is_cpu and tensor.dtype == torch.float32


def weights_of(network: Any) -> Weights | None:
    """None unless the network has this form, and is float32 on the host."""
    if not (vars(network).get("fusable") and can_record()):
        return None
    tensors = dict(network.named_parameters())
    size = sum(each.numel() for each in tensors.values())
    tensors |= dict(network.named_buffers())
    if not all(is_plain(each) and each.is_contiguous() for each in tensors.values()):
        return None
    arrays = {name: each.detach().numpy() for name, each in tensors.items()}
    convexity = network.convexity if network.convex else None
    kind = convexity, *((name, each.shape) for name, each in arrays.items())
    return Weights(arrays, size, convexity, kind)


class Weight(NamedTuple):
    value: np.ndarray
    #: Where the loss's derivative in it is summed.
    gradient: np.ndarray


@dataclass
class Layer:
    bias: Weight
    mix: Weight | None = None
    direct: Weight | None = None
    squared: Weight | None = None


class Network:
    """A tape's own copy of a network's weights. It records the step from those to this form."""

    activation: Activation
    layers: list[Layer]
    head: Weight
    constant: Weight
    #: Only a potential has these two.
    quadratic: Weight
    linear: Weight

    def __init__(self, tape: Tape, weights: Weights) -> None:
        self.tape, sizes = tape, [each.size for each in weights.arrays.values()]
        self._values, self._sums = np.zeros((2, sum(sizes)), np.float32)
        #: The derivatives in the parameters, one after another.
        self.gradient = self._sums[: weights.parameters]
        starts = itertools.accumulate(sizes, initial=0)
        self._own = {
            name: Weight(*(_as_matrix(flat[start:], like) for flat in (self._values, self._sums)))
            for (name, like), start in zip(weights.arrays.items(), starts, strict=False)
        }
        self._flat = [self._sums[None]]
        self.gain = self._own["gain"].value
        self.dim = len(self.gain)
        self.frequencies = self._own.get("frequencies", Weight(self.gain[:, :0], self.gain)).value

    @staticmethod
    def of(tape: Tape, weights: Weights) -> "Network":
        return (_Perceptron if weights.convexity is None else _Convex)(tape, weights)

    @property
    def has_potential(self) -> bool:
        return hasattr(self, "quadratic")

    @property
    def inputs(self) -> int:
        assert self.layers[0].direct is not None
        return self.layers[0].direct.value.shape[1]

    def load(self, weights: Weights) -> None:
        np.concatenate(list(weights.arrays.values()), axis=None, out=self._values)

    def clear_gradients(self) -> None:
        for sums in self._flat:
            self.tape.set(sums, lambda zero: zero, 0)

    def collect_gradients(self) -> None:
        """Record the way back, from the derivatives in this form to those in the parameters."""
        raise NotImplementedError

    def _derived(self, rows: int, columns: int) -> Weight:
        weight = Weight(*np.zeros((2, rows, columns), np.float32))
        self._flat.append(weight.gradient)
        return weight


def _as_matrix(flat: np.ndarray, like: np.ndarray) -> np.ndarray:
    return flat[: like.size].reshape(like.shape if like.ndim == 2 else (like.size, 1))


class _Perceptron(Network):
    activation = staticmethod(gelu)

    def __init__(self, tape: Tape, weights: Weights) -> None:
        super().__init__(tape, weights)
        own, gain, dim = self._own, self.gain, self.dim
        names = [n.removesuffix("bias") for n in own if n.startswith("body.") and "bias" in n]
        self.layers = [Layer(own[f"{name}bias"], own[f"{name}weight"]) for name in names]
        first = self.layers[0]
        first.direct, first.mix = first.mix, None
        self.head = self._derived(*own["head.weight"].value.shape)
        self._scaled = [(self.head, own["head.weight"], gain)]
        if "quadratic.weight" in own:
            self.quadratic, self.linear = self._derived(dim, dim), self._derived(dim, 1)
            self._slope = tape.matrix(dim, 1)
            tape.set(self._slope, lambda gain, root: gain / (2 * root), gain, dim**0.5)
            self._scaled = [
                (self.head, own["head.weight"], np.full((1, 1), 0.2 * dim**0.5, np.float32)),
                (self.linear, own["quadratic.bias"], self._slope),
            ]
            bend, identity = own["quadratic.weight"].value, np.eye(dim, dtype=np.float32)
            tape.set(self.quadratic.value, _symmetric, bend, bend.T, self._slope, gain.T, identity)
        self.constant = self._derived(len(self.head.value), 1)
        self._scaled.append((self.constant, own["head.bias"], self._scaled[0][2]))
        for derived, parameter, factor in self._scaled:
            tape.set(derived.value, lambda value, factor: value * factor, parameter.value, factor)

    def collect_gradients(self) -> None:
        tape = self.tape
        for derived, parameter, factor in self._scaled:
            tape.set(parameter.gradient, lambda by, factor: by * factor, derived.gradient, factor)
        if self.has_potential:
            by, bend = self.quadratic.gradient, self._own["quadratic.weight"]
            tape.set(bend.gradient, _symmetric, by, by.T, self._slope, self.gain.T, 0)


def _symmetric(entry: Any, mirrored: Any, left: Any, right: Any, base: Any) -> Any:
    return base + (entry + mirrored) * left * right


class _Convex(Network):
    activation = staticmethod(celu)

    def __init__(self, tape: Tape, weights: Weights) -> None:
        super().__init__(tape, weights)
        own, gain, dim = self._own, self.gain, self.dim
        self._signed = [each for name, each in own.items() if name.startswith("mixes.")]
        *mixes, self.head = (self._positive(each) for each in self._signed)
        parts = "affine.bias", "affine.weight", "factors.0.weight"
        self.layers = []
        for k, mix in enumerate([None, *mixes]):
            bias, direct, squared = (own[f"quadratics.{k}.{part}"] for part in parts)
            self.layers.append(Layer(bias, mix, direct, squared))
        self.quadratic, self.linear = self._derived(dim, dim), self._derived(dim, 1)
        self.constant, self._stretch = self._derived(1, 1), self._derived(dim, dim)
        identity, stretch = np.eye(dim, dtype=np.float32), self._stretch.value
        tape.set(self.linear.value, lambda shift, gain: shift * gain, own["shift"].value, gain)
        tape.set(stretch, _rescaled, own["root"].value, gain, gain.T, dim**-0.5, identity)
        tape.set(self.quadratic.value, lambda a, b: a * b, identity, weights.convexity or 0)
        tape.product(self.quadratic.value, stretch, stretch.T, add=True)

    def _positive(self, signed: Weight) -> Weight:
        value = np.zeros_like(signed.value)
        self.tape.set(value, lambda weight: abs(weight), signed.value)
        return Weight(value, signed.gradient)

    def collect_gradients(self) -> None:
        tape, own, gain, by = self.tape, self._own, self.gain, self.quadratic.gradient
        for value, gradient in self._signed:
            tape.set(gradient, lambda w, g: (w > 0).where(g, (w < 0).where(-g, 0)), value, gradient)
        tape.set(own["shift"].gradient, lambda by, gain: by * gain, self.linear.gradient, gain)
        for side in (by, by.T):
            tape.product(self._stretch.gradient, side, self._stretch.value, add=True)
        scaling = gain, gain.T, self.dim**-0.5, 0
        tape.set(own["root"].gradient, _rescaled, self._stretch.gradient, *scaling)


def _rescaled(entry: Any, left: Any, right: Any, factor: Any, base: Any) -> Any:
    return base + entry * left * right * factor
