"""The cells that each batch is learnt on, kept on disk so that memory does not grow with them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from otmap.errors import DataError
from otmap.io.output.atomic import cannot_write
from otmap.limits import MAX_CATEGORIES, check_limit
from otmap.samples.labels import spellings

#: Cells of a batch that are learnt on, and the most values that those may have.
_ROWS, _VALUES = 20_000, 2_000_000
#: A batch is small below this many cells, or this many for each column.
_SMALL, _SMALL_PER_COLUMN = 300, 12


def rows_to_learn_on(dim: int) -> int:
    return min(_ROWS, max(2000, _VALUES // dim))


@dataclass(frozen=True)
class Cells:
    """Points in random order, and each one's label or ''."""

    points: np.ndarray
    labels: np.ndarray

    @classmethod
    def of(cls, points: np.ndarray, labels: object = None) -> Self:
        codes, names = spellings(labels, len(points), "batch")
        return cls(np.asarray(points, np.float64), np.array(names)[codes])

    @classmethod
    def joined(cls, parts: Sequence["Cells"]) -> Self:
        points = np.vstack([part.points for part in parts])
        cells = cls(points, np.concatenate([part.labels for part in parts]))
        return cells[np.random.default_rng(0).permutation(len(points))]

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, rows: slice | np.ndarray) -> Self:
        return type(self)(self.points[rows], self.labels[rows])

    def at(self, points: np.ndarray) -> Self:
        return type(self)(points, self.labels)


class Batches:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        #: The cells that each batch had to learn on, before any were drawn.
        self.sizes: dict[str, int] = {}
        self.dim = 0

    def add(self, name: str, cells: Cells, size: int) -> None:
        if len(cells) < 2:
            raise DataError(
                f"The batch '{name}' has {len(cells)} cell{'s' * (len(cells) != 1)} to learn on. "
                "Leave it out, or pool it with another."
            )
        check_limit("Batches", len(self.sizes) + 1, MAX_CATEGORIES, "Is the column an identifier?")
        self.sizes[name], self.dim = size, cells.points.shape[1]
        cells = Cells.joined([cells])
        try:
            np.savez(self._path(name), points=cells.points, labels=cells.labels)
        except OSError as error:
            raise cannot_write(self.folder, error) from error

    def __iter__(self) -> Iterator[str]:
        """In order of name, so that the result does not depend on that of the input."""
        return iter(sorted(self.sizes))

    def __getitem__(self, name: str) -> Cells:
        with np.load(self._path(name)) as stored:
            return Cells(stored["points"], stored["labels"])

    def is_small(self, name: str) -> bool:
        return self.sizes[name] < max(_SMALL, min(_SMALL_PER_COLUMN * self.dim, 2000))

    def _path(self, name: str) -> Path:
        return self.folder / f"batch-{list(self.sizes).index(name)}.npz"
