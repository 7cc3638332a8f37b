"""One sheet of an .xlsx workbook, through openpyxl. Workbooks are held in memory."""

import re
import zipfile
from collections.abc import Iterator
from contextlib import closing
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from otmap._runtime.host import quiet
from otmap.errors import DataError, FileError, LimitError, did_you_mean
from otmap.io.formats.excel_cells import count_cells, set_cells
from otmap.io.tables.numbers import as_text
from otmap.io.tables.options import ReadOptions
from otmap.io.tables.table import Batches, Chunk, Mapped, Table, extra, listed, reading
from otmap.io.text.data_rows import Row, count_summaries, find_header
from otmap.io.text.dialect import find_style

MAX_UNPACKED_BYTES = 100 << 20
MAX_CELLS = 2_000_000
_SHEET_ROWS, _SHEET_COLUMNS = 1_048_576, 16_384
_PLAIN_NUMBER = re.compile(r"-?(0|[1-9][0-9]{0,14})(\.[0-9]*[1-9])?")


class _Stored(str):
    """A number that the sheet holds as one. It says nothing of how typed text marks decimals."""


class SheetTable(Table):
    kind = "an Excel workbook"

    def __init__(self, path: Path, options: ReadOptions) -> None:
        super().__init__(path)
        with zipfile.ZipFile(path) as archive:
            if sum(info.file_size for info in archive.infolist()) > MAX_UNPACKED_BYTES:
                raise _too_large(path)
            if count_cells(archive, MAX_CELLS) > MAX_CELLS:
                raise _too_large(path)
        rows = [row for row in self._read(options.sheet) if row.line > (options.skip_rows or 0)]
        # A table may start in any column, and have empty ones inside.
        self.used = sorted({j for row in rows for j, cell in enumerate(row.cells) if cell})
        if len(rows) * len(self.used) > MAX_CELLS:
            raise _too_large(path)
        for row in rows:
            row.cells = [row.cells[j] if j < len(row.cells) else "" for j in self.used]
        header = find_header(path, rows[:500], options, unit="row")
        self.name_columns(header.names, header.width)
        self.notes += header.notes
        rows = [row for row in rows if row.line >= header.first_line]
        self.rows = rows[: len(rows) - count_summaries(path, rows[-2000:], self.notes, "row")]
        typed = [Row(r.line, [c for c in r.cells if not isinstance(c, _Stored)]) for r in rows]
        self.style = find_style(path, typed[:500], "", options.decimal)
        mark = self.style.decimal
        for row in self.rows if mark == "," else ():
            row.cells = [c.replace(".", mark) if isinstance(c, _Stored) else c for c in row.cells]

    def _load(self, file: Any, **how: bool) -> Any:
        openpyxl = extra("openpyxl", "excel", self.path)
        with quiet():  # about styles and extensions
            return openpyxl.load_workbook(file, **how)

    def _read(self, wanted: str | None) -> list[Row]:
        # A workbook shows either formulas or their last results, so it is opened twice.
        with (
            self.path.open("rb") as file,
            closing(self._load(file, read_only=True, data_only=True)) as results,
            closing(self._load(file, read_only=True)) as formulas,
        ):
            self.sheet = self._choose(results, wanted)
            self.part = results[self.sheet]._worksheet_path
            rows = []
            pairs = zip(_rows(results[self.sheet]), _rows(formulas[self.sheet]), strict=True)
            for line, (cells, sources) in enumerate(pairs, 1):
                if line > _SHEET_ROWS:
                    raise _too_large(self.path)
                texts = [self._text(c, s) for c, s in zip(cells, sources, strict=True)]
                if any(texts):
                    rows.append(Row(line, texts))
            return rows

    def _choose(self, book: Any, wanted: str | None) -> str:
        sheets = {sheet.title: sheet for sheet in book.worksheets}
        if wanted is not None:
            if wanted not in sheets:
                hint = did_you_mean(wanted, sheets)
                raise FileError(f"{self.path} has no sheet {wanted!r} for --sheet. {hint}")
            return wanted
        filled = [
            title
            for title, sheet in sheets.items()
            if sheet.sheet_state == "visible"
            and any(isinstance(cell.value, int | float) for row in _rows(sheet) for cell in row)
        ]
        if len(filled) > 1:
            raise FileError(
                f"{self.path} has numbers on several sheets ({listed(filled)}). "
                "Choose one with --sheet."
            )
        title = (filled or list(sheets))[0]
        if len(sheets) > 1:
            self.notes.append(f"{self.path}: read the sheet {title!r}.")
        return title

    def _text(self, cell: Any, source: Any) -> str:
        value = cell.value
        if value is None:  # a formula that was never calculated shows as {=A1*2}
            uncalculated = source.data_type == "f" and cell.data_type == "n"
            return f"{{{getattr(source.value, 'text', source.value)}}}" if uncalculated else ""
        if isinstance(value, float):
            return _Stored(repr(value))
        if type(value) is int and re.fullmatch("00+", cell.number_format or ""):
            return str(value).zfill(len(cell.number_format))
        return str(value).strip()

    def _chunks(self) -> Iterator[Chunk]:
        columns = [pa.array(cells) for cells in zip(*(r.cells for r in self.rows), strict=True)]
        if self.rows:
            yield Chunk(np.array([row.line for row in self.rows]), None, columns)

    def rewrite(self, path: Path, columns: list[int], results: Iterator[Mapped]) -> None:
        values = {}
        for result in results:
            done = zip(result.chunk.rows[result.done], result.values[result.done], strict=True)
            for row, new in done:
                values[int(row)] = {
                    self.used[j] + 1: v for j, v in zip(columns, new.tolist(), strict=True)
                }
        with reading(self.path, self.kind), zipfile.ZipFile(self.path) as archive:
            parts = {info.filename: archive.read(info) for info in archive.infolist()}
            has_formulas = set_cells(parts, self.part, values)
        if has_formulas:
            self.notes.append(
                "Formulas outside the mapped columns are kept. They show no result until a "
                "spreadsheet program opens the output and calculates them again."
            )
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, content in parts.items():
                archive.writestr(name, content)


