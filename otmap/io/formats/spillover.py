"""The matrix by which each dye's light spills into the other detectors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from otmap.errors import FileError
from otmap.io.tables.table import listed, tidy

_KEYWORDS = ("spillover", "spill")
_WORST_CONDITION = 1e10


@dataclass(frozen=True)
class Spillover:
    """What the detectors in `columns` record is the dyes' own values times `matrix`."""

    columns: list[int]
    matrix: np.ndarray

    def compensated(self, recorded: np.ndarray) -> np.ndarray:
        return self._times(recorded, np.linalg.inv(self.matrix))

    def recorded(self, compensated: np.ndarray) -> np.ndarray:
        return self._times(compensated, self.matrix)

    def reached(self, columns: Sequence[int]) -> list[int]:
        """The detectors whose values change with those of these dyes."""
        rows = np.isin(self.columns, columns)
        return sorted({*columns, *np.compress(self.matrix[rows].any(0), self.columns).tolist()})

    def _times(self, values: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        result = values.copy()
        with np.errstate(invalid="ignore"):
            result[:, self.columns] = values[:, self.columns] @ matrix
        return result


def read_spillover(
    keywords: Mapping[str, str], channels: Sequence[str], path: Path, notes: list[str]
) -> Spillover | None:
    """None if the file has no matrix, or one that changes nothing."""
    text = next((keywords[key] for key in _KEYWORDS if keywords.get(key, "").strip()), "0")
    if keywords.get("comp", "").strip(" 0,"):
        notes.append(f"{path}: $COMP records what the instrument compensated, and is not applied.")
    cure = "Correct it, or give --no-compensate."
    try:
        first, *items = (tidy(item) for item in text.strip().rstrip(",").split(","))
        size = int(first)
        if size and len(items) == size:  # MACSQuant writes the names alone when it has no matrix
            return None
        names, matrix = items[:size], np.array(items[size:], float).reshape(size, size)
    except ValueError as error:
        raise FileError(f"{path} has a spillover matrix that cannot be read. {cure}") from error
    if np.array_equal(matrix, np.eye(size)):
        return None
    places = {str(j + 1): j for j in range(len(channels))} | {c: j for j, c in enumerate(channels)}
    if absent := [name for name in names if name not in places]:
        if len(absent) < size:
            raise FileError(
                f"{path} lacks channels of its spillover matrix: {listed(absent)}. {cure}"
            )
        # Programs rename the channels that they have compensated, and keep the old matrix.
        notes.append(f"{path}: not compensated, since its matrix names other channels.")
        return None
    if not np.isfinite(matrix).all() or np.linalg.cond(matrix) > _WORST_CONDITION:
        raise FileError(f"{path} has a spillover matrix that cannot be inverted. {cure}")
    notes.append(f"{path}: compensated with its own spillover matrix.")
    return Spillover([places[name] for name in names], matrix)
