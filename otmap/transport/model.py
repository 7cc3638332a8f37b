"""The networks, between their preconditioner and their finish: tensors in, tensors out."""

from typing import Any

import torch
from torch import Tensor, nn

from otmap.interfaces.cost_map import CostMap
from otmap.interfaces.map import Map
from otmap.transport.finish import Finish
from otmap.transport.networks import network_entry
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

    def assessed(self, x: Tensor, condition: Tensor | None, inverse: bool = False) -> Tensor | None:
        """Each point's shared mass, and how sure it is to have a counterpart, if the map knows."""
        shared = self.finish_of(inverse).shared
        return None if shared is None else shared(x, condition)[:, -2:]

    def outline(self) -> dict[str, Any]:
        """What a file must say for the model to be built again."""
        return {
            "preconditioner_terms": len(self.preconditioner.terms),
            "network": network_entry(self.network),
            "inverse_network": network_entry(self.inverse_network),
            "finish": self.finish.outline(),
            "inverse_finish": self.inverse_finish.outline(),
        }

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


class CorrectionModel(Model):
    """A corrector's map of one batch, and then any `refinement`. The columns `left_alone` stay."""

    left_alone: Tensor
    #: The lows and highs beyond which the refinement takes no point, for it may extrapolate wildly.
    reach: Tensor

    def __init__(
        self, network: Map, refinement: Model | None = None, finish: Finish | None = None
    ) -> None:
        super().__init__(Preconditioner(0), network, None, finish)
        self.refinement = refinement
        self.register_buffer("left_alone", torch.zeros(network.dim, dtype=torch.bool))
        self.register_buffer("reach", torch.zeros(2, network.dim, dtype=torch.float64))

    def assessed(self, x: Tensor, condition: Tensor | None, inverse: bool = False) -> Tensor | None:
        return self.network.counterparts(self._as_learnt(x))

    def outline(self) -> dict[str, Any]:
        return super().outline() | {"refinement": self.refinement and self.refinement.outline()}

    def unfinished(
        self, x: Tensor, condition: Tensor | None = None, inverse: bool = False
    ) -> Tensor:
        moved = _run(self.network, self._as_learnt(x), None)
        if self.refinement is not None:
            low, high = moved.minimum(self.reach[0]), moved.maximum(self.reach[1])
            moved = self.refinement(moved).maximum(low).minimum(high)
        return torch.where(self.left_alone, x, moved)

    def _as_learnt(self, x: Tensor) -> Tensor:
        """The corrector saw zeros in those columns."""
        return x.masked_fill(self.left_alone, 0)


def network_dtype(network: Map, default: torch.dtype) -> torch.dtype:
    """The precision that a network computes in; one without tensors takes any."""
    tensors = (*network.parameters(), *network.buffers())
    return next((tensor.dtype for tensor in tensors if tensor.is_floating_point()), default)


def _run(network: Map, x: Tensor, condition: Tensor | None) -> Tensor:
    if isinstance(network, CostMap):  # which adds its moves to the points in their own precision
        return network(x, condition)
    dtype = network_dtype(network, x.dtype)
    return network(x.to(dtype), None if condition is None else condition.to(dtype)).to(x.dtype)
