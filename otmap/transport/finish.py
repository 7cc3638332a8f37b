"""What follows the network: marginals and bounds, and a safe move for unshared points."""

from collections.abc import Mapping
from typing import Any, Self

import torch
from torch import Tensor, nn

from otmap.interfaces.balancer import Mixture
from otmap.samples.knots import broken_line, by_condition

#: Points with less trust than the first figure move safely, and with more than the second, fully.
_TRUST = 0.2, 0.8


class _Stored(nn.Module):
    """Its tensors are exactly those that its class annotates."""

    def __init__(self, **tensors: Tensor) -> None:
        super().__init__()
        if tensors.keys() != type(self).__annotations__.keys():
            raise ValueError(f"{type(self).__name__} has other tensors than {', '.join(tensors)}")
        for name, tensor in tensors.items():
            self.register_buffer(name, tensor)


class Bounds(_Stored):
    """The lows and the highs, in the user's units and in the coordinates of the cost."""

    given: Tensor
    encoded: Tensor

    def forward(self, moved: Tensor) -> Tensor:
        return moved.maximum(self.encoded[0]).minimum(self.encoded[1])

    def exactly(self, decoded: Tensor, moved: Tensor) -> Tensor:
        """Points on a bound get its very value, which undoing a transform would round."""
        low, high = self.given.to(decoded.dtype)
        decoded = torch.where(moved <= self.encoded[0], low, decoded.maximum(low))
        return torch.where(moved >= self.encoded[1], high, decoded.minimum(high))


class Marginals(_Stored):
    """Rising lines that give some columns the target's own distribution, for each condition."""

    conditions: Tensor
    columns: Tensor
    knots: Tensor

    def forward(self, moved: Tensor, condition: Tensor | None, undo: bool = False) -> Tensor:
        def matched(k: int, part: Tensor) -> Tensor:
            if not undo:
                return broken_line(part, self.knots[k])
            # From below and from above, so that a spike goes to the middle of what it came from.
            back = self.knots[k].flip(1)
            return (broken_line(part, back) - broken_line(-part, -back.flip(2))) / 2

        if len(self.columns) == moved.shape[1]:
            return by_condition(matched, self.conditions, condition, moved).contiguous()
        columns = self.columns.long()
        new = by_condition(matched, self.conditions, condition, moved.index_select(1, columns))
        # A scatter, in operations that every ONNX exporter has. The columns are in rising order.
        every = torch.arange(moved.shape[1], device=moved.device)
        places = (columns[:, None] < every).sum(0).clamp(max=len(columns) - 1)
        return torch.where(
            columns.index_select(0, places) == every, new.index_select(1, places), moved
        )


class SharedMass(_Stored):
    """A Gaussian mixture for each condition, and how much of each component has a counterpart."""

    conditions: Tensor
    #: The coordinates that the mixture lives in.
    centre: Tensor
    basis: Tensor
    #: Each component's log density, as a polynomial in them.
    constant: Tensor
    linear: Tensor
    square: Tensor
    #: Log densities at which a point starts to be unlike the sample, and is wholly so.
    fringe: Tensor
    #: For each component: its shared mass, whether the network was trained on it, and its mean.
    shared: Tensor
    trusted: Tensor
    means: Tensor
    #: The components' mean moves, and their weights in a point's move, which files store as `say`.
    moves: Tensor
    say: Tensor

    def forward(self, x: Tensor, condition: Tensor | None) -> Tensor:
        """Each point's safe image, then its shared mass and the network's influence on its move."""

        def assessed(k: int, start: Tensor) -> Tensor:
            seen, memberships = self._memberships(k, start)
            # Older ONNX runtimes have a transposed product in single precision only.
            apart = seen.square().sum(1, True) - 2 * (seen.float() @ self.means[k].float().T)
            pull = self.say[k] / (apart + self.means[k].square().sum(1) + 0.1).square()
            safe = start + pull / pull.sum(1, True) @ self.moves[k]
            trust = (memberships @ self.trusted[k][:, None] - _TRUST[0]) / (_TRUST[1] - _TRUST[0])
            shared = memberships @ self.shared[k][:, None]
            return torch.cat([safe, shared.clamp(0, 1), trust.clamp(0, 1)], 1)

        return by_condition(assessed, self.conditions, condition, x)

    def _memberships(self, k: int, x: Tensor) -> tuple[Tensor, Tensor]:
        """They sum to 1 within the sample, and fall to 0 far outside it."""
        seen = ((x - self.centre[k]) @ self.basis[k]).clamp(-Mixture.REACH, Mixture.REACH)
        # Most of the work is here, and single precision is ample for it.
        single, square = seen.float(), self.square[k].flatten(0, 1).float()
        squares = (single[:, :, None] * single[:, None, :]).flatten(1) @ square
        densities = self.constant[k] + seen @ self.linear[k] + squares.to(seen.dtype)
        top = densities.amax(1, True)
        memberships = (densities - top).clamp(min=-60).exp()
        total, (near, far) = memberships.sum(1, True), self.fringe[k]
        return seen, memberships / total * ((top + total.log() - far) / (near - far)).clamp(0, 1)


class Finish(nn.Module):
    """The steps of one direction. With none, it changes nothing."""

    def __init__(
        self,
        marginals: Marginals | None = None,
        shared: SharedMass | None = None,
        bounds: Bounds | None = None,
    ) -> None:
        super().__init__()
        self.marginals, self.shared, self.bounds = marginals, shared, bounds

    def forward(
        self, x: Tensor, moved: Tensor, condition: Tensor | None, assessment: Tensor | None = None
    ) -> Tensor:
        """`assessment` is what `shared` gives for `x`, if the caller has that already."""
        if self.marginals is not None:
            moved = self.marginals(moved, condition)
        if self.shared is not None:
            assessment = self.shared(x, condition) if assessment is None else assessment
            safe, trust = assessment[:, :-2], assessment[:, -1:]
            moved = torch.where(trust >= 1, moved, safe + trust * (moved - safe))
        return moved if self.bounds is None else self.bounds(moved)

    def bent(self, x: Tensor, straight: Tensor, bend: Tensor, condition: Tensor | None) -> Tensor:
        """A point on the map's own path. It leaves the bounds no further than its start `x` is."""
        if self.shared is not None:
            bend = bend * self.shared(x, condition)[:, -1:]
        if self.bounds is None:
            return straight + bend
        low, high = self.bounds.encoded
        return (straight + bend).maximum(x.minimum(low)).minimum(x.maximum(high))

    def exactly(self, decoded: Tensor, moved: Tensor) -> Tensor:
        return decoded if self.bounds is None else self.bounds.exactly(decoded, moved)

    def outline(self) -> dict[str, Any]:
        """The shapes of each step's tensors."""
        return {
            name: {key: list(tensor.shape) for key, tensor in step.named_buffers()}
            for name, step in self.named_children()
        }

    @classmethod
    def from_outline(cls, outline: Mapping[str, Any]) -> Self:
        kinds = {"marginals": Marginals, "shared": SharedMass, "bounds": Bounds}
        steps: dict[str, Any] = {
            name: kinds[name](**{key: torch.zeros(shape) for key, shape in shapes.items()})
            for name, shapes in outline.items()
        }
        return cls(**steps)
