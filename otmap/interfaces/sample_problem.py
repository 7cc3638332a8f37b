"""A problem made of two finite samples."""

import copy
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from otmap.errors import DataError, OtmapWarning, require
from otmap.interfaces.foreign import as_pandas
from otmap.interfaces.problem import Problem

_LEAST_ROWS = 10
_DOMINANT_SHARE = 0.95


class SampleProblem(Problem):
    """Your own two samples as a problem. Methods are measured on rows that training never sees.

    Args:
        source: The source's points, one a row.
        target: The target's points, with the same columns in the same order.
        held_out: The share of each sample to measure on.
        split: The seed that picks those rows. They are the same for every method and every seed.
        transform: As for `otmap.fit`. Methods are trained and measured on the transformed values.
        scale: Likewise. "standard" lets every column count alike.
        columns: The names of the columns, if the samples are arrays.

    Examples:
        >>> import numpy as np, otmap
        >>> x, y = np.random.default_rng(0).normal(size=(2, 500, 2))
        >>> otmap.run("gaussian", otmap.SampleProblem(x, y + 3)).metrics["energy_distance"] < 0.1
        True
    """

    is_finite = True

    def __init__(
        self,
        source: Any,
        target: Any,
        held_out: float = 0.2,
        split: int = 0,
        transform: str | None = None,
        scale: str | None = None,
        columns: Sequence[str] | None = None,
    ) -> None:
        require(0 < held_out < 1, f"held_out must lie between 0 and 1, not {held_out}.")
        x, y = as_pandas(source), as_pandas(target)
        if hasattr(x, "columns") and hasattr(y, "columns"):
            if set(x.columns) != set(y.columns):
                raise DataError(f"The columns differ: {list(x.columns)} and {list(y.columns)}.")
            if others := [name for name in x.columns if x[name].dtype.kind not in "biuf"]:
                raise DataError(f"Drop the columns that hold no numbers: {others}.")
            y, columns = y[x.columns], list(map(str, x.columns))
        self._coordinates = {"columns": columns, "transform": transform, "scale": scale}
        sides = [np.array(side, float).reshape(len(side), -1) for side in (x, y)]
        if sides[0].shape[1] != sides[1].shape[1] or not all(np.isfinite(s).all() for s in sides):
            raise DataError("The two samples must have the same columns, and only finite numbers.")
        self.dim, self._share, rng = sides[0].shape[1], held_out, np.random.default_rng(split)
        self._split([side[rng.permutation(len(side))] for side in sides])
        if transform is None and scale is None:
            _warn_of_a_dominant_column(sides[1].var(0), columns)

    def _split(self, sides: list[np.ndarray]) -> None:
        self._held = [side[: round(self._share * len(side))] for side in sides]
        self._rows = [side[len(held) :] for side, held in zip(sides, self._held, strict=True)]
        self.samples = max(map(len, self._rows))
        if min(map(len, self._held + self._rows)) < _LEAST_ROWS:
            raise DataError(f"Each sample needs {_LEAST_ROWS} rows to train on and to hold out.")

    def sample_source(
        self, n: int, rng: np.random.Generator, condition: float | None = None
    ) -> np.ndarray:
        """Draw `n` different training rows, or all of them if there are fewer."""
        return self._rows[0][rng.permutation(len(self._rows[0]))[:n]]

    def sample_target(
        self, n: int, rng: np.random.Generator, condition: float | None = None
    ) -> np.ndarray:
        """The same for the target."""
        return self._rows[1][rng.permutation(len(self._rows[1]))[:n]]

    def for_evaluation(self) -> Self:
        """The same problem, drawing from the held-out rows alone."""
        other = copy.copy(self)
        other._rows = self._held
        return other

    def coordinate_options(self) -> Mapping[str, Any]:
        """Its `columns`, `transform` and `scale`."""
        return self._coordinates

    def for_tuning(self) -> Self:
        """The training rows alone, split again."""
        other = copy.copy(self)
        other._split(self._rows)
        return other


def _warn_of_a_dominant_column(variances: np.ndarray, columns: Sequence[str] | None) -> None:
    j = int(variances.argmax())
    if len(variances) > 1 and variances[j] > _DOMINANT_SHARE * variances.sum():
        warnings.warn(
            f"Column {repr(columns[j]) if columns else j + 1} has nearly all of the variance, so "
            "methods would be ranked on it alone. Give the problem the option scale=standard.",
            OtmapWarning,
            stacklevel=3,
        )
