"""A table with each row several times in a row, for several draws from each."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa

from otmap.errors import FileError
from otmap.io.tables.table import Chunk, Mapped, Table, row_ranges


class Repeated(Table):
    """A table with a header gains the column `counter`, which numbers a row's copies from 1."""

    def __init__(self, table: Table, copies: int, counter: str) -> None:
        super().__init__(table.path)
        for name in (
            "kind",
            "row_word",
            "named",
            "aliases",
            "instrument",
            "units",
            "style",
            "notes",
        ):
            setattr(self, name, getattr(table, name))
        self._table, self._copies = table, copies
        while counter.casefold() in map(str.casefold, table.names):
            counter += "_"
        self.names = [*table.names, *[counter] * table.named]
        self.markers = table.markers and [*table.markers, *[""] * table.named]
        self.roles = table.roles | ({len(table.names): "it counts copies"} if table.named else {})

    def _chunks(self) -> Iterator[Chunk]:
        width = len(self._table.names)
        for chunk in self._table.chunks():
            columns = [chunk.cells(j) for j in range(width)]
            for first, last in row_ranges(len(chunk.rows) * self._copies, width):
                rows, copy = np.divmod(np.arange(first, last), self._copies)
                cells = [column.take(rows) for column in columns]
                yield Chunk(chunk.rows[rows], None, [*cells, *[pa.array(copy + 1)] * self.named])

    def why_missing(self, column: int) -> str:
        return self._table.why_missing(column)

    def rewrite(self, path: Path, columns: list[int], results: Iterator[Mapped]) -> None:
        raise FileError(
            f"A file like {self.path} has no place for {self._copies:,} copies of each row. Write "
            "a .csv, .parquet or .npy file instead."
        )
