"""The change of coordinates between the user's points and the networks."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from otmap.interfaces.batch import Pair
from otmap.interfaces.map import is_transformed

# Conditions are encoded in [-1, 1]. Beyond this the coordinates stop following them.
CONDITION_REACH = 1.5
_WIDE = 256


def condition_features(condition: Tensor, terms: Tensor) -> Tensor:
    """One column for each term `(column, knot, power)`: max(condition - knot, 0) ** power."""
    values = condition.clamp(-CONDITION_REACH, CONDITION_REACH).index_select(1, terms[:, 0].long())
    return (values - terms[:, 1]).clamp(min=0) ** terms[:, 2]


class Preconditioner(nn.Module):
    """x' = B (x - source mean) and y = target mean + gain B y', with B positive definite.

    This keeps x.y up to scale, so the optimal map is unchanged. With gain B^2 the matrix of the
    Gaussian map, that map becomes the identity. For a conditional map, B and the means are
    sums over `terms` features of the condition. A new instance changes nothing.
    """

    matrix: Tensor
    source_mean: Tensor
    target_mean: Tensor
    gain: Tensor
    terms: Tensor

    def __init__(self, dim: int, terms: int = 1) -> None:
        super().__init__()
        zeros = torch.zeros(terms, dim, dtype=torch.float64)
        self.register_buffer("matrix", zeros.new_zeros(terms, dim, dim))
        self.register_buffer("source_mean", zeros)
        self.register_buffer("target_mean", zeros.clone())
        self.register_buffer("gain", zeros.new_ones(()))
        self.register_buffer("terms", zeros.new_zeros(terms, 3))
        self.matrix[0].diagonal().fill_(1)

    def encode_source(self, x: Tensor, condition: Tensor | None) -> Tensor:
        features = self._features(condition)
        return self._multiply(x - self._blend(self.source_mean, features), features)

    def decode_target(self, y: Tensor, condition: Tensor | None) -> Tensor:
        features = self._features(condition)
        if (diagonal := self._diagonal(y)) is not None:
            return self.target_mean[0] + y * (self.gain * diagonal)
        if features is None:
            return torch.addmm(self.target_mean[0], y, self.gain * self.matrix[0])
        return features @ self.target_mean + self.gain * self._multiply(y, features)

    def encode_target(self, y: Tensor, condition: Tensor | None) -> Tensor:
        features = self._features(condition)
        return self._divide(y - self._blend(self.target_mean, features), features) / self.gain

    def decode_source(self, x: Tensor, condition: Tensor | None) -> Tensor:
        features = self._features(condition)
        return self._blend(self.source_mean, features) + self._divide(x, features)

    def encode_pair(self, pair: Pair, device: torch.device) -> Pair:
        """The pair as objectives see it: in float32, on the training device."""
        return replace(
            pair,
            x=self.encode_source(pair.x, pair.condition_rows(len(pair.x))).float().to(device),
            y=self.encode_target(pair.y, pair.condition_rows(len(pair.y))).float().to(device),
            a=pair.a.float().to(device),
            b=pair.b.float().to(device),
            condition=None if pair.condition is None else pair.condition.float().to(device),
        )

    def units(self, condition: Tensor | None) -> tuple[float, float]:
        """The typical length of 1 in x' and in y', under one condition."""
        size = float(self._mean_eigenvalue(condition))
        return 1 / size, float(self.gain) * size

    def network_time(self, t: float, condition: Tensor | None) -> Tensor:
        """How far along a straight line a point is between x' and y', when at `t` from x to y.

        It is exact if B is a multiple of the identity, and otherwise goes by B's mean eigenvalue.
        """
        ahead = t * self.gain * self._mean_eigenvalue(condition).square()
        return ahead / (1 - t + ahead)

    def decode_bend(self, bend: Tensor, t: float, condition: Tensor | None) -> Tensor:
        """An offset from that line, in units that pass from the source's to the target's."""
        features = self._features(condition)
        early, late = self._divide(bend, features), self.gain * self._multiply(bend, features)
        return (1 - t) * early + t * late

    def means(self, condition: Tensor | None) -> tuple[Tensor, Tensor]:
        features = self._features(condition)
        return self._blend(self.source_mean, features), self._blend(self.target_mean, features)

    def _mean_eigenvalue(self, condition: Tensor | None) -> Tensor:
        means = self.matrix.diagonal(0, 1, 2).mean(1, True)
        return self._blend(means, self._features(condition)).reshape(-1, 1)

    def _diagonal(self, points: Tensor) -> Tensor | None:
        """On wide data the matrix is often diagonal, and it pays to look."""
        matrix = self.matrix
        if (
            len(matrix) > 1
            or matrix.shape[1] < _WIDE
            or not matrix.is_cpu
            or is_transformed(points)
        ):
            return None
        plain = (
            type(points) is Tensor
            and matrix.count_nonzero() == matrix[0].diagonal().count_nonzero()
        )
        return matrix[0].diagonal() if plain else None

    def _features(self, condition: Tensor | None) -> Tensor | None:
        if condition is None or len(self.terms) == 1:
            return None
        return condition_features(condition.to(self.terms.dtype), self.terms)

    @staticmethod
    def _blend(values: Tensor, features: Tensor | None) -> Tensor:
        return values[0] if features is None else features @ values

    def _multiply(self, points: Tensor, features: Tensor | None) -> Tensor:
        if (diagonal := self._diagonal(points)) is not None:
            return points * diagonal
        if features is None:
            return points @ self.matrix[0]
        total = torch.zeros_like(points)
        for index, matrix in enumerate(self.matrix):
            total = total + features[:, index : index + 1] * (points @ matrix)
        return total

    def _divide(self, points: Tensor, features: Tensor | None) -> Tensor:
        if (diagonal := self._diagonal(points)) is not None:
            return points / diagonal
        if features is None:
            return _solve(self.matrix[0], points.T).T
        if is_transformed(points):
            return _solve(torch.tensordot(features, self.matrix, 1), points[..., None])[..., 0]
        if bool((features == features[:1]).all()) and len(features):
            return _solve(torch.tensordot(features[0], self.matrix, 1), points.T).T
        rows = max(1, 2**22 // self.matrix[0].numel())
        return torch.cat(
            [
                _solve(torch.tensordot(weights, self.matrix, 1), part[..., None])[..., 0]
                for weights, part in zip(features.split(rows), points.split(rows), strict=True)
            ]
        )


def _solve(matrix: Tensor, values: Tensor) -> Tensor:
    """On Apple's GPUs, older versions of torch have no linear solve."""
    if matrix.device.type == "mps":
        return torch.linalg.solve(matrix.cpu(), values.cpu()).to(matrix.device)
    return torch.linalg.solve(matrix, values)
