"""The flow of a velocity field, which any other map can supply."""

from typing import Any

import torch
from torch import Tensor

from otmap import Map, registry
from otmap.errors import IncompatibleError, require
from otmap.registry import create, describe

_MOST_STEPS = 1000


class Flow(Map):
    """Follows dz/dt = field(z, t) - z from time 0 to 1, in `ode_steps` Runge-Kutta steps.

    `field` is a network or its spec, which takes the time as one more condition.
    """

    owns_inverse = owns_path = True
    #: Lows and highs beyond which the velocity stops changing, lest it throw points to infinity.
    box: Tensor

    def __init__(
        self, dim: int, condition_dim: int = 0, *, field: str | Map = "mlp", ode_steps: int = 8
    ) -> None:
        super().__init__(dim, condition_dim)
        require(1 <= ode_steps <= _MOST_STEPS, f"ode_steps must be from 1 to {_MOST_STEPS}.")
        self.field: Map = create("map", field, dim, condition_dim + 1)
        if not self.field.trainable:
            raise IncompatibleError(
                f"The map '{describe(self.field).name}' cannot learn a velocity field. Use mlp."
            )
        self.ode_steps, self.uses_global_generator = ode_steps, self.field.uses_global_generator
        self.register_buffer("box", torch.full((2, dim), torch.inf))
        self.box[0] = -torch.inf

    def chosen_options(self, *, with_defaults: bool = False) -> dict[str, Any]:
        """A file must hold the field's defaults too."""
        options = super().chosen_options(with_defaults=with_defaults)
        if "field" not in options:
            return options
        spec = describe(self.field, with_defaults=with_defaults)
        registered = (each.name for each in registry.catalog().components("map"))
        if not with_defaults or spec.name in registered:
            options["field"] = str(spec)
        else:  # which no file can hold
            options["field"] = self.field
        return options

    def adapt(self, x: Tensor) -> None:
        self.field.adapt(x)
        self.enclose(x)

    def enclose(self, points: Tensor) -> None:
        low, high = points.amin(0), points.amax(0)
        self.box.copy_(torch.stack([low - (high - low) / 2, high + (high - low) / 2]))

    def velocity(self, z: Tensor, t: Tensor, condition: Tensor | None) -> Tensor:
        z = z.maximum(self.box[0]).minimum(self.box[1])
        clock = (2 * t - 1).expand(z.shape[0], 1)  # conditions lie from -1 to 1
        return self.field(z, clock if condition is None else torch.cat([condition, clock], 1)) - z

    def forward(self, x: Tensor, condition: Tensor | None = None) -> Tensor:
        return self._follow(x, 0.0, x.new_ones(1, 1), condition)

    def inverse_image(self, y: Tensor, condition: Tensor | None = None) -> Tensor:
        return self._follow(y, 1.0, -y.new_ones(1, 1), condition)

    def path_point(
        self,
        x: Tensor,
        end: Tensor,
        t: Tensor,
        condition: Tensor | None = None,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        return self._follow(x, 0.0, t, condition)

    def _follow(self, z: Tensor, start: float, span: Tensor, condition: Tensor | None) -> Tensor:
        step = span / self.ode_steps
        for number in range(self.ode_steps):
            t = start + number * step
            first = self.velocity(z, t, condition)
            second = self.velocity(z + step / 2 * first, t + step / 2, condition)
            third = self.velocity(z + step / 2 * second, t + step / 2, condition)
            fourth = self.velocity(z + step * third, t + step, condition)
            z = z + step / 6 * (first + 2 * (second + third) + fourth)
        return z
