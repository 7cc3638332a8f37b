"""The interface of costs: what it costs to move a point, and the geometry that follows."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any

import numpy as np

from otmap.interfaces.configurable import Configurable
from otmap.registry import create

if TYPE_CHECKING:
    from torch import Tensor

#: Values in the largest array that `matrix` makes at a time. So many stay in the CPU's cache.
_VALUES_AT_ONCE = 2**17


class Cost(Configurable, ABC):
    """A symmetric cost c(x, y) that is 0 at y = x. Implement `between` and `move`.

    Points are tensors whose last axis holds the columns, and the other axes broadcast. Options are
    the constructor's keyword arguments. They are stored in the map file, so they are numbers, text,
    booleans or None.

    An optimal map has a potential psi, whose gradient at x is the slope `-dc(x, y) / dx` toward the
    image y. A network learns that slope, and the cost turns it into a move.

    Attributes:
        flat: Whether any row of numbers is a point. A cost on a curved space, such as a circle or a
            sphere, sets it to False and implements `wrap` and `path`.
        quadratic: Whether it is |x - y|^2 / 2, for which faster methods exist.

    Examples:
        >>> import otmap
        >>> class Quartic(otmap.Cost):
        ...     def between(self, x, y): return (x - y).pow(4).sum(-1) / 4
        ...     def move(self, x, slope): return x + slope.sign() * slope.abs() ** (1 / 3)
        >>> otmap.couple([[0.0]], [[2.0]], cost=Quartic()).cost
        4.0
    """

    _kind = "cost"

    flat: bool = True
    quadratic: bool = False

    @abstractmethod
    def between(self, x: Tensor, y: Tensor) -> Tensor:
        """The cost of moving each point of `x` to the same row of `y`. It is differentiable."""

    @abstractmethod
    def move(self, x: Tensor, slope: Tensor) -> Tensor:
        """The point y at which `-dc(x, y) / dx` is `slope`."""

    def path(self, x: Tensor, y: Tensor, t: float) -> Tensor:
        """The points at the share `t` of the cheapest way from `x` to `y`."""
        return x.lerp(y, t)

    def wrap(self, x: Tensor) -> Tensor:
        """The usual form of the points `x`, such as angles within one period."""
        return x

    def embed(self, x: Tensor) -> Tensor:
        """Smooth coordinates of the wrapped points `x` that keep short distances, with no seam."""
        return x

    def pull_back(self, x: Tensor, vector: Tensor) -> Tensor:
        """A `vector` in the coordinates of `embed`, as a direction in which `x` can move."""
        return vector

    def check(self, x: Tensor, label: str) -> None:
        """Raise a `DataError` that names the sample `label` if a row of `x` is no point."""

    def check_maps(self) -> None:
        """Raise an `IncompatibleError` if this cost has optimal plans, but no unique map."""

    def adapted_to(self, y: Tensor) -> Cost:
        """The cost with which to fit a map to the target `y`. It may settle options left open."""
        return self

    def matrix(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The cost from each row of `x` to each row of `y`, in float64. Override it for speed."""
        import torch

        costs, rows = np.empty((len(x), len(y))), max(1, _VALUES_AT_ONCE // y.size)
        source, target = torch.tensor(x)[:, None], torch.tensor(y)
        for start in range(0, len(x), rows):
            costs[start : start + rows] = self.between(source[start : start + rows], target).numpy()
        return costs

    def slope(self, x: Tensor, y: Tensor) -> Tensor:
        """`-dc(x, y) / dx`, which `move` undoes."""
        import torch

        with torch.enable_grad():
            start = x.detach().requires_grad_()
            return -torch.autograd.grad(self.between(start, y.detach()).sum(), start)[0]


class SquaredEuclidean(Cost):
    """|x - y|^2 / 2, the default."""

    quadratic = True

    def between(self, x: Tensor, y: Tensor) -> Tensor:
        return (x - y).square().sum(-1) / 2

    def move(self, x: Tensor, slope: Tensor) -> Tensor:
        return x + slope

    def matrix(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        from scipy.spatial.distance import cdist

        costs = cdist(x, y, "sqeuclidean")
        return np.multiply(costs, 0.5, out=costs)


DEFAULT_COST = SquaredEuclidean()


def chosen_cost(choice: Any) -> Cost:
    """The cost of a name, a spec or an instance; for None, the default."""
    return DEFAULT_COST if choice is None else create("cost", choice)
