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
from otmap_plugins.fused.passes import (
    Trace,
    Weights,
    add_gradients,
    add_slope_gradients,
    backward,
    climb,
    forward,
    potential,
)

#: Points that a pass takes at a time when it need keep no trace, so that it stays in the cache.
_ROWS = 512
_scratch = threading.local()
_VIEWS: WeakKeyDictionary[Map, tuple[int, dict[str, np.ndarray]]] = WeakKeyDictionary()


def _trace(weights: Weights, rows: int, slot: str) -> Trace:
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


@cache
def _ones(rows: int) -> np.ndarray:
    return np.ones((rows, 1), F)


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
        self._constant: Any = F(0)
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
            self._constant, frequencies = (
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
        self._sums: Weights | None = None
        self._by_constant: Any = 0

    @property
    def sums(self) -> Weights:
        """The gradients so far."""
        if self._sums is None:
            self._sums = Weights(*(np.zeros(each.shape, F) for each in self.weights))
        return self._sums

    def potential(
        self, x: np.ndarray, condition: np.ndarray, slot: str = "passing"
    ) -> tuple[np.ndarray, np.ndarray, Trace]:
        """The values, the gradients, and a trace that lasts until `slot` is used again."""
        trace, values, images = (
            _trace(self.weights, len(x), slot),
            np.empty(len(x), F),
            np.empty_like(x),
        )
        potential(self.weights, trace, x, condition, _ones(len(x)), values, images)
        return values + self._constant, images, trace

    def climbed(
        self, y: np.ndarray, guess: np.ndarray, condition: np.ndarray, box: np.ndarray, steps: int
    ) -> np.ndarray:
        """As `otmap.toolkit.conjugate_point`."""
        trace, room = _trace(self.weights, len(y), "passing"), np.zeros((4, *y.shape), F)
        room[0], values = guess, np.empty(len(y), F)
        climb(self.weights, trace, y, condition, box, steps, _ones(len(y)), values, room)
        return room[0]

    def on_tensors(
        self, x: torch.Tensor, condition: torch.Tensor | None
    ) -> tuple[torch.Tensor, torch.Tensor]:
        points, given = as_arrays(x, condition)
        parts = [
            self.potential(points[k : k + _ROWS], given[k : k + _ROWS])[:2]
            for k in range(0, len(points), _ROWS)
        ]
        values, images = (
            torch.from_numpy(np.concatenate(each)) for each in zip(*parts, strict=True)
        )
        return values, images

    def add_potential(
        self, trace: Trace, x: np.ndarray, shares: np.ndarray, directions: np.ndarray | None = None
    ) -> None:
        """Add the gradient of the sum of shares * f(x) + directions . grad f(x)."""
        sums, pulled, more = self.sums, x * (shares[:, None] / 2), trace.deltas[:0]
        sums.linear[:] += shares @ x
        if directions is not None:
            along = _trace(self.weights, len(x), "along")
            add_slope_gradients(self.weights, trace, directions, along, sums)
            pulled, more = pulled + directions, along.deltas
            sums.linear[:] += directions.sum(0)
        add_gradients(self.weights, trace, sums, shares.reshape(-1, 1), shares, more)
        sums.quadratic[:] += pulled.T @ x
        self._by_constant += shares.sum(keepdims=True)

    def moved(self, x: np.ndarray, condition: np.ndarray, slot: str) -> tuple[np.ndarray, Trace]:
        """Of a network in displacement form."""
        trace = _trace(self.weights, len(x), slot)
        forward(self.weights, trace, x, condition)
        return trace.hidden[-1] @ self.weights.head.T + self._constant + x, trace

    def add_moved(self, trace: Trace, pulls: np.ndarray) -> None:
        """Add the gradient of the sum of `pulls` times the moved points."""
        backward(self.weights, trace, pulls, False)
        ones, none = _ones(len(pulls))[:, 0], trace.deltas[:0]
        add_gradients(self.weights, trace, self.sums, pulls, ones, none)
        self._by_constant += pulls.sum(0)

    def gradients(self) -> list[np.ndarray]:
        """In the order of the network's parameters."""
        sums, own, dim = self.sums, self._own, len(self._gain)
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
        found["head.bias"] = self._by_constant * self._scale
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
