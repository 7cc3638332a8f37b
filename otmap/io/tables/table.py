"""What every format provides: named columns, read in chunks and written back with new values."""

import errno
import re
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import pyarrow as pa

from otmap._runtime.host import imported
from otmap.errors import (
    DataError,
    FileError,
    LimitError,
    MissingExtraError,
    OtmapError,
    install_hint,
)
from otmap.io.tables.numbers import NumberStyle, as_text, is_quantity, marks_of, parse
from otmap.metadata.channels import instrument_of
from otmap.metadata.column import MEASUREMENT as MEASUREMENT
from otmap.metadata.column import Column
from otmap.metadata.units import UnitChange

CHUNK_CELLS = 1_000_000

# Rows on their way to a new file: one array a column.
Batches = Iterator[list[pa.Array]]


class Chunk:
    """Consecutive rows: a matrix of numbers, then columns of any type.

    `rows` numbers them as the user would. `raw` is whatever the format needs to write them back.
    """

    def __init__(
        self,
        rows: np.ndarray,
        matrix: np.ndarray | None = None,
        others: Sequence[pa.Array] = (),
        raw: Any = None,
    ) -> None:
        self.rows, self.others, self.raw = rows, others, raw
        self.matrix = np.empty((len(rows), 0)) if matrix is None else matrix

    def cells(self, column: int) -> pa.Array:
        if column >= self.matrix.shape[1]:
            return self.others[column - self.matrix.shape[1]]
        values = self.matrix[:, column]
        return pa.array(values.astype(values.dtype.newbyteorder("=")))

    def numbers(self, columns: Sequence[int], style: NumberStyle) -> tuple[np.ndarray, np.ndarray]:
        """`parse` for several columns, as two matrices."""
        if max(columns) < self.matrix.shape[1]:
            with np.errstate(invalid="ignore"):  # signalling NaNs
                values = self.matrix.take(columns, axis=1).astype(np.float64, copy=False)
            return values, np.zeros(values.shape, bool)
        parts, words = zip(*(parse(self.cells(j), style) for j in columns), strict=True)
        return np.column_stack(parts), np.column_stack(words)


@dataclass
class Mapped:
    """A chunk and its new values. Rows that are not `done` carry their old ones."""

    chunk: Chunk
    values: np.ndarray
    done: np.ndarray


