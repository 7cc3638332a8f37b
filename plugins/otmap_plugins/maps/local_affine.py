"""A gain and an offset for each column, and smooth local changes."""

from typing import Self

import numpy as np
import torch
from torch import Tensor

from otmap import Map


class LocalAffine(Map):
    """gain * x + offset + sum_k r_k(z) (gains_k * z + offsets_k) @ lift.

    Here z = (x - centre) @ basis, and r_k is the membership of a Student-t mixture's component k.
    z is clipped to the range that the mixture was fitted on, so a point far outside it gets the
    global change and a bounded local one.
    """

    trainable = uses_global_generator = False
    gain: Tensor
    offset: Tensor
    centre: Tensor
    basis: Tensor
    lift: Tensor
    #: The lowest and highest z.
    box: Tensor
    #: Component k's squared Mahalanobis distance is |z @ whitening[:, k] - means[k]|^2.
    whitening: Tensor
    means: Tensor
    log_weights: Tensor
    gains: Tensor
    offsets: Tensor
    #: For each component, the share of its mass that has a counterpart, and whether any has.
    shared: Tensor
    #: The squared distances to the nearest component at which a point starts to be unlike the
    #: fitted ones, and is wholly so.
    fringe: Tensor

    def __init__(
        self,
        dim: int,
        condition_dim: int = 0,
        components: int = 1,
        axes: int = 1,
        freedom: float = 30.0,
    ) -> None:
        super().__init__(dim, condition_dim)
        self.freedom = freedom
        shapes = {
            **dict.fromkeys(("gain", "offset", "centre"), (dim,)),
            **dict.fromkeys(("means", "gains", "offsets"), (components, axes)),
            "basis": (dim, axes),
            "lift": (axes, dim),
            "box": (2, axes),
            "whitening": (axes, components, axes),
            "log_weights": (components,),
            "shared": (components, 2),
            "fringe": (2,),
        }
        for name, shape in shapes.items():
            self.register_buffer(name, torch.zeros(shape, dtype=torch.float64))
        # A new one moves nothing, and knows no point.
        self.gain.fill_(1)
        self.fringe[0] = -1

    @classmethod
    def of(cls, freedom: float, **arrays: np.ndarray) -> Self:
        """`arrays` has a value for every buffer."""
        components, axes = arrays["means"].shape
        network = cls(len(arrays["gain"]), components=components, axes=axes, freedom=freedom)
        network.load_state_dict({name: torch.tensor(each) for name, each in arrays.items()})
        return network

    @classmethod
    def by_column(cls, gain: np.ndarray, offset: np.ndarray) -> Self:
        """The global change alone, which takes every point for a shared one."""
        network = cls(len(gain))
        network.gain.copy_(torch.tensor(gain))
        network.offset.copy_(torch.tensor(offset))
        network.shared.fill_(1)
        network.fringe.add_(2)
        return network

    def forward(self, x: Tensor, condition: Tensor | None = None) -> Tensor:
        x = x.to(self.gain.dtype)
        z = ((x - self.centre) @ self.basis).maximum(self.box[0]).minimum(self.box[1])
        memberships = self._memberships(self._squared_distances(z))
        local = memberships @ self.gains * z + memberships @ self.offsets
        return self.gain * x + self.offset + local @ self.lift

    def counterparts(self, x: Tensor) -> Tensor:
        distances = self._squared_distances(((x - self.centre) @ self.basis).clamp(-1e6, 1e6))
        near, far = self.fringe
        familiar = ((far - distances.amin(1, True)) / (far - near)).clamp(0, 1)
        return familiar * (self._memberships(distances) @ self.shared).clamp(0, 1)

    def _squared_distances(self, z: Tensor) -> Tensor:
        """Most of the work is here, and single precision is ample for it."""
        means = self.means.float()
        apart = torch.addmm(-means.flatten(), z.float(), self.whitening.flatten(1).float())
        return apart.reshape(-1, *means.shape).norm(dim=2).square().to(z.dtype)

    def _memberships(self, squared_distances: Tensor) -> Tensor:
        power = (self.freedom + self.means.shape[1]) / 2
        return (self.log_weights - power * (squared_distances + self.freedom).log()).softmax(1)
