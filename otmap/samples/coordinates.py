"""The user's choice of coordinates for the cost: a transform, then a scale for each column."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from otmap.errors import DataError, IncompatibleError, SpecError, did_you_mean, require
from otmap.interfaces.cost import DEFAULT_COST, Cost
from otmap.registry import Spec, describe
from otmap.samples.logicle import Logicle

TRANSFORM_OPTIONS: dict[str, dict[str, float]] = {
    "none": {},
    "log1p": {},
    "arcsinh": {"cofactor": 5.0},
    "logicle": {"t": 262144.0, "w": 0.5, "m": 4.5},
}


class Coordinates(nn.Module):
    """Unlike preconditioning, these change the cost and so the map. Output undoes them."""

    scale: Tensor
    cost: Cost = DEFAULT_COST

    def __init__(
        self,
        dim: int,
        transform: str | None = None,
        scale: str | None = None,
        columns: Sequence[str] | None = None,
        cost: Cost = DEFAULT_COST,
    ) -> None:
        super().__init__()
        spec = Spec.parse(transform or "none")
        if spec.name not in TRANSFORM_OPTIONS:
            hint = did_you_mean(spec.name, TRANSFORM_OPTIONS)
            raise SpecError(f"Unknown transform '{spec.name}'. {hint}")
        defaults = TRANSFORM_OPTIONS[spec.name]
        names = list(columns or map(str, range(1, dim + 1)))
        # arcsinh also takes a cofactor under each column's own name.
        keys = [*defaults, *(names if spec.name == "arcsinh" else ())]
        for key, value in spec.options.items():
            hint = "" if key in keys else did_you_mean(key, keys)
            require(key in keys, f"The transform '{spec.name}' has no option '{key}'. {hint}")
            require(
                type(value) in (int, float) and 0 < value < float("inf"),
                f"The {key} must be a positive number, not {value!r}.",
            )
        require(
            scale in (None, "none", "standard"), f"Unknown scale '{scale}'. Use standard or none."
        )
        self.transform = Spec(spec.name, defaults | spec.options)
        options = self.transform.options
        self._cofactors = [options.get(name, options.get("cofactor", 1.0)) for name in names]
        self._logicle = Logicle(**options) if spec.name == "logicle" else None
        self.scaling, self.cost = scale or "none", cost
        if not cost.flat and (spec.name, self.scaling) != ("none", "none"):
            raise IncompatibleError(
                f"The cost '{describe(cost).name}' needs the values as they are. Leave out the "
                "transform and the scale."
            )
        self.register_buffer("scale", torch.ones(dim, dtype=torch.float64))

    def fit_scale(self, x: Tensor, y: Tensor) -> None:
        """Divide each column by its standard deviation within the two samples."""
        if self.scaling == "standard":
            spread = ((self.transformed(x).var(0) + self.transformed(y).var(0)) / 2).sqrt()
            self.scale = torch.where(spread > 0, spread, 1)

    def check_domain(self, points: Tensor, label: str, columns: Sequence[object] | None) -> None:
        self.cost.check(points, label)
        if self.transform.name == "log1p" and bool((points <= -1).any()):
            row, column = (points <= -1).nonzero()[0].tolist()
            name = repr(columns[column]) if columns else column + 1
            raise DataError(
                f"log1p needs values above -1, but {label} has {points[row, column]:g} in column "
                f"{name}. The arcsinh transform takes negative values."
            )

    def encode(self, points: Tensor, columns: Any = None) -> Tensor:
        """With `columns`, `points` are single values, each from its own column."""
        points = self.transformed(points, columns)
        if self.scaling != "none":
            points = points / (self.scale if columns is None else self.scale[columns])
        return self.cost.wrap(points)

    def decode(self, points: Tensor) -> Tensor:
        return self.untransformed(points if self.scaling == "none" else points * self.scale)

    def untransformed(self, points: Tensor) -> Tensor:
        if self.transform.name == "arcsinh":
            return points.sinh() * self._cofactor(points)
        if self._logicle is not None:
            return self._logicle.undo(points)
        return points.expm1() if self.transform.name == "log1p" else points

    def transformed(self, points: Tensor, columns: Any = None) -> Tensor:
        if self.transform.name == "arcsinh":
            return (points / self._cofactor(points, columns)).asinh()
        if self._logicle is not None:
            return self._logicle.apply(points)
        return points.log1p() if self.transform.name == "log1p" else points

    def _cofactor(self, points: Tensor, columns: Any = None) -> Tensor | float:
        if len(set(self._cofactors)) == 1:
            return self._cofactors[0]
        cofactors = points.new_tensor(self._cofactors)
        return cofactors if columns is None else cofactors[columns]
