"""A network's images of many points, where no gradient is wanted."""

import numpy as np

from otmap.toolkit import Tape
from otmap_plugins.fused.network import Network, Weights
from otmap_plugins.fused.passes import Pass
from otmap_plugins.fused.reuse import borrowed
from otmap_plugins.fused.searches import BLOCK

#: Points in one play.
POINTS = 1024


class _Images:
    def __init__(self, weights: Weights, condition_dim: int) -> None:
        self.tape = tape = Tape()
        self.network = network = Network.of(tape, weights)
        sides = [tape.matrix(rows, POINTS) for rows in (network.dim, condition_dim, network.dim)]
        self.x, self.condition, self.images = sides
        passes = Pass(network, BLOCK)
        for block in zip(*(np.split(side, POINTS // BLOCK, axis=1) for side in sides), strict=True):
            (passes.potential if network.has_potential else passes.displace)(*block)


def images(weights: Weights, x: np.ndarray, condition: np.ndarray) -> np.ndarray:
    """Here points are rows."""
    found, width = np.empty(x.shape, np.float32), condition.shape[1]
    with borrowed((_Images, weights.kind), lambda: _Images(weights, width)) as own:
        own.network.load(weights)
        for start in range(0, len(x), POINTS):
            rows, count = slice(start, start + POINTS), min(POINTS, len(x) - start)
            own.x[:, :count], own.condition[:, :count] = x[rows].T, condition[rows].T
            own.tape.play()
            found[rows] = own.images[:, :count].T
    return found