class Table(ABC):
    """An open file. Without a header, columns are named by position: '1', '2' and so on."""

    kind = "table"
    row_word = "row"

    def __init__(self, path: Path) -> None:
        self.path = path
        self.names: list[str] = []
        self.named = False
        self.aliases: dict[str, int] = {}
        # Each column's marker or '', where the file names any. Columns then pair by these.
        self.markers: list[str] = []
        # The kind of cytometer that wrote the file: mass, flow or spectral.
        self.instrument = ""
        # What the format itself says of a column: MEASUREMENT, or why it is left alone.
        self.roles: dict[int, str] = {}
        # Each column's unit, where the file names it.
        self.units: dict[int, str] = {}
        # The columns that `rewrite` must label with other units, if the format has such labels.
        self.new_units: dict[int, UnitChange] = {}
        self.style = NumberStyle()
        self.notes: list[str] = []

    @abstractmethod
    def _chunks(self) -> Iterator[Chunk]: ...

    @abstractmethod
    def rewrite(self, path: Path, columns: list[int], results: Iterator[Mapped]) -> None:
        """Write a copy of the file with new values in some columns."""

    def chunks(self) -> Iterator[Chunk]:
        rows = 0
        with reading(self.path, self.kind):
            for chunk in self._chunks():
                rows += len(chunk.rows)
                yield chunk
        if not rows:
            raise no_rows(self.path)

    def name_columns(self, names: Sequence[str] | None, width: int) -> None:
        self.named = names is not None
        self.names = [str(j + 1) for j in range(width)] if names is None else [*map(tidy, names)]
        self.instrument = instrument_of(self.names)

    def describe(self, columns: Iterable[Column]) -> None:
        """Take what the data states of its first columns, over what the format has guessed."""
        for j, column in enumerate(columns):
            self.roles |= {j: column.role} if column.role else {}
            self.units |= {j: column.units} if column.units else {}

    def label(self, column: int) -> str:
        name = self.names[column]
        return f"column {quoted(name)}" if self.named and name else f"column {column + 1}"

    def place(self, row: int, column: int) -> str:
        return f"{self.path}, {self.row_word} {row}, {self.label(column)}"

    def why_missing(self, column: int) -> str:
        """A sentence to add, where a cell can count as missing although it shows a number."""
        return ""

    def points(
        self, chunk: Chunk, columns: Sequence[int], drop_missing: bool, wanted: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """A chunk's values, and which of the wanted rows are complete. Bad cells are errors."""
        values, words = chunk.numbers(columns, self.style)
        finite = np.isfinite(values)
        if finite.all():
            return values, wanted
        faults = (words if drop_missing else ~finite) & wanted[:, None]
        if faults.any():
            i, j = divmod(int(faults.argmax()), len(columns))
            cell = as_text(chunk.cells(columns[j]))[i].as_py()
            fault = _not_a_number(cell) if words[i, j] else no_value(cell)
            fault += self.why_missing(columns[j])
            raise DataError(f"{self.place(chunk.rows[i], columns[j])}: {fault}")
        return values, wanted & finite.all(axis=1)


def no_value(cell: str) -> str:
    what = "infinite" if "inf" in cell.lower() or marks_of(cell) else "missing"
    shown = f" ({quoted('NaN' if cell == 'nan' else cell)})" if cell else ""
    return f"the value is {what}{shown}. Fill it in, or give --drop-missing to skip such rows."


def _not_a_number(cell: str) -> str:
    if marks_of(cell):
        cure = "Correct it, or state the file's decimal mark with --decimal"
    elif cell.startswith("{="):
        cure = "Save the file from a spreadsheet program, so that it holds the formula's result"
    elif is_quantity(cell):
        cure = "Write it as a plain number, without a unit or a symbol"
    else:
        cure = "Correct it or empty it"
    return (
        f"{quoted(cell)} is not a number. {cure}. "
        "If the column is no measurement, fit with --ignore for it."
    )


def no_rows(path: Path) -> DataError:
    return DataError(f"{path} is empty: it has no rows of data. Give a table with a point a row.")


def tidy(name: str) -> str:
    """A name without the invisible differences that editors and systems introduce."""
    return " ".join(unicodedata.normalize("NFC", name).strip("\ufeff\u200b").split())


def quoted(text: str) -> str:
    """Users' text, short and without control characters, for a message."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listed(names: Sequence[str], most: int = 12) -> str:
    shown = ", ".join(
        name if name.isprintable() and name else quoted(name) for name in names[:most]
    )
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"


def row_ranges(rows: int, width: int) -> Iterator[tuple[int, int]]:
    step = max(1, CHUNK_CELLS // max(1, width))
    return ((start, min(start + step, rows)) for start in range(0, rows, step))


def peek(results: Iterator[Mapped]) -> tuple[np.ndarray, Iterator[Mapped]]:
    """The first mapped values, from which a writer picks its number type, and all the results."""
    first = next(results)
    return first.values[first.done], chain([first], results)


def with_values(table: Table, result: Mapped, columns: list[int], dtype: np.dtype) -> np.ndarray:
    """A chunk's matrix in a type that holds its new values, unless that would alter the others."""
    old = result.chunk.matrix
    new = old.astype(dtype)
    if old.dtype.kind in "iu" and old.itemsize == 8:
        with np.errstate(invalid="ignore"):
            rounded = new.astype(old.dtype) != old
        rounded[np.ix_(result.done, np.array(columns))] = False
        if rounded.any():
            i, j = np.argwhere(rounded)[0]
            raise DataError(
                f"{table.place(result.chunk.rows[i], j)}: {old[i, j]} would be rounded in a matrix "
                "of floats. Write a .csv or .parquet file instead."
            )
    new[np.ix_(result.done, np.array(columns))] = result.values[result.done]
    return new


def extra(module: str, name: str, path: Path) -> ModuleType:
    try:
        return imported(module)
    except ImportError as error:
        raise MissingExtraError(f"{path} needs {module}: {install_hint(name)}.") from error


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Libraries raise all sorts of errors on damaged files. Make each a FileError."""
    try:
        yield
    except OtmapError:
        raise
    except PermissionError as error:
        raise FileError(f"Cannot read {path}: permission denied. Make it readable.") from error
    except MemoryError as error:
        raise LimitError(f"Reading {path} needs more memory than is free. Split it.") from error
    except Exception as error:
        cause = str(error).strip().partition("\n")[0][:400] or type(error).__name__
        cause = cause if cause.isprintable() else repr(cause)
        raise FileError(f"Cannot read {path} as {kind}: {_explained(error, cause)}") from error


def is_unsupported(error: Exception) -> bool:
    """Whether a library met a feature that it lacks, in a file that may well be whole."""
    return (
        isinstance(error, NotImplementedError | ImportError)
        or type(error).__name__ == "IORegistryError"
        or "unsupported datatype" in str(error)
    )


def _explained(error: Exception, cause: str) -> str:
    if re.search("encrypt|password", cause, re.IGNORECASE):
        return f"it is encrypted ({cause}). Save it without a password."
    if re.search("required filter|can't open directory|undefined filter", cause, re.IGNORECASE):
        return f"its compression needs a plugin ({cause}). Save it with gzip or none."
    if is_unsupported(error):
        return (
            f"it uses a feature that the installed libraries lack ({cause}). Upgrade them, or "
            "save it with default settings."
        )
    if isinstance(error, OSError) and error.errno in (errno.EIO, errno.EMFILE, errno.EAGAIN):
        return f"the system reports: {cause}. Close other programs that use it, and try again."
    return f"it is damaged or cut short ({cause}). Copy or export it again."
