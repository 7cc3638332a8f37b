"""Record a network's passes over some points: forward, back, and to its weights' gradients."""

from collections.abc import Callable
from typing import Any

import numpy as np

from otmap_plugins.fused.activations import Activation, sine_and_cosine
from otmap_plugins.fused.network import Network


class Pass:
    """Room for a fixed number of points, which any number of passes may use in turn.

    `second_order` keeps what the gradient of a loss on the potential's slope needs.
    """

    def __init__(self, network: Network, points: int, second_order: bool = False) -> None:
        self.network, self.tape, self.points = network, network.tape, points
        dim, waves = network.frequencies.shape
        self.inputs, self.pulls = self.rows(network.inputs), self.rows(network.inputs)
        plain = network.inputs - 2 * waves
        self._x, self._condition = slice(dim), slice(dim, plain)
        self._sines, self._cosines = slice(plain, plain + waves), slice(plain + waves, None)
        #: By layer: h, the activation's slope and curvature, and `squared` u.
        self.hidden, self.slopes, self.roots = self._layered(), self._layered(), self._layered()
        self.curvatures = self._layered() if second_order else []
        #: By layer: the output's derivative in h, and before the activation.
        self.deltas = self._layered()
        self.reaches = self._layered() if second_order else self.deltas
        self.spare, self._ones = self.rows(max(map(len, self.hidden))), np.ones((points, 1), "f4")

    def rows(self, count: int) -> np.ndarray:
        return self.tape.matrix(count, self.points)

    def _layered(self) -> list[np.ndarray]:
        return [self.rows(len(layer.bias.value)) for layer in self.network.layers]

    def forward(self, x: np.ndarray, condition: np.ndarray) -> None:
        tape, network, inputs = self.tape, self.network, self.inputs
        tape.set(inputs[self._x], lambda x, gain: x * gain, x, network.gain)
        tape.set(inputs[self._condition], lambda condition: condition, condition)
        if len(sines := inputs[self._sines]):
            tape.product(sines, network.frequencies.T, inputs[self._x])
            tape.set((sines, inputs[self._cosines]), sine_and_cosine, sines)
        for k, layer in enumerate(network.layers):
            self._linear_parts(k, inputs, self.hidden, self.roots)
            roots = [self.roots[k]] if layer.squared else []
            outputs = [self.hidden[k], self.slopes[k], *self.curvatures[k : k + 1]]
            activate = _activation(network.activation, bool(roots))
            tape.set(outputs, activate, self.hidden[k], layer.bias.value, *roots)

    def _linear_parts(
        self, k: int, inputs: np.ndarray, hidden: list[np.ndarray], roots: list[np.ndarray]
    ) -> None:
        layer = self.network.layers[k]
        if layer.mix:
            self.tape.product(hidden[k], layer.mix.value, hidden[k - 1])
        if layer.direct:
            self.tape.product(hidden[k], layer.direct.value, inputs, add=bool(layer.mix))
        if layer.squared:
            self.tape.product(roots[k], layer.squared.value, inputs)

    def backward(self, top: np.ndarray) -> None:
        """From `top`, the output's derivative in the last layer's h."""
        tape, reach = self.tape, top
        for k, layer in reversed(list(enumerate(self.network.layers))):
            tape.set(self.deltas[k], lambda reach, slope: reach * slope, reach, self.slopes[k])
            if layer.mix:
                tape.product(reach := self.reaches[k - 1], layer.mix.value.T, self.deltas[k])

    def displace(self, x: np.ndarray, condition: np.ndarray, images: np.ndarray) -> None:
        """The `images` under a network in displacement form."""
        self.forward(x, condition)
        self.tape.set(images, lambda x, shift: x + shift, x, self.network.constant.value)
        self.tape.product(images, self.network.head.value, self.hidden[-1], add=True)

    def potential(
        self,
        x: np.ndarray,
        condition: np.ndarray,
        images: np.ndarray,
        values: np.ndarray | None = None,
    ) -> None:
        """The potential's gradients `images`, and its `values` without the constant."""
        tape, network, pulls = self.tape, self.network, self.pulls
        self.forward(x, condition)
        self.backward(network.head.value.T)
        for k, layer in enumerate(network.layers):
            if layer.direct:
                tape.product(pulls, layer.direct.value.T, self.deltas[k], add=bool(k))
            if layer.squared:
                doubled = self._doubled(self.deltas[k], self.roots[k])
                tape.product(pulls, layer.squared.value.T, doubled, add=True)
        if len(by_sines := pulls[self._sines]):
            waves = self.inputs[self._sines], pulls[self._cosines], self.inputs[self._cosines]
            tape.set(by_sines, lambda by_s, s, by_c, c: by_s * c - by_c * s, by_sines, *waves)
            tape.product(pulls[self._x], network.frequencies, by_sines, add=True)
        tape.product(images, network.quadratic.value, x)
        linear = network.linear.value
        if values is not None:
            tape.sum(values, lambda x, bent, linear: x * (0.5 * bent + linear), x, images, linear)
            tape.product(values, network.head.value, self.hidden[-1], add=True)
        terms = images, linear, pulls[self._x], network.gain
        tape.set(images, lambda bent, linear, pull, gain: bent + linear + pull * gain, *terms)

    def _doubled(self, delta: np.ndarray, root: np.ndarray) -> np.ndarray:
        spare = self.spare[: len(delta)]
        self.tape.set(spare, lambda delta, root: 2 * delta * root, delta, root)
        return spare

    def add_displacement_gradients(self, by_images: np.ndarray) -> None:
        """After `displace`: those of a loss with the derivative `by_images`."""
        tape, network = self.tape, self.network
        tape.product(self.reaches[-1], network.head.value.T, by_images)
        self.backward(self.reaches[-1])
        tape.product(network.head.gradient, by_images, self.hidden[-1].T, add=True)
        tape.product(network.constant.gradient, by_images, self._ones, add=True)
        self._add_layer_gradients()

    def add_potential_gradients(
        self, x: np.ndarray, by_values: np.ndarray, by_images: np.ndarray | None = None
    ) -> None:
        """After `potential`: those of a loss with these derivatives. They spoil the pass."""
        tape, network, moves = self.tape, self.network, self.rows(len(x))
        more: Any = [0] * len(self.deltas) if by_images is None else self._along(by_images)
        for delta, own in zip(self.deltas, more, strict=True):
            tape.set(delta, lambda delta, share, more: delta * share + more, delta, by_values, own)
        self._add_layer_gradients()
        tape.product(network.head.gradient, by_values, self.hidden[-1].T, add=True)
        for factor, weight, inputs in (
            (0.5, network.quadratic, x.T),
            (1, network.linear, self._ones),
        ):
            terms = x, by_values, factor, 0 if by_images is None else by_images
            tape.set(moves, lambda x, share, factor, along: factor * share * x + along, *terms)
            tape.product(weight.gradient, moves, inputs, add=True)

    def _add_layer_gradients(self) -> None:
        for k, layer in enumerate(self.network.layers):
            self.tape.product(layer.bias.gradient, self.deltas[k], self._ones, add=True)
            self._add_outer_products(k, self.inputs, self.hidden)

    def _add_outer_products(self, k: int, inputs: np.ndarray, hidden: list[np.ndarray]) -> None:
        tape, layer, delta = self.tape, self.network.layers[k], self.deltas[k]
        if layer.mix:
            tape.product(layer.mix.gradient, delta, hidden[k - 1].T, add=True)
        if layer.direct:
            tape.product(layer.direct.gradient, delta, inputs.T, add=True)
        if layer.squared:
            doubled = self._doubled(delta, self.roots[k])
            tape.product(layer.squared.gradient, doubled, inputs.T, add=True)

    def _along(self, directions: np.ndarray) -> list[np.ndarray]:
        """For the potential's slope in `directions`, add the gradients that `deltas` give at once.

        The rest goes through the activations, and is returned as further deltas.
        """
        tape, network, inputs = self.tape, self.network, self.rows(len(self.inputs))
        changes, roots, bends = self._layered(), self._layered(), self.curvatures
        tape.set(inputs[self._x], lambda x, gain: x * gain, directions, network.gain)
        if len(turns := inputs[self._sines]):
            tape.product(turns, network.frequencies.T, inputs[self._x])
            waves = self.inputs[self._sines], self.inputs[self._cosines]
            tape.set((turns, inputs[self._cosines]), lambda t, s, c: (t * c, -t * s), turns, *waves)
        reaches = [*self.reaches[:-1], network.head.value.T]
        for k, (layer, change) in enumerate(zip(network.layers, changes, strict=True)):
            self._linear_parts(k, inputs, changes, roots)
            self._add_outer_products(k, inputs, changes)
            if layer.squared:
                tape.set(change, lambda z, a, b: z + 2 * a * b, change, roots[k], self.roots[k])
                doubled = self._doubled(self.deltas[k], roots[k])
                tape.product(layer.squared.gradient, doubled, self.inputs.T, add=True)
            terms = change, self.slopes[k], bends[k], reaches[k]
            tape.set((change, bends[k]), lambda z, s, c, reach: (z * s, z * c * reach), *terms)
        tape.product(network.head.gradient, self._ones.T, changes[-1].T, add=True)
        for k, layer in reversed(list(enumerate(network.layers))):
            if layer.mix:
                back, before = self.spare[: len(bends[k - 1])], bends[k - 1]
                tape.product(back, layer.mix.value.T, bends[k])
                tape.set(
                    before, lambda own, back, s: own + back * s, before, back, self.slopes[k - 1]
                )
        return bends


def _activation(function: Activation, with_root: bool) -> Callable[..., Any]:
    if with_root:
        return lambda z, bias, root: function(root * root + z + bias)
    return lambda z, bias: function(z + bias)
