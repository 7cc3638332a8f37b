"""CSV, TSV and their relatives."""

from collections.abc import Iterator, Sequence
from itertools import chain, pairwise
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from otmap.errors import FileError, LimitError
from otmap.io.tables.numbers import NumberStyle, as_text, parse, spell
from otmap.io.tables.options import ReadOptions
from otmap.io.tables.table import Batches, Chunk, Mapped, Table
from otmap.io.text.cell_ranges import MAX_LINE_BYTES, Records, blocks, joined, split, too_long
from otmap.io.text.data_rows import Row, count_summaries, find_header
from otmap.io.text.dialect import find_delimiter, find_style, first_rows
from otmap.io.text.encoding import TextFile, open_output, to_utf8

BLOCK_BYTES = 4 << 20
MAX_COLUMNS = 100_000
_HEAD_BYTES = 128 << 10


class TextChunk(Chunk):
    def __init__(self, records: Records, kept: np.ndarray, code_page: str | None) -> None:
        super().__init__(records.lines[kept])
        self.records, self.firsts, self.code_page = records, records.firsts[kept], code_page

    def positions(self, columns: Sequence[int] | np.ndarray) -> np.ndarray:
        return self.firsts[:, None] + np.asarray(columns)

    def cells(self, column: int) -> pa.Array:
        cells = self.firsts + column
        text, in_quotes = self.records.strings(cells), self.records.in_quotes[cells]
        if in_quotes.any():
            return pc.if_else(in_quotes, pc.replace_substring(text, '""', '"'), text)
        return text

    def numbers(self, columns: Sequence[int], style: NumberStyle) -> tuple[np.ndarray, np.ndarray]:
        values, words = parse(self.records.strings(self.positions(columns).ravel()), style)
        return values.reshape(-1, len(columns)), words.reshape(-1, len(columns))


class TextTable(Table):
    kind = "text"
    row_word = "line"

    def __init__(self, path: Path, options: ReadOptions) -> None:
        super().__init__(path)
        self.file = TextFile(path, options.encoding)
        skip = options.skip_rows or 0
        start = self._head(skip)
        self._check_width(start)
        # Line by line, so that one stray byte does not garble the names.
        lines = [to_utf8(line) for line in start.splitlines(keepends=True)]
        head = b"".join(line for line, _ in lines)
        code_page = next((page for _, page in lines if page), None)
        self.delimiter = options.delimiter or find_delimiter(head, skip, options.decimal)
        rows = first_rows(head, self.delimiter, skip)
        header = find_header(path, rows, options)
        self.first_line = header.first_line
        self.name_columns(header.names, header.width)
        data = [row for row in rows if row.line >= header.first_line]
        self.style = find_style(path, data, self.delimiter, options.decimal)
        self.notes = header.notes
        if self.style.decimal == "," and not options.decimal:
            self.notes.append(f"{path}: read commas as decimal marks.")
        if code_page:
            self.notes.append(
                f"{path} is not UTF-8: read its text as {code_page}. "
                "Give --encoding if names look wrong."
            )

    def _head(self, skip: int) -> bytes:
        """Enough whole lines to judge the layout by."""
        head, lines = b"", 0
        for piece in self.file.pieces(_HEAD_BYTES):
            if lines > skip + 8 or len(head) > MAX_LINE_BYTES:
                if not lines:
                    raise too_long(self.path)
                return head[: max(head.rfind(b"\n"), head.rfind(b"\r")) + 1 or _HEAD_BYTES]
            head += piece
            lines += max(piece.count(b"\n"), piece.count(b"\r"))
        return head

    def _check_width(self, head: bytes) -> None:
        """Before the layout is judged, which takes a while for each cell."""
        longest = max(head.splitlines(), key=len, default=b"")
        cells = 1 + max(longest.count(mark) for mark in (b",", b";", b"\t", b"|"))
        if cells == 1 and len(longest) > MAX_COLUMNS:
            cells = len(longest.split(None, MAX_COLUMNS))
        if cells > MAX_COLUMNS:
            raise LimitError(
                f"{self.path} has a line of over {MAX_COLUMNS:,} cells. Give a table with a point "
                "a row: it may be transposed, or have lost its line ends."
            )

    def _chunks(self) -> Iterator[Chunk]:
        line = 1
        stream = blocks(self.file.pieces(BLOCK_BYTES), self.delimiter, self.path)
        for block, following in pairwise(chain(stream, [b""])):
            data, code_page = to_utf8(block)
            records = split(data, self.delimiter, line)
            line += records.line_count
            kept = self._data_rows(records)
            if not following:
                last = np.flatnonzero(kept)[-max(10, 20_000 // len(self.names)) :]
                rows = [Row(records.lines[i], records.row(i)) for i in last]
                kept[last[len(last) - count_summaries(self.path, rows, self.notes) :]] = False
            yield TextChunk(records, kept, code_page)

    def _data_rows(self, records: Records) -> np.ndarray:
        """Which rows hold data. Comments do not, and a row of the wrong width is an error."""
        width = len(self.names)
        kept = records.lines >= self.first_line
        codes = np.frombuffer(records.data, np.uint8)
        hashed = codes.take(records.starts[records.firsts], mode="clip") == ord("#")
        for index in np.flatnonzero(kept & ((records.widths != width) | hashed)).tolist():
            cells = records.row(index)
            if cells[0].startswith("# " if len(cells) == width else "#") and (
                len(cells) != width or not any(cells[1:])
            ):
                kept[index] = False
            elif len(cells) < width or any(cells[width:]):
                raise FileError(
                    f"{self.path}, line {records.lines[index]}: expected {width} cells but found "
                    f"{len(cells)}. Correct or delete the line, or give --delimiter or --skip-rows."
                )
        return kept

    def rewrite(self, path: Path, columns: list[int], results: Iterator[Mapped]) -> None:
        order = np.argsort(columns)
        with self.file.writer(path) as write:
            for result in results:
                chunk = result.chunk
                assert isinstance(chunk, TextChunk)
                cells = chunk.positions(np.sort(columns))[result.done].ravel()
                texts = spell(result.values[result.done][:, order].ravel(), self.style.decimal)
                if self.style.decimal == self.delimiter:
                    texts = pc.if_else(chunk.records.in_quotes[cells], texts, _in_quotes(texts))
                data = chunk.records.splice(cells, texts)
                write(data.decode().encode(chunk.code_page) if chunk.code_page else data)


def write(path: Path, names: list[str] | None, batches: Batches, delimiter: str = ",") -> None:
    """A new UTF-8 file, with quotes only where they are needed."""

    def field(cells: pa.Array) -> pa.Array:
        text = as_text(cells)
        if pa.types.is_floating(cells.type):
            return text
        special = pc.match_substring_regex(text, f'["\r\n{delimiter}]')
        return pc.if_else(special, _in_quotes(pc.replace_substring(text, '"', '""')), text)

    header = [] if names is None else [[pa.array([name]) for name in names]]
    with open_output(path) as file:
        for batch in chain(header, batches):
            lines = pc.binary_join_element_wise(*map(field, batch), delimiter)
            file.write(joined(pc.binary_join_element_wise(lines, "\n", "")))


def _in_quotes(text: pa.Array) -> pa.Array:
    return pc.binary_join_element_wise('"', text, '"', "")
