"""Let a network's searches, and its images of many points, run on tapes."""

import numpy as np
import torch
from torch import Tensor

from otmap import Map
from otmap.toolkit import imported

#: Beyond this, matrix products are all the work, and autograd does those as well.
MOST_FUSED_DIMENSIONS = 256
#: Fewer points are not worth a tape.
_LEAST_POINTS = 1024


class Fusable(Map):
    """A subclass sets `fusable` on an instance that `otmap_plugins.fused` computes exactly."""

    fusable = False

    def quick_conjugate(
        self, y: Tensor, guess: Tensor, condition: Tensor | None, steps: int
    ) -> Tensor | None:
        if not (self.has_potential and len(y) and (weights := self._weights_for(y))):
            return None
        (targets, given), starts = as_arrays(y, condition), guess.numpy(force=True)
        search = imported("otmap_plugins.fused.searches").conjugates
        return torch.from_numpy(search(weights, targets, starts, given, steps))

    def quick_image(self, x: Tensor, condition: Tensor | None) -> Tensor | None:
        if len(x) < _LEAST_POINTS or not (weights := self._weights_for(x)):
            return None
        images = imported("otmap_plugins.fused.images").images
        return torch.from_numpy(images(weights, *as_arrays(x, condition)))

    def _weights_for(self, points: Tensor) -> object:
        fused = imported("otmap_plugins.fused.network")
        return fused.is_plain(points) and fused.weights_of(self)


def as_arrays(x: Tensor, condition: Tensor | None) -> tuple[np.ndarray, np.ndarray]:
    """No condition has no columns."""
    points = x.numpy(force=True)
    return points, points[:, :0] if condition is None else condition.float().numpy(force=True)
