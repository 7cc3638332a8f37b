"""The networks, between their preconditioner and their finish: tensors in, tensors out."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Generator, Tensor, nn

from otmap.interfaces.cost_map import CostMap
from otmap.interfaces.map import Map, is_transformed
from otmap.samples.knots import is_traced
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

    @property
    def learnt(self) -> "Model":
        """The model that was trained, which may be only a part of this one."""
        return self

    def as_learnt(self, x: Tensor) -> Tensor:
        """Points in that model's coordinates."""
        return x

    @property
    def has_inverse(self) -> bool:
        return self.inverse_network is not None or self.network.owns_inverse

    @property
    def has_path(self) -> bool:
        return self.network.owns_path

    def can_draw(self, inverse: bool = False) -> bool:
        network = self.inverse_network if inverse else self.network
        return network is not None and network.can_draw

    def forward(
        self,
        x: Tensor,
        condition: Tensor | None = None,
        inverse: bool = False,
        generator: Generator | None = None,
    ) -> Tensor:
        """With a `generator`, a map that can draw gives draws in place of their mean."""
        x = x.to(self.preconditioner.matrix.dtype)
        moved = self.unfinished(x, condition, inverse, generator)
        return self.finish_of(inverse)(x, moved, condition)

    def pushforward(self, seed: int = 0) -> Callable[[Tensor, Tensor | None], Tensor]:
        """The function whose outputs should look like the target: draws, if the map has any."""
        return partial(self, generator=Generator().manual_seed(int(seed)))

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
        self,
        x: Tensor,
        condition: Tensor | None = None,
        inverse: bool = False,
        generator: Generator | None = None,
    ) -> Tensor:
        """The map that was trained."""
        frame, network = self.preconditioner, self.network
        if inverse and self.inverse_network is not None:
            network = self.inverse_network
        move: Callable[..., Tensor] = network
        if inverse and self.inverse_network is None:
            move, marginals = network.inverse_image, self.finish.marginals
            x = x if marginals is None else marginals(x, condition, undo=True)
        elif generator is not None and network.can_draw:
            move = partial(network.drawn_image, generator=generator)
        if inverse:
            moved = _run(network, move, frame.encode_target(x, condition), condition)
            return frame.decode_source(moved, condition)
        moved = _run(network, move, frame.encode_source(x, condition), condition)
        return frame.decode_target(moved, condition)

    def bend(
        self,
        start: Tensor,
        image: Tensor,
        t: float,
        condition: Tensor | None = None,
        inverse: bool = False,
        generator: Generator | None = None,
    ) -> Tensor | None:
        """How far the map's own path is off the straight line to the unfinished `image`, at `t`."""
        if not self.has_path:
            return None
        if inverse and generator is None:  # the way back is the way there, which must end exactly
            start = self.unfinished(image, condition)
        x, y, t = (image, start, 1 - t) if inverse else (start, image, t)
        frame = self.preconditioner
        x, y = frame.encode_source(x, condition), frame.encode_target(y, condition)
        time = frame.network_time(t, condition)

        def along(points: Tensor, given: Tensor | None) -> Tensor:
            end, when = y.to(points.dtype), time.to(points.dtype)
            return self.network.path_point(points, end, when, given, generator)

        bend = _run(self.network, along, x, condition) - (x + time * (y - x))
        return frame.decode_bend(bend, t, condition)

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

    has_inverse = has_path = False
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
        return self.network.counterparts(self._masked(x))

    def outline(self) -> dict[str, Any]:
        return super().outline() | {"refinement": self.refinement and self.refinement.outline()}

    def can_draw(self, inverse: bool = False) -> bool:
        return False

    def unfinished(
        self,
        x: Tensor,
        condition: Tensor | None = None,
        inverse: bool = False,
        generator: Generator | None = None,
    ) -> Tensor:
        moved = _run(self.network, self.network, self._masked(x), None)
        if self.refinement is not None:
            low, high = moved.minimum(self.reach[0]), moved.maximum(self.reach[1])
            moved = self.refinement(moved).maximum(low).minimum(high)
        return torch.where(self.left_alone, x, moved)

    def _masked(self, x: Tensor) -> Tensor:
        """The corrector saw zeros in those columns."""
        return x.masked_fill(self.left_alone, 0)


def network_dtype(network: Map, default: torch.dtype) -> torch.dtype:
    """The precision that a network computes in; one without tensors takes any."""
    tensors = (*network.parameters(), *network.buffers())
    return next((tensor.dtype for tensor in tensors if tensor.is_floating_point()), default)


def _run(network: Map, move: Callable[..., Tensor], x: Tensor, condition: Tensor | None) -> Tensor:
    """Call `move`, which is one of the network's functions, in the network's precision."""
    if isinstance(network, CostMap):  # which adds its moves to the points in their own precision
        return move(x, condition)
    dtype = network_dtype(network, x.dtype)
    given = x.to(dtype), None if condition is None else condition.to(dtype)
    plain = type(x) is Tensor and not (torch.is_grad_enabled() or is_transformed(x) or is_traced(x))
    moved = network.quick_image(*given) if plain and move is network else None
    return (move(*given) if moved is None else moved).to(x.dtype)
