"""The cells that each batch is learnt on."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from otmap._runtime.limits import MAX_CATEGORIES, check_limit
from otmap.errors import DataError
from otmap.interfaces.corrector import Cells
from otmap.io.output.atomic import cannot_write
from otmap.samples.labels import spellings

#: Cells of a batch that are learnt on, and the most values that those may have.
_ROWS, _VALUES = 20_000, 2_000_000
_BYTES_IN_MEMORY = 32_000_000


def rows_to_learn_on(dim: int) -> int:
    return min(_ROWS, max(2000, _VALUES // dim))


def labelled_cells(points: np.ndarray, labels: object = None) -> Cells:
    codes, names = spellings(labels, len(points), "batch")
    return Cells(np.asarray(points, np.float64), np.array(names)[codes])


class BatchStore:
    """Holds the cells in memory. With a `folder`, those of a large experiment wait there."""

    def __init__(self, folder: Path | None = None) -> None:
        #: The cells that each batch had to learn on, before any were drawn.
        self.sizes: dict[str, int] = {}
        self.dim = 0
        self._folder, self._bytes = folder, 0
        self._held: dict[str, Cells | Path] = {}

    def add(self, name: str, cells: Cells, size: int) -> None:
        if len(cells) < 2:
            raise DataError(
                f"The batch '{name}' has {len(cells)} cell{'s' * (len(cells) != 1)} to learn on. "
                "Leave it out, or pool it with another."
            )
        check_limit("Batches", len(self.sizes) + 1, MAX_CATEGORIES, "Is the column an identifier?")
        self.sizes[name], self.dim = size, cells.points.shape[1]
        self._held[name] = cells = Cells.joined([cells])
        self._bytes += cells.points.nbytes + cells.labels.nbytes
        if self._folder is not None and self._bytes > _BYTES_IN_MEMORY:
            self._held[name] = path = self._folder / f"batch-{len(self.sizes)}.npz"
            try:
                np.savez(path, points=cells.points, labels=cells.labels)
            except OSError as error:
                raise cannot_write(self._folder, error) from error

    def __iter__(self) -> Iterator[str]:
        """In order of name, so that the result does not depend on that of the input."""
        return iter(sorted(self.sizes))

    def __getitem__(self, name: str) -> Cells:
        """A copy, which a corrector may change."""
        if isinstance(held := self._held[name], Cells):
            return Cells(held.points.copy(), held.labels.copy())
        with np.load(held) as stored:
            return Cells(stored["points"], stored["labels"])
