"""Half the squared distance on a torus and on a sphere."""

import math

import numpy as np
import torch
from torch import Tensor

from otmap import Cost, DataError
from otmap.errors import require
from otmap.toolkit import can_compile, imported


class Periodic(Cost):
    """Every column is an angle of that `period`. Outputs lie from `low` up to `low + period`.

    By default `low` is 0, or `-period / 2` for a target that is written that way.
    """

    flat = False

    def __init__(self, period: float = math.tau, low: float | None = None) -> None:
        require(period > 0, f"period must be positive, not {period}.")
        self.period, self.low = period, low

    def adapted_to(self, y: Tensor) -> Cost:
        is_centred = bool(y.min() < 0) and bool(y.abs().max() <= self.period / 2 * (1 + 1e-6))
        if self.low is not None or not is_centred:
            return self
        return type(self)(self.period, -self.period / 2)

    def between(self, x: Tensor, y: Tensor) -> Tensor:
        return self._shortest(y - x).square().sum(-1) / 2

    def move(self, x: Tensor, slope: Tensor) -> Tensor:
        return self.wrap(x + slope)

    def path(self, x: Tensor, y: Tensor, t: float) -> Tensor:
        return self.wrap(x + t * self._shortest(y - x))

    def wrap(self, x: Tensor) -> Tensor:
        low = self.low or 0.0
        wrapped = x - self.period * ((x - low) / self.period).floor()
        # Rounding takes a point just below the start to the very end.
        return torch.where(wrapped >= low + self.period, wrapped - self.period, wrapped).clamp(low)

    def embed(self, x: Tensor) -> Tensor:
        cosine, sine = self._circle(x)
        return torch.cat([cosine, sine], -1) * (self.period / math.tau)

    def pull_back(self, x: Tensor, vector: Tensor) -> Tensor:
        (cosine, sine), dim = self._circle(x), x.shape[-1]
        return vector[..., dim:] * cosine - vector[..., :dim] * sine

    def matrix(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        if not can_compile():
            return super().matrix(x, y)
        return imported("otmap_plugins.costs.kernels").periodic(x, y, self.period)

    def _shortest(self, step: Tensor) -> Tensor:
        return step - self.period * (step / self.period).round()

    def _circle(self, x: Tensor) -> tuple[Tensor, Tensor]:
        angle = x * (math.tau / self.period)
        return angle.cos(), angle.sin()


class Sphere(Cost):
    """Rows are directions: their lengths are ignored, as by a cosine, and outputs have length 1."""

    flat = False

    def check(self, x: Tensor, label: str) -> None:
        if x.shape[-1] < 2:
            raise DataError(f"A direction needs two columns or more, and {label} has one.")
        if bool((empty := (x == 0).all(-1)).any()):
            raise DataError(
                f"Row {int(empty.nonzero()[0]) + 1} of {label} is all zero, so it has no direction "
                "for the cost sphere. Drop such rows."
            )

    def between(self, x: Tensor, y: Tensor) -> Tensor:
        return _angle(self.wrap(x), self.wrap(y))[..., 0].square() / 2

    def move(self, x: Tensor, slope: Tensor) -> Tensor:
        tangent = self.pull_back(x, slope)
        angle = _length(tangent)
        return self.wrap(x * angle.cos() + tangent * (angle.sin() / angle))

    def path(self, x: Tensor, y: Tensor, t: float) -> Tensor:
        toward = self.pull_back(x, y - x)
        return self.move(x, toward * (t * _angle(x, y) / _length(toward)))

    def wrap(self, x: Tensor) -> Tensor:
        return x / _length(x)

    def pull_back(self, x: Tensor, vector: Tensor) -> Tensor:
        return vector - x * (x * vector).sum(-1, keepdim=True)

    def matrix(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        x, y = (side / np.linalg.norm(side, axis=1, keepdims=True) for side in (x, y))
        cosines = torch.from_numpy(x) @ torch.from_numpy(y).T
        return cosines.clamp_(-1, 1).acos_().square_().mul_(0.5).numpy()


def _length(x: Tensor) -> Tensor:
    """Never 0, where it would have no derivative."""
    return (x * x).sum(-1, keepdim=True).clamp(min=1e-36).sqrt()


def _angle(x: Tensor, y: Tensor) -> Tensor:
    """Unlike an arc cosine, this is precise and differentiable for near points."""
    return 2 * torch.atan2(_length(x - y), _length(x + y))
