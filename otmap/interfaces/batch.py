"""The data that an objective sees: tensors on the training device, already preconditioned."""

from dataclasses import dataclass, field, replace

import numpy as np
from torch import Tensor


@dataclass(frozen=True)
class Plan:
    """A solved coupling, reduced to what a gradient step needs: nothing here is N x N.

    Attributes:
        points: The points that were coupled to the targets.
        mass: Each point's mass.
        targets: The mean of each point's targets under the plan.
        spread: The cost that is due to the targets' spread around those means.
    """

    points: Tensor
    mass: Tensor
    targets: Tensor
    spread: Tensor

    def cost(self, moved: Tensor) -> Tensor:
        """The plan's cost, `sum P_ij |moved_i - y_j|^2 / 2`, once its points are at `moved`."""
        return self.mass @ (moved - self.targets).square().sum(1) / 2 + self.spread


@dataclass(frozen=True)
class Batch:
    """Equally many source and target points of one condition, all of equal weight.

    Attributes:
        x: The source points, of shape (n, dim).
        y: The target points, of the same shape.
        condition: The encoded condition, with one row for each point, or None.
        plans: One plan for each pair of point sets that `Objective.to_couple` asked for.
    """

    x: Tensor
    y: Tensor
    condition: Tensor | None = None
    plans: tuple[Plan, ...] = ()

    def reversed(self) -> "Batch":
        """The same points, for the map from target to source."""
        return replace(self, x=self.y, y=self.x)


@dataclass(frozen=True)
class Pair:
    """All source and target points of one condition. Each side's weights sum to 1.

    Attributes:
        x: The source points, one a row.
        y: The target points.
        a: The weights of `x`.
        b: The weights of `y`.
        condition: The encoded condition, of shape `(condition_dim,)`, or None.
        harmonics: For each entry of `condition`, which harmonic of a periodic condition it is, or
            0. It may be empty if there is none.
        members: If the pair is from a bin of a continuous condition, the encoded conditions of all
            the bin's source points, and those of its target points. A side that serves every
            condition has none. `condition` is their mean.
    """

    x: Tensor
    y: Tensor
    a: Tensor
    b: Tensor
    condition: Tensor | None = None
    harmonics: tuple[int, ...] = field(default=(), kw_only=True)
    members: tuple[np.ndarray, ...] = field(default=(), kw_only=True, repr=False, compare=False)

    def condition_rows(self, count: int) -> Tensor | None:
        """The condition, repeated for `count` points."""
        return None if self.condition is None else self.condition.expand(count, -1)
