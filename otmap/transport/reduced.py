"""A map that was learnt in a few principal components, and moves points along those."""

from typing import Any, Self

import torch
from torch import Generator, Tensor

from otmap.interfaces.map import Identity
from otmap.samples.components import Components
from otmap.transport.finish import Finish
from otmap.transport.model import Model
from otmap.transport.preconditioner import Preconditioner


class ReducedModel(Model):
    """x + (inner(z) - z) @ axes.T, where z is (x - centre) @ axes. The rest of x passes through.

    It is optimal if `inner` is, since the cost is a sum over the components and the rest.
    """

    centre: Tensor
    axes: Tensor

    def __init__(
        self,
        inner: Model,
        dim: int,
        finish: Finish | None = None,
        inverse_finish: Finish | None = None,
    ) -> None:
        super().__init__(Preconditioner(0), Identity(dim), None, finish, inverse_finish)
        self.inner = inner
        self.register_buffer("centre", torch.zeros(dim, dtype=torch.float64))
        self.register_buffer("axes", torch.zeros(dim, inner.network.dim, dtype=torch.float64))

    @classmethod
    def of(cls, inner: Model, components: Components) -> Self:
        model = cls(inner, len(components.centre))
        model.centre, model.axes = torch.tensor(components.centre), torch.tensor(components.axes)
        return model

    @property
    def components(self) -> Components:
        return Components(*(each.cpu().double().numpy() for each in (self.centre, self.axes)))

    @property
    def learnt(self) -> Model:
        return self.inner

    def as_learnt(self, x: Tensor) -> Tensor:
        return (x - self.centre) @ self.axes

    @property
    def has_inverse(self) -> bool:
        return self.inner.has_inverse

    @property
    def has_path(self) -> bool:
        return self.inner.has_path

    def can_draw(self, inverse: bool = False) -> bool:
        return self.inner.can_draw(inverse)

    def assessed(self, x: Tensor, condition: Tensor | None, inverse: bool = False) -> Tensor | None:
        return self.inner.assessed(self.as_learnt(x), condition, inverse)

    def outline(self) -> dict[str, Any]:
        own = {"finish": self.finish.outline(), "inverse_finish": self.inverse_finish.outline()}
        return own | {"components": self.axes.shape[1], "in_components": self.inner.outline()}

    def unfinished(
        self,
        x: Tensor,
        condition: Tensor | None = None,
        inverse: bool = False,
        generator: Generator | None = None,
    ) -> Tensor:
        scores = self.as_learnt(x)
        return x + (self.inner(scores, condition, inverse, generator) - scores) @ self.axes.t()

    def bend(
        self,
        start: Tensor,
        image: Tensor,
        t: float,
        condition: Tensor | None = None,
        inverse: bool = False,
        generator: Generator | None = None,
    ) -> Tensor | None:
        if not self.has_path:
            return None
        ends = self.as_learnt(start), self.as_learnt(image)
        bend = self.inner.bend(*ends, t, condition, inverse, generator)
        return None if bend is None else bend @ self.axes.t()

    def potential(self, x: Tensor, condition: Tensor | None = None) -> Tensor:
        scores = self.as_learnt(x)
        rest = x.square().sum(1) - scores.square().sum(1)
        return self.inner.potential(scores, condition) + rest / 2

    def gaussian(self, x: Tensor, condition: Tensor | None = None) -> Tensor:
        scores = self.as_learnt(x)
        return x + (self.inner.gaussian(scores, condition) - scores) @ self.axes.t()
