"""The rows that each batch is learnt on."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from otmap._runtime.limits import MAX_CATEGORIES, check_limit
from otmap.errors import DataError
from otmap.io.output.atomic import cannot_write
from otmap.samples.labels import spellings
from otmap.samples.wide import WideSample

#: Cells of a batch that are learnt on, and the most values that those may have.
_ROWS, _VALUES = 20_000, 2_000_000
_BYTES_IN_MEMORY = 32_000_000


def rows_to_learn_on(dim: int) -> int:
    return min(_ROWS, max(2000, _VALUES // dim))


class Rows(NamedTuple):
    """Cells as the user gave them."""

    #: An array, or a sparse matrix.
    points: Any
    labels: np.ndarray
    #: Text, with a column for each covariate.
    covariates: np.ndarray
    #: Each row's place in `BatchStore.sources`, and its number there.
    origins: np.ndarray

    def some(self, rows: slice | np.ndarray) -> "Rows":
        return Rows(*(each[rows] for each in self))


class BatchStore:
    """Holds the rows in memory. With a `folder`, those of a large experiment wait there."""

    def __init__(
        self, covariates: Sequence[str], has_controls: bool, folder: Path | None = None
    ) -> None:
        self.covariates, self.has_controls = list(covariates), has_controls
        #: The cells that each batch had to learn on, before any were drawn.
        self.sizes: dict[str, int] = {}
        #: The words before a row's number, such as "day1.csv, line".
        self.sources: list[str] = []
        self.dim = 0
        self._folder, self._bytes = folder, 0
        self._held: dict[str, Rows | Path] = {}

    def add(self, name: str, rows: Rows, size: int) -> None:
        check_limit("Batches", len(self.sizes) + 1, MAX_CATEGORIES, "Is the column an identifier?")
        if (missing := np.argwhere(rows.covariates == "")).size:
            row, column = missing[0]
            raise DataError(
                f"The covariate '{self.covariates[column]}' is missing in "
                f"{self.place(rows.origins[row])}. Give it a value, such as 'unknown'."
            )
        self.sizes[name], self.dim = size, rows.points.shape[1]
        codes, labels = spellings(rows.labels, len(rows.origins), "batch")
        rows = rows._replace(labels=np.array(labels)[codes], covariates=rows.covariates.astype(str))
        self._held[name] = rows = rows.some(np.random.default_rng(0).permutation(len(codes)))
        if self._folder is None:
            return
        self._bytes += sum(each.nbytes for each in rows)
        if self._bytes > _BYTES_IN_MEMORY:
            self._held[name] = path = self._folder / f"batch-{len(self.sizes)}.npz"
            try:
                np.savez(path, *rows)
            except OSError as error:
                raise cannot_write(self._folder, error) from error

    def place(self, origin: np.ndarray) -> str:
        return f"{self.sources[origin[0]]} {origin[1]}"

    def __iter__(self) -> Iterator[str]:
        """In order of name, so that the result does not depend on that of the input."""
        return iter(sorted(self.sizes))

    def __getitem__(self, name: str) -> Rows:
        """In random order, and dense. Do not change them."""
        rows = self._stored(name)
        return rows._replace(points=rows.points.toarray()) if sparse.issparse(rows.points) else rows

    def first_points(self, name: str, count: int) -> np.ndarray:
        return self.wide(name).rows(slice(count)).dense()

    def wide(self, name: str) -> WideSample:
        """The same points, sparse if that halves their size."""
        points = self._stored(name).points
        is_thin = not sparse.issparse(points) and 3 * np.count_nonzero(points) < points.size
        return WideSample.of(sparse.csr_array(points) if is_thin else points)

    def with_points(self, points: Mapping[str, np.ndarray]) -> "BatchStore":
        """The same cells, in other coordinates."""
        other = BatchStore(self.covariates, self.has_controls)
        other.sizes, other.sources = self.sizes, self.sources
        for name, own in points.items():
            other._held[name], other.dim = self._stored(name)._replace(points=own), own.shape[1]
        return other

    def _stored(self, name: str) -> Rows:
        if isinstance(held := self._held[name], Rows):
            return held
        with np.load(held) as stored:
            return Rows(*stored.values())
