"""Let a network's searches run on the compiled kernels."""

from torch import Tensor

from otmap import Map
from otmap.toolkit import imported

#: Beyond this, matrix products are all the work, and autograd does those as well.
MOST_FUSED_DIMENSIONS = 128


class Fusable(Map):
    """A subclass sets `fusable` on an instance that the kernels compute exactly."""

    fusable = False

    def potential_and_slope(
        self, x: Tensor, condition: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        fast = self.has_potential and imported("otmap_plugins.fused.network").fused(self, x)
        return fast.on_tensors(x, condition) if fast else super().potential_and_slope(x, condition)
