"""A DataFrame as a table, so that its columns are chosen by the same rules as a file's."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from pandas.api import types

from otmap.io.columns.roles import NOT_NUMBERS
from otmap.io.tables.table import Chunk, Mapped, Table
from otmap.metadata.column import IDENTIFIER, LABEL, TIME, column_in

_CHUNK_ROWS = 5000


class _FrameChunk(Chunk):
    def cells(self, column: int) -> pa.Array:
        return as_cells(self.raw.iloc[:, column])


class FrameTable(Table):
    """`title` stands where messages would name a file."""

    kind = "a data frame"

    def __init__(self, frame: pd.DataFrame, title: str) -> None:
        super().__init__(Path(title))
        self.name_columns([str(name) for name in frame.columns], frame.shape[1])
        self.describe(column_in(frame.attrs, label) for label in frame.columns)
        plain = frame.copy(deep=False)
        plain.attrs = {}  # pandas would copy them whole for each column
        self.frame, roles = plain, (_role_by_type(values) for _, values in plain.items())
        self.roles |= {j: role for j, role in enumerate(roles) if role}

    def _chunks(self) -> Iterator[Chunk]:
        for start in range(0, len(self.frame), _CHUNK_ROWS):
            part = self.frame.iloc[start : start + _CHUNK_ROWS]
            yield _FrameChunk(np.arange(start, start + len(part)) + 1, raw=part)

    def rewrite(self, path: Path, columns: list[int], results: Iterator[Mapped]) -> None:
        raise NotImplementedError("A frame has no file.")


def as_cells(values: pd.Series) -> pa.Array:
    """Numbers as numbers, and anything else as text."""
    if types.is_numeric_dtype(values) and not types.is_bool_dtype(values):
        return pa.array(values.to_numpy(np.float64, na_value=np.nan))
    return pa.array(values.astype(str).to_numpy(object), pa.string(), mask=values.isna().to_numpy())


def _role_by_type(values: pd.Series) -> str | None:
    if isinstance(values.dtype, pd.CategoricalDtype):
        return LABEL
    if types.is_datetime64_any_dtype(values):
        return TIME
    if types.is_numeric_dtype(values) and not types.is_bool_dtype(values):
        return None
    if not (types.is_object_dtype(values) or types.is_string_dtype(values)):
        return NOT_NUMBERS
    # Unlike in a text file, whole numbers were kept as text on purpose.
    first = values.dropna().iloc[:_CHUNK_ROWS]
    digits = len(first) and all(isinstance(cell, str) and cell.isdigit() for cell in first)
    return IDENTIFIER if digits else None
