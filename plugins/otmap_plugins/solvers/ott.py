"""OTT-JAX's Sinkhorn."""

from functools import partial
from typing import Any

import jax
import numpy as np
from ott.geometry.geometry import Geometry
from ott.solvers.linear import solve
from torch import Tensor

from otmap_plugins.solvers.entropy import EntropicSolver, Potentials


@partial(jax.jit, static_argnums=(4, 5))
def _solve(costs: Any, a: Any, b: Any, epsilon: float, threshold: float, iterations: int) -> Any:
    geometry = Geometry(costs, epsilon=epsilon)
    output = solve(geometry, a, b, threshold=threshold, max_iterations=iterations)
    return output.f, output.g


class Ott(EntropicSolver):
    """Runs on JAX's default device and precision, and compiles once for each shape."""

    needs_points = False

    def potentials(self, x: Tensor, y: Tensor, a: Tensor, b: Tensor, costs: Tensor) -> Potentials:
        arrays = (tensor.cpu().numpy() for tensor in (costs, a, b))
        found = _solve(*arrays, self.epsilon, self.tolerance / 2, self.max_iterations)
        # OTT's potentials include the weights.
        f, g = (costs.new_tensor(np.array(side)) for side in found)
        return Potentials(f - self.epsilon * a.log(), g - self.epsilon * b.log())