def _rows(sheet: Any) -> Iterator[Any]:
    sheet.reset_dimensions()  # some programs declare a wrong size, which would hide rows
    return sheet.iter_rows()


def _too_large(path: Path) -> LimitError:
    return LimitError(
        f"{path} is too large for a workbook (the limit is {MAX_CELLS:,} cells and "
        f"{MAX_UNPACKED_BYTES >> 20} MB unpacked). Use CSV or Parquet."
    )


def write(path: Path, names: list[str] | None, batches: Batches) -> None:
    openpyxl = extra("openpyxl", "excel", Path("An .xlsx output"))
    rows: list[tuple[Any, ...]] = []
    for batch in batches:
        rows += zip(*map(_values, batch), strict=True)
        too_many = len(rows) * len(batch) > MAX_CELLS
        if too_many or len(rows) >= _SHEET_ROWS or len(batch) > _SHEET_COLUMNS:
            raise _too_large(Path("The output"))
    book = openpyxl.Workbook()
    for i, row in enumerate(chain([names] if names else [], rows), 1):
        for j, value in enumerate(row, 1):
            try:
                cell = book.active.cell(i, j, value)
            except openpyxl.utils.exceptions.IllegalCharacterError as error:
                raise DataError(
                    f"Row {i}, column {j} holds a control character, which a workbook cannot. "
                    "Write CSV or Parquet."
                ) from error
            if isinstance(value, str):
                cell.data_type = "s"  # text that starts with = is not a formula
    book.save(path)


def _values(cells: pa.Array) -> list[Any]:
    """Numbers where a sheet would show the same thing, and otherwise text."""
    if pa.types.is_floating(cells.type):
        return [v if v is None or np.isfinite(v) else str(v) for v in cells.to_pylist()]
    return [
        float(text) if len(text) < 17 and _PLAIN_NUMBER.fullmatch(text) else text or None
        for text in as_text(cells).to_pylist()
    ]
