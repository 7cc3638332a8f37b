"""A built-in network's weights in the kernels' form, and their gradients back in its own."""

import math
import threading
from functools import cache
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch

from otmap import Map
from otmap_plugins.fused.arithmetic import F
from otmap_plugins.fused.passes import Trace, Weights
from otmap_plugins.fused.searches import conjugates

#: Points that search side by side. The last ones to end leave the other places idle.
_SEARCHERS = 64
_scratch = threading.local()
_VIEWS: WeakKeyDictionary[Map, tuple[int, dict[str, np.ndarray]]] = WeakKeyDictionary()


def trace_for(weights: Weights, rows: int, slot: str) -> Trace:
    """Room that this thread reuses: fresh pages would cost as much as the pass."""
    (depth, width), inputs = weights.biases.shape, weights.direct.shape[2]
    kept = vars(_scratch).get(slot)
    if kept is None or kept[0] != (rows, depth, width, inputs):
        layered = (depth, rows, width)
        shapes = [(rows, inputs), *[layered] * 5, (rows, inputs), (rows, width)]
        ends = np.cumsum([16 + math.prod(shape) // 16 * 16 for shape in shapes])
        room = kept[2] if kept and len(kept[2]) >= ends[-1] + 16 else np.empty(ends[-1] + 16, F)
        parts = np.split(room[-room.ctypes.data % 64 // 4 :], ends)
        views = (part[: math.prod(s)].reshape(s) for part, s in zip(parts, shapes, strict=False))
        kept = vars(_scratch)[slot] = (rows, depth, width, inputs), Trace(*views), room
    return kept[1]


@cache
def _identity(dim: int) -> np.ndarray:
    return np.eye(dim, dtype=F)


def _arrays_of(network: Map) -> dict[str, np.ndarray]:
    """Views of the parameters, which an optimiser changes in place."""
    first = next(network.parameters())
    if (known := _VIEWS.get(network)) is None or known[0] != first.data_ptr():
        views = {name: p.detach().numpy() for name, p in network.named_parameters()}
        known = _VIEWS[network] = first.data_ptr(), views
    return known[1]


class Fused:
    """The network as it is now. Points are float32, and a missing condition has no columns."""

    def __init__(self, network: Any) -> None:
        self._own = own = _arrays_of(network)
        self.constant: Any = F(0)
        self._gain, dim = network.gain.numpy(), network.dim
        self._outer = self._gain[:, None] * self._gain / F(dim**0.5)
        self._convex, identity = network.convex, _identity(dim)
        if self._convex:
            self._layers = range(len(network.quadratics))
            self._root = identity + self._outer * own["root"]
            mixes, head = (
                [abs(own[f"mixes.{k}"]) for k in self._layers[:-1]],
                abs(own[f"mixes.{self._layers[-1]}"]),
            )
            biases, direct, squared = (
                [own[f"quadratics.{k}.{name}"] for k in self._layers]
                for name in ("affine.bias", "affine.weight", "factors.0.weight")
            )
            quadratic = self._root @ self._root.T + F(network.convexity) * identity
            linear, frequencies = own["shift"] * self._gain, identity[:, :0]
        else:
            self._layers = range(0, len(network.body), 2)
            first, *mixes = (own[f"body.{k}.weight"] for k in self._layers)
            biases, direct, squared = [own[f"body.{k}.bias"] for k in self._layers], [first], []
            self._scale = F(0.2 * dim**0.5) if network.has_potential else self._gain
            head = own["head.weight"] * self._scale.reshape(-1, 1)
            self.constant, frequencies = (
                own["head.bias"] * self._scale,
                network.frequencies.numpy(),
            )
            bend = own.get("quadratic.weight", identity)
            quadratic = identity + self._outer * (bend + bend.T) / 2
            linear = own.get("quadratic.bias", self._gain) * self._gain / F(2 * dim**0.5)
        width, inputs = direct[0].shape
        self.weights = Weights(
            np.array(mixes, F).reshape(-1, width, width),
            np.array(biases),
            np.array(direct),
            np.array(squared, F).reshape(-1, width, inputs),
            *map(np.ascontiguousarray, (head, quadratic, linear, self._gain, frequencies)),
        )

    def zeros(self) -> Weights:
        """For a kernel to add gradients to."""
        return Weights(*(np.zeros(each.shape, F) for each in self.weights))

    def conjugates(
        self, y: np.ndarray, guess: np.ndarray, condition: np.ndarray, steps: int
    ) -> np.ndarray:
        """As `otmap.evaluation.conjugate.conjugate_value`."""
        few, out = _SEARCHERS, np.empty(len(y), F)
        shapes = (4, few, y.shape[1]), (few, condition.shape[1]), (3, few)
        room = *(np.zeros(shape, F) for shape in shapes), np.zeros((2, few), np.int64)
        trace, ones = trace_for(self.weights, few, "searching"), np.ones((few, 1), F)
        conjugates(self.weights, trace, y, guess, condition, steps, ones, *room, out)
        return out - self.constant

    def gradients(self, sums: Weights, by_constant: np.ndarray) -> list[np.ndarray]:
        """In the order of the network's parameters."""
        own, dim = self._own, len(self._gain)
        both, found = sums.quadratic + sums.quadratic.T, {}
        if self._convex:
            found = {"root": self._outer * (both @ self._root), "shift": sums.linear * self._gain}
            for k, mix in zip(self._layers, [*sums.mixes, sums.head], strict=True):
                found[f"mixes.{k}"] = mix * np.sign(own[f"mixes.{k}"])
                found[f"quadratics.{k}.affine.bias"] = sums.biases[k]
                found[f"quadratics.{k}.affine.weight"] = sums.direct[k]
                found[f"quadratics.{k}.factors.0.weight"] = sums.squared[k]
            return [found[name] for name in own]
        for k, weight, bias in zip(
            self._layers, [*sums.direct, *sums.mixes], sums.biases, strict=True
        ):
            found |= {f"body.{k}.weight": weight, f"body.{k}.bias": bias}
        found["head.weight"] = sums.head * self._scale.reshape(-1, 1)
        found["head.bias"] = by_constant * self._scale
        found["quadratic.weight"] = self._outer * both / 2
        found["quadratic.bias"] = sums.linear * self._gain / F(2 * dim**0.5)
        return [found[name] for name in own]


def as_arrays(x: torch.Tensor, condition: torch.Tensor | None) -> tuple[np.ndarray, np.ndarray]:
    points = np.ascontiguousarray(x.detach().numpy())
    if condition is None:
        return points, np.empty((len(points), 0), F)
    return points, np.ascontiguousarray(condition.detach().numpy(), F)


def fused(network: Map, points: torch.Tensor) -> Fused | None:
    """None unless the network is one that the kernels know, and all is float32 on the host."""
    usable = vars(network).get("fusable") and points.is_cpu and points.dtype == torch.float32
    return Fused(network) if usable and len(points) else None
