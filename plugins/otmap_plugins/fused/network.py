"""A built-in network in the kernels' form."""

import math
import threading
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch

from otmap import Map
from otmap.toolkit import can_compile
from otmap_plugins.fused.arithmetic import F
from otmap_plugins.fused.packing import Packing
from otmap_plugins.fused.passes import Trace, Weights
from otmap_plugins.fused.searches import conjugates

#: Points that search side by side. The last ones to end leave the other places idle.
_SEARCHERS = 64
_scratch = threading.local()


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


#: An array's shape, the parameters that fill it in order, and what they are multiplied by.
_Slot = tuple[tuple[int, ...], list[str], Any]


def _slots(network: Any, own: dict[str, np.ndarray]) -> dict[str, _Slot]:
    gain, dim = network.gain.numpy(), network.dim
    outer = gain[:, None] * gain / dim**0.5
    if network.convex:
        layers = range(len(network.quadratics))
        *mixes, head = (f"mixes.{k}" for k in layers)
        biases, direct, squared = (
            [f"quadratics.{k}.{name}" for k in layers]
            for name in ("affine.bias", "affine.weight", "factors.0.weight")
        )
        bend, linear, constant, scale, slope = ["root"], ["shift"], [], np.ones(1), gain
    else:
        layers = range(0, len(network.body), 2)
        first, *mixes = (f"body.{k}.weight" for k in layers)
        biases, direct, squared = [f"body.{k}.bias" for k in layers], [first], []
        head, constant, slope = "head.weight", ["head.bias"], gain / (2 * dim**0.5)
        bend, linear, scale = ["quadratic.weight"], ["quadratic.bias"], np.array([0.2 * dim**0.5])
        if not network.has_potential:
            bend, linear, scale, outer, slope = [], [], gain, outer[:0, :0], slope[:0]
    width, inputs = own[direct[0]].shape
    return {
        "mixes": ((len(mixes), width, width), mixes, 1),
        "biases": ((len(biases), width), biases, 1),
        "direct": ((len(direct), width, inputs), direct, 1),
        "squared": ((len(squared), width, inputs), squared, 1),
        "head": (own[head].shape, [head], scale[:, None]),
        "quadratic": (outer.shape, [], 0),
        "linear": (slope.shape, linear, slope),
        "constant": (scale.shape, constant, scale),
        "bend": (outer.shape, bend, outer),
    }


class Fused:
    """One thread's view of a network. Points are float32, and no condition has no columns."""

    def __init__(self, network: Any) -> None:
        # The views keep the memory at the table's addresses alive.
        self._own = own = {name: p.detach().numpy() for name, p in network.named_parameters()}
        self.size, slots = sum(each.size for each in own.values()), _slots(network, own)
        starts = np.cumsum([0, *(math.prod(shape) for shape, _, _ in slots.values())])
        flat = np.zeros((3, starts[-1]), F)
        places: dict[str, int] = {}
        views = []
        for start, (shape, names, factor) in zip(starts, slots.values(), strict=False):
            views.append([row[start:][: math.prod(shape)].reshape(shape) for row in flat])
            views[-1][0][...] = factor
            places |= {name: start + k * own[name].size for k, name in enumerate(names)}
        table = [
            (each.ctypes.data, places[name], each.size, name.startswith("mixes."))
            for name, each in own.items()
        ]
        *arrays, (_, bend, by_bend) = views
        convexity = F(network.convexity if network.convex else -1)
        self.packing = Packing(
            np.array(table, np.int64), flat[0], flat[1], flat[2], bend, by_bend, convexity
        )
        waves = np.empty((network.dim, 0), F) if network.convex else network.frequencies.numpy()
        self.weights, self.sums = (
            Weights._make([*(each[k] for each in arrays), network.gain.numpy(), waves])
            for k in (1, 2)
        )

    def conjugates(
        self, y: np.ndarray, guess: np.ndarray, condition: np.ndarray, steps: int
    ) -> np.ndarray:
        """As `otmap.evaluation.conjugate.conjugate_value`."""
        few, out, weights = _SEARCHERS, np.empty(len(y), F), self.weights
        shapes = (4, few, y.shape[1]), (few, condition.shape[1]), (3, few)
        room = *(np.zeros(shape, F) for shape in shapes), np.zeros((2, few), np.int64)
        trace, ones = trace_for(weights, few, "searching"), np.ones((few, 1), F)
        conjugates(self.packing, weights, trace, y, guess, condition, steps, ones, *room, out)
        return out - weights.constant


def as_arrays(x: torch.Tensor, condition: torch.Tensor | None) -> tuple[np.ndarray, np.ndarray]:
    points = np.ascontiguousarray(x.numpy(force=True))
    if condition is None:
        return points, np.empty((len(points), 0), F)
    return points, np.ascontiguousarray(condition.numpy(force=True), F)


def _is_plain(tensor: torch.Tensor) -> bool:
    return tensor.is_cpu and tensor.dtype == torch.float32


def fused(network: Map, points: torch.Tensor) -> Fused | None:
    """None unless the network is one that the kernels know, and all is float32 on the host."""
    if not (vars(network).get("fusable") and _is_plain(points) and len(points) and can_compile()):
        return None
    if (known := vars(_scratch).get("networks")) is None:
        known = _scratch.networks = WeakKeyDictionary()
    gain: Any = network.gain
    # An optimiser changes the weights in place. Anything else moves them, or sets the gain.
    marks = next(network.parameters()).data_ptr(), gain.tolist()
    if (entry := known.get(network)) is None or entry[0] != marks:
        usable = all(_is_plain(p) and p.is_contiguous() for p in network.parameters())
        entry = known[network] = marks, Fused(network) if usable else None
    return entry[1]
