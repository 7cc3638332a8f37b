"""Samples of many columns, sparse or dense, that are made dense only a piece at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from scipy import sparse

from otmap.errors import DataError
from otmap.samples.coordinates import Coordinates

#: The values in one dense piece.
PIECE_VALUES = 2_000_000


def pieces(count: int, breadth: int) -> Iterator[slice]:
    """Cut so many rows of that many columns, or columns of that many rows, into pieces."""
    step = max(1, PIECE_VALUES // max(1, breadth))
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def checked_sparse(matrix: Any, label: str, columns: Sequence[object] | None = None) -> Any:
    """As CSR in single or double precision, with each entry stored once."""
    if matrix.ndim != 2 or matrix.dtype.kind not in "biuf":
        raise DataError(f"The {label} must be a table of real numbers with one point a row.")
    matrix = sparse.csr_array(matrix, dtype=np.float32 if matrix.dtype == np.float32 else float)
    if not matrix.has_canonical_format:
        (matrix := matrix.copy()).sum_duplicates()
    if not (finite := np.isfinite(matrix.data)).all():
        entry = finite.argmin()
        row, column = int((matrix.indptr <= entry).sum()), int(matrix.indices[entry])
        value = "NaN" if np.isnan(matrix.data[entry]) else "infinity"
        raise DataError(
            f"The {label} has {value} in row {row}, "
            f"column {repr(columns[column]) if columns else column + 1}. Remove or fill such rows."
        )
    return matrix


@dataclass(frozen=True)
class WideSample:
    """Its rows are those of `matrix`, an array or a CSR matrix, plus `origin`."""

    matrix: Any
    #: What the matrix's zeros stand for, since a transform may move them.
    origin: np.ndarray

    @classmethod
    def of(cls, matrix: Any) -> Self:
        return cls(matrix, np.zeros(matrix.shape[1]))

    @classmethod
    def joined(cls, samples: Sequence[Self]) -> Self:
        matrices = [sample.matrix for sample in samples]
        if any(map(sparse.issparse, matrices)):
            return cls(sparse.vstack([*map(sparse.csr_array, matrices)], "csr"), samples[0].origin)
        return cls(np.vstack(matrices), samples[0].origin)

    def __len__(self) -> int:
        return self.matrix.shape[0]

    @property
    def dim(self) -> int:
        return self.matrix.shape[1]

    def rows(self, index: Any) -> Self:
        return replace(self, matrix=self.matrix[index])

    def dense(self) -> np.ndarray:
        return _dense(self.matrix) + self.origin

    def columns(self, breadth: int = 0) -> Iterator[tuple[slice, np.ndarray]]:
        """Dense pieces of whole columns. They are cut as for `breadth` rows, if that is given."""
        matrix = self.matrix.tocsc() if sparse.issparse(self.matrix) else self.matrix
        for some in pieces(self.dim, breadth or len(self)):
            yield some, _dense(matrix[:, some]) + self.origin[some]

    def lows(self) -> np.ndarray:
        return _dense(self.matrix.min(0)).ravel() + self.origin

    def variances(self) -> np.ndarray:
        if not sparse.issparse(self.matrix):
            return np.concatenate([values.var(0) for _, values in self.columns()])
        where, values = self.matrix.indices, self.matrix.data.astype(float)
        means, squares = (np.bincount(where, v, self.dim) / len(self) for v in (values, values**2))
        return (squares - means**2).clip(min=0)

    def encoded(self, coordinates: Coordinates) -> Self:
        """From the user's units to the coordinates of the cost."""
        if coordinates.transform.name == coordinates.scaling == "none":
            return self

        def encode(values: np.ndarray, columns: Any = None) -> np.ndarray:
            return coordinates.encode(torch.tensor(values, dtype=torch.float64), columns).numpy()

        origin = encode(self.origin)
        if not sparse.issparse(self.matrix):
            matrix = np.empty_like(self.matrix)
            for some in pieces(len(self), self.dim):
                matrix[some] = encode(self.matrix[some]) - origin
            return type(self)(matrix, origin)
        matrix = self.matrix.copy()
        for some in pieces(matrix.nnz, 1):
            columns = matrix.indices[some].astype(np.int64)
            matrix.data[some] = encode(matrix.data[some], columns) - origin[columns]
        return type(self)(matrix, origin)


def in_coordinates(
    samples: Sequence[WideSample],
    coordinates: Coordinates,
    labels: Sequence[str],
    columns: Sequence[str] | None,
) -> list[WideSample]:
    """The samples, checked and encoded. It sets the scale of new `coordinates`."""
    for sample, label in zip(samples, labels, strict=True):
        coordinates.check_domain(torch.from_numpy(sample.lows())[None], label, columns)
    if coordinates.scaling != "none":
        variances = [sample.encoded(coordinates).variances() for sample in samples]
        spread = torch.from_numpy(np.mean(variances, 0)).sqrt()
        coordinates.scale = torch.where(spread > 0, spread, 1)
    return [sample.encoded(coordinates) for sample in samples]


def _dense(matrix: Any) -> np.ndarray:
    return matrix.toarray() if sparse.issparse(matrix) else matrix
