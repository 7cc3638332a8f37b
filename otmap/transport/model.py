"""The networks, between their preconditioner and their finish: tensors in, tensors out."""

import torch
from torch import Tensor, nn

from otmap.interfaces.map import Map
from otmap.transport.finish import Finish
from otmap.transport.preconditioner import Preconditioner

# Activations of this many rows stay in the CPU's cache, which is faster than one large pass.
CHUNK_ROWS = 4096


class Model(nn.Module):
    """Maps points given in the coordinates of the cost, under encoded conditions."""

    def __init__(
        self,
        preconditioner: Preconditioner,
        network: Map,
        inverse: Map | None,
        finish: Finish | None = None,
        inverse_finish: Finish | None = None,
    ) -> None:
        super().__init__()
        self.preconditioner = preconditioner
        self.network = network
        self.inverse_network = inverse
        self.finish = finish or Finish()
        self.inverse_finish = inverse_finish or Finish()

    def finish_of(self, inverse: bool) -> Finish:
        return self.inverse_finish if inverse else self.finish

    def forward(self, x: Tensor, condition: Tensor | None = None, inverse: bool = False) -> Tensor:
        x = x.to(self.preconditioner.matrix.dtype)
        return self.finish_of(inverse)(x, self.unfinished(x, condition, inverse), condition)

    def unfinished(
        self, x: Tensor, condition: Tensor | None = None, inverse: bool = False
    ) -> Tensor:
        """The map that was trained."""
        frame = self.preconditioner
        if inverse:
            assert self.inverse_network is not None
            moved = _run(self.inverse_network, frame.encode_target(x, condition), condition)
            return frame.decode_source(moved, condition)
        moved = _run(self.network, frame.encode_source(x, condition), condition)
        return frame.decode_target(moved, condition)

    def potential(self, x: Tensor, condition: Tensor | None = None) -> Tensor:
        """The function whose gradient is `unfinished`, for a network in gradient form."""
        frame, dtype = self.preconditioner, network_dtype(self.network, x.dtype)
        given = None if condition is None else condition.to(dtype)
        own = self.network.potential(frame.encode_source(x, condition).to(dtype), given)
        return frame.gain * own.to(x.dtype) + (x * frame.means(condition)[1]).sum(1)

    def gaussian(self, x: Tensor, condition: Tensor | None = None) -> Tensor:
        """The map that the preconditioner alone gives."""
        frame = self.preconditioner
        return frame.decode_target(frame.encode_source(x, condition), condition)


def network_dtype(network: Map, default: torch.dtype) -> torch.dtype:
    """The precision that a network computes in; one without tensors takes any."""
    tensors = (*network.parameters(), *network.buffers())
    return next((tensor.dtype for tensor in tensors if tensor.is_floating_point()), default)


def _run(network: Map, x: Tensor, condition: Tensor | None) -> Tensor:
    dtype = network_dtype(network, x.dtype)
    return network(x.to(dtype), None if condition is None else condition.to(dtype)).to(x.dtype)
