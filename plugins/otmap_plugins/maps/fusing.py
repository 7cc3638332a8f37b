"""Let a network's searches run on the compiled kernels."""

import torch
from torch import Tensor

from otmap import Map
from otmap.toolkit import imported

#: Beyond this, matrix products are all the work, and autograd does those as well.
MOST_FUSED_DIMENSIONS = 128


class Fusable(Map):
    """A subclass sets `fusable` on an instance that the kernels compute exactly."""

    fusable = False

    def quick_conjugate(
        self, y: Tensor, guess: Tensor, condition: Tensor | None, steps: int
    ) -> Tensor | None:
        kernels = imported("otmap_plugins.fused.network")
        if not (fast := self.has_potential and kernels.fused(self, y)):
            return None
        (targets, given), starts = kernels.as_arrays(y, condition), kernels.as_arrays(guess, None)
        return torch.from_numpy(fast.conjugates(targets, starts[0], given, steps))
