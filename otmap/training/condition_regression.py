"""A smooth function of the condition through one value for each pair."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np
import torch

from otmap.interfaces.batch import Pair
from otmap.transport.preconditioner import CONDITION_REACH, condition_features

#: A column, a knot and a power, as `condition_features` takes them.
Term = tuple[int, float, int]
CONSTANT: Term = (0, -2 * CONDITION_REACH, 0)
_MAX_KNOTS, _MOST_MEMBERS = 8, 2000
#: Values say nothing of how the function varies within a bin. Without this charge for that
#: variance, it could fit them all and be wild at the bins' own points.
_WITHIN_WEIGHT = 0.1


class Regression(NamedTuple):
    terms: list[Term]
    #: The terms' means in each pair, and the sum of their covariances within the pairs.
    features: np.ndarray
    within: np.ndarray

    @classmethod
    def best(cls, pairs: Sequence[Pair], values: np.ndarray) -> Self:
        """With the terms that best predict the values of a pair that is left out."""
        conditions = np.stack([pair.condition for pair in pairs if pair.condition is not None])
        harmonics = pairs[0].harmonics or [0] * conditions.shape[1]
        levels = {i: np.unique(own) for i, own in enumerate(conditions.T) if not harmonics[i]}
        members = [
            _some(np.vstack(pair.members)) if pair.members else own[None]
            for pair, own in zip(pairs, conditions, strict=True)
        ]
        is_binned = any(pair.members for pair in pairs)
        first, *others = (
            cls.of([CONSTANT, *curves, *waves], members)
            for curves in dict.fromkeys(map(tuple, _curves(levels, is_binned)))
            for waves in _waves(harmonics, len(pairs) - 1 - len(curves))
        )
        return min(first, *others, key=lambda one: one.left_out_error(values)) if others else first

    @classmethod
    def of(cls, terms: list[Term], members: Sequence[np.ndarray]) -> Self:
        table = torch.tensor(terms, dtype=torch.float64)
        own = [condition_features(torch.from_numpy(each), table).numpy() for each in members]
        means = np.stack([each.mean(0) for each in own])
        centred = (each - mean for each, mean in zip(own, means, strict=True))
        return cls(terms, means, np.sum([each.T @ each / len(each) for each in centred], 0))

    def solver(self, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The matrix from those pairs' values to coefficients. Only the first takes a constant."""
        features = self.features[rows, 1:]
        variances, axes = np.linalg.eigh(_WITHIN_WEIGHT * self.within[1:, 1:])
        charged = np.sqrt(variances.clip(min=0))[:, None] * axes.T
        design = np.vstack([features - (centre := features.mean(0)), charged])
        slopes = np.linalg.pinv(design, rcond=1e-6)[:, : len(features)]
        # The charge leaves a share f of each slope. With 3 f^2 - 2 f^3 instead, a slope that the
        # values determine loses its bias, and one that they do not is shrunk further.
        share = slopes @ (features - centre)
        slopes = (3 * share - 2 * share @ share) @ slopes
        return np.vstack([1 / len(features) - centre @ slopes, slopes])

    def left_out_error(self, values: np.ndarray) -> float:
        error, count = 0.0, len(values)
        for row in range(0, count, 1 + count // 64):
            rest = np.arange(count) != row
            predicted = self.features[row] @ self.solver(rest) @ values[rest]
            error += float(np.square(predicted - values[row]).sum())
        return error


def _some(members: np.ndarray) -> np.ndarray:
    return members[np.random.default_rng(0).permutation(len(members))[:_MOST_MEMBERS]]


def _curves(levels: Mapping[int, np.ndarray], is_binned: bool) -> list[list[Term]]:
    """A broken line or a polynomial in each of those columns."""
    lines = [(i, -CONDITION_REACH, 1) for i, level in levels.items() if len(level) > 1]

    def broken(knots: int) -> list[Term]:
        return lines + [
            (i, float(knot), 1)
            for i, level in levels.items()
            for knot in np.quantile(level, np.linspace(0, 1, min(len(level), knots)))[1:-1]
        ]

    def polynomial(degree: int) -> list[Term]:
        return lines + [
            (i, -CONDITION_REACH, power)
            for i, level in levels.items()
            for power in range(2, min(degree, len(level) - 2) + 1)
        ]

    if is_binned:  # a polynomial would run away in the long tail of the last bin
        return [*map(broken, range(2, _MAX_KNOTS + 1))]
    if max(map(len, levels.values()), default=0) <= 4:
        return [broken(_MAX_KNOTS)]
    return [broken(_MAX_KNOTS), *map(polynomial, (1, 2, 3, 4))]


def _waves(harmonics: Sequence[int], room: int) -> list[list[Term]]:
    """The first harmonic, and further ones if there is `room` for their terms."""
    choices = [
        [(i, -CONDITION_REACH, 1) for i, order in enumerate(harmonics) if 0 < order <= most]
        for most in range(1, max([1, *harmonics]) + 1)
    ]
    return choices[:1] + [waves for waves in choices[1:] if len(waves) < room]
