"""Any network as a map under any cost."""

import torch
from torch import Tensor

from otmap.interfaces.cost import Cost
from otmap.interfaces.map import Map


class CostMap(Map):
    """`inner` sees the embedded points at unit scale, and its displacement is taken as a slope.

    For a network in gradient form, the slope is the gradient of `potential`.
    """

    #: Of the embedded source: its mean, and the spread of a column.
    centre: Tensor
    length: Tensor
    #: The cost that goes with one `length`, and the slope at the start, in those units.
    unit: Tensor
    start: Tensor

    def __init__(self, inner: Map, cost: Cost, dim: int) -> None:
        super().__init__(dim, inner.condition_dim)
        self.inner, self.cost = inner, cost
        self.has_potential, self.trainable = inner.has_potential, inner.trainable
        self.uses_global_generator = inner.uses_global_generator
        for name, shape in (("centre", inner.dim), ("start", inner.dim)):
            self.register_buffer(name, torch.zeros(shape))
        for name in ("length", "unit"):
            self.register_buffer(name, torch.ones(()))

    @torch.no_grad()
    def calibrate(self, x: Tensor, y: Tensor) -> None:
        """Take the scales from both samples, and start as the shift that they clearly show."""
        z, others = self.cost.embed(x), y[torch.arange(len(x), device=y.device) % len(y)].flip(0)
        self.centre.copy_(z.mean(0))
        spread = ((z.var(0).sum() + self.cost.embed(y).var(0).sum()) / (2 * self.dim)).sqrt()
        self.length.copy_(torch.where(spread > 0, spread, 1))
        slopes = self.cost.slope(x, others)
        spread = (slopes.var(0).mean() / 2).sqrt()
        self.unit.copy_(self.length * torch.where(spread > 0, spread, 1))
        if self.cost.flat:
            noise = (x.var(0) / len(x) + y.var(0) / len(y)).sqrt()
            goal = torch.where((y.mean(0) - x.mean(0)).abs() > 3 * noise, y.mean(0), x.mean(0))
            self.start.copy_(self.cost.slope(x.mean(0), goal) * self.length / self.unit)
        self.inner.adapt(self._inputs(x))

    def forward(self, x: Tensor, condition: Tensor | None = None) -> Tensor:
        z = self._inputs(x)
        pull = self.inner(z, self._like(condition)) - z + self.start
        return self.moved(x, self.cost.pull_back(x, (pull * (self.unit / self.length)).to(x.dtype)))

    def moved(self, x: Tensor, slope: Tensor) -> Tensor:
        """The images of `x` at that slope."""
        if not (self.training and self.cost.flat and slope.requires_grad):
            return self.cost.move(x, slope)
        # A move may not respond to its slope at all, or infinitely, and then nothing is learnt. So
        # training follows the gradient that a quadratic cost would give, which has the same sign.
        fixed = slope.detach()
        return self.cost.move(x, fixed) + (slope - fixed) * (self.length**2 / self.unit)

    def potential(self, x: Tensor, condition: Tensor | None = None) -> Tensor:
        z = self._inputs(x)
        own = self.inner.potential(z, self._like(condition))
        return self.unit * (own + (z * (self.start - z / 2)).sum(1))

    def _inputs(self, x: Tensor) -> Tensor:
        return ((self.cost.embed(x) - self.centre) / self.length).to(self.centre.dtype)

    def _like(self, condition: Tensor | None) -> Tensor | None:
        return None if condition is None else condition.to(self.centre.dtype)


def network_dim(cost: Cost, dim: int) -> int:
    """The inputs of a network for points of `dim` columns."""
    return cost.embed(torch.ones(1, dim, device="cpu")).shape[1]


def under_cost(network: Map, cost: Cost, dim: int) -> Map:
    """A network of `network_dim` inputs, as a map. Under the default cost it is one already."""
    return network if cost.quadratic else CostMap(network, cost, dim)


def bare(network: Map) -> Map:
    """The network that `under_cost` was given."""
    return network.inner if isinstance(network, CostMap) else network
