"""The principal components of wide samples, in which a map can be learnt."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Literal, Self

import numpy as np
from scipy import linalg, sparse

from otmap._runtime.limits import MAX_DIMENSIONS
from otmap.errors import require
from otmap.samples.wide import WideSample, pieces

#: A number of components, "auto", or None for all the columns.
ComponentChoice = int | Literal["auto"] | None

USUAL_COMPONENTS = 30
#: Rows of all the samples together from which the axes are found.
_MOST_ROWS = 20_000
_POWER_STEPS, _SPARE_AXES = 4, 10
#: The differences between the samples' means count so many times more, since the map is about them.
_WEIGHT_OF_MEANS = 8
#: A component needs this many rows to be worth learning.
_ROWS_PER_COMPONENT = 10


def checked_choice(choice: Any) -> ComponentChoice:
    """As the argument `components`, or as its flag spells it."""
    if isinstance(choice, str):
        choice = int(choice) if choice.isdigit() else {"none": None}.get(choice.lower(), choice)
    is_count = isinstance(choice, Integral) and not isinstance(choice, bool)
    require(
        choice in (None, "auto") or (is_count and 1 <= choice <= MAX_DIMENSIONS),
        f"components must be auto, none, or a number from 1 to {MAX_DIMENSIONS:,}, not {choice!r}.",
    )
    return int(choice) if is_count else choice


def component_count(choice: ComponentChoice, dim: int, rows: int, is_wide: bool) -> int | None:
    """None for all the columns. `is_wide` says that "auto" should not take them all."""
    if choice == "auto" and (is_wide or dim > MAX_DIMENSIONS):
        return min(USUAL_COMPONENTS, max(2, rows // _ROWS_PER_COMPONENT))
    require(
        choice is not None or dim <= MAX_DIMENSIONS,
        f"A map on all columns takes at most {MAX_DIMENSIONS:,}, and there are {dim:,}. Leave "
        "components at auto, or give a number.",
    )
    return choice if isinstance(choice, int) and choice < dim else None


def component_names(count: int) -> list[str]:
    return [f"component {k + 1}" for k in range(count)]


@dataclass(frozen=True)
class Components:
    centre: np.ndarray
    #: Orthonormal, with a column for each component.
    axes: np.ndarray

    def scores(self, sample: WideSample) -> np.ndarray:
        parts = [sample.matrix[some] @ self.axes for some in pieces(len(sample), sample.dim // 8)]
        return np.vstack(parts) + (sample.origin - self.centre) @ self.axes

    @classmethod
    def learn(
        cls, samples: Sequence[WideSample], count: int, seed: int
    ) -> tuple[Self, list[np.ndarray]]:
        """Those of the pooled samples, and each sample's scores as they would be for new rows."""
        rng, most = np.random.default_rng([seed, 6]), max(1, _MOST_ROWS // len(samples))
        taken = [np.sort(rng.permutation(len(sample))[:most]) for sample in samples]
        parts = [s if len(s) <= most else s.rows(i) for s, i in zip(samples, taken, strict=True)]
        pooled = _Centred(parts)
        gaps = pooled.gaps * _WEIGHT_OF_MEANS**0.5
        count = min(count, len(pooled.lengths) - 1)
        axes = rng.normal(size=(samples[0].dim, count + _SPARE_AXES))
        # Subspace iteration (Halko et al., 2011).
        for _ in range(_POWER_STEPS):
            turned = pooled.transposed_times(pooled.times(axes)) + gaps.T @ (gaps @ axes)
            axes = linalg.qr(turned, mode="economic")[0]
        scores, between = pooled.times(axes), gaps @ axes
        rotation = linalg.eigh(scores.T @ scores + between.T @ between)[1][:, ::-1][:, :count]
        sums = np.square(scores @ rotation).sum(0)
        found = cls(pooled.centre + samples[0].origin, axes @ rotation)
        # With few rows, an axis leans toward the rows that it was found from. A row's own noise
        # then inflates its score, by about its squared length over the component's sum of squares.
        noise = pooled.lengths - np.square(scores @ rotation).sum(1)
        kept = 1 - noise[:, None].clip(min=0) / np.maximum(sums, 1e-12 * sums.max() + 1e-300)
        every = [found.scores(sample) for sample in samples]
        factors = np.split(kept.clip(0.05, 1), np.cumsum([*map(len, taken)]))
        for own, rows, factor in zip(every, taken, factors, strict=False):
            own[rows] *= factor
        return found, every


class _Centred:
    """The samples' rows less their mean. A sparse matrix is centred only within its products."""

    def __init__(self, samples: Sequence[WideSample]) -> None:
        self._matrices = [sample.matrix for sample in samples]
        totals = [np.ravel(matrix.sum(0, dtype=float)) for matrix in self._matrices]
        self.centre = np.sum(totals, 0) / sum(map(len, samples))
        sizes = np.array([[len(sample)] for sample in samples])
        #: Their outer products sum to the scatter between the samples.
        self.gaps = (totals / sizes - self.centre) * np.sqrt(sizes)
        self.lengths = np.concatenate([self._squared_lengths(part) for part in self._parts()])

    def _parts(self) -> Any:
        for matrix in self._matrices:
            if sparse.issparse(matrix):
                yield from (matrix[some] for some in pieces(matrix.shape[0], matrix.shape[1] // 8))
            else:
                yield from (matrix[some] for some in pieces(*matrix.shape))

    def _squared_lengths(self, part: Any) -> np.ndarray:
        if not sparse.issparse(part):
            return np.square(part - self.centre).sum(1)
        squares = np.ravel(part.astype(float).power(2).sum(1))
        return squares - 2 * part @ self.centre + self.centre @ self.centre

    def times(self, axes: np.ndarray) -> np.ndarray:
        return np.vstack([part @ axes for part in self._parts()]) - self.centre @ axes

    def transposed_times(self, scores: np.ndarray) -> np.ndarray:
        total, start = -np.outer(self.centre, scores.sum(0)), 0
        for part in self._parts():
            total += part.T @ scores[start : start + part.shape[0]]
            start += part.shape[0]
        return total
