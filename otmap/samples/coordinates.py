"""The user's choice of coordinates for the cost: a transform, then a scale for each column."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from otmap.errors import DataError, SpecError, did_you_mean, require
from otmap.registry import Spec

TRANSFORM_OPTIONS: dict[str, dict[str, float]] = {
    "none": {},
    "log1p": {},
    "arcsinh": {"cofactor": 5.0},
}


class Coordinates(nn.Module):
    """Unlike preconditioning, these change the cost and so the map. Output undoes them."""

    scale: Tensor

    def __init__(self, dim: int, transform: str | None = None, scale: str | None = None) -> None:
        super().__init__()
        spec = Spec.parse(transform or "none")
        if spec.name not in TRANSFORM_OPTIONS:
            hint = did_you_mean(spec.name, TRANSFORM_OPTIONS)
            raise SpecError(f"Unknown transform '{spec.name}'. {hint}")
        defaults = TRANSFORM_OPTIONS[spec.name]
        for key, value in spec.options.items():
            hint = did_you_mean(key, defaults)
            require(key in defaults, f"The transform '{spec.name}' has no option '{key}'. {hint}")
            require(
                type(value) in (int, float) and 0 < value < float("inf"),
                f"The {key} must be a positive number, not {value!r}.",
            )
        require(
            scale in (None, "none", "standard"), f"Unknown scale '{scale}'. Use standard or none."
        )
        self.transform = Spec(spec.name, defaults | spec.options)
        self.scaling = scale or "none"
        self.register_buffer("scale", torch.ones(dim, dtype=torch.float64))

    def fit_scale(self, x: Tensor, y: Tensor) -> None:
        """Divide each column by its standard deviation within the two samples."""
        if self.scaling == "standard":
            spread = ((self.transformed(x).var(0) + self.transformed(y).var(0)) / 2).sqrt()
            self.scale = torch.where(spread > 0, spread, 1)

    def check_domain(self, points: Tensor, label: str, columns: Sequence[object] | None) -> None:
        if self.transform.name == "log1p" and bool((points <= -1).any()):
            row, column = (points <= -1).nonzero()[0].tolist()
            name = repr(columns[column]) if columns else column + 1
            raise DataError(
                f"log1p needs values above -1, but {label} has {points[row, column]:g} in column "
                f"{name}. The arcsinh transform takes negative values."
            )

    def encode(self, points: Tensor) -> Tensor:
        points = self.transformed(points)
        return points if self.scaling == "none" else points / self.scale

    def decode(self, points: Tensor) -> Tensor:
        return self.untransformed(points if self.scaling == "none" else points * self.scale)

    def untransformed(self, points: Tensor) -> Tensor:
        if self.transform.name == "arcsinh":
            return points.sinh() * self.transform.options["cofactor"]
        return points.expm1() if self.transform.name == "log1p" else points

    def transformed(self, points: Tensor) -> Tensor:
        if self.transform.name == "arcsinh":
            return (points / self.transform.options["cofactor"]).asinh()
        return points.log1p() if self.transform.name == "log1p" else points
