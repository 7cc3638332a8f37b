"""Sinkhorn's iteration in torch, on the tensors' device."""

from torch import Tensor

from otmap_plugins.solvers.entropy import EntropicSolver, Potentials, sinkhorn


class Sinkhorn(EntropicSolver):
    """Epsilon scaling, with over-relaxed updates, absorbed before float32 could overflow."""

    needs_points = False

    def potentials(self, x: Tensor, y: Tensor, a: Tensor, b: Tensor, costs: Tensor) -> Potentials:
        return sinkhorn(costs, a, b, self.epsilon, self.tolerance, self.max_iterations)
