"""Where the cells of delimited text are, as byte ranges.

CSV libraries return values and forget their spelling. With ranges, new numbers can be spliced in
while every other byte stays as it was.
"""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa

from otmap.errors import LimitError

SPACES = " "  # as a delimiter: any run of spaces and tabs
ONE_COLUMN = "\0"
MAX_LINE_BYTES = 16 << 20
_MAX_QUOTED_BYTES = 1 << 20
_QUOTE, _LF, _CR, _TAB, _SPACE = b'"\n\r\t '


@dataclass
class Records:
    """The rows of a block that are not blank. Ranges leave out padding and quotes."""

    data: bytes
    starts: np.ndarray  # these three: one entry a cell
    ends: np.ndarray
    in_quotes: np.ndarray
    firsts: np.ndarray  # these three: one entry a row
    widths: np.ndarray
    lines: np.ndarray
    line_count: int

    def row(self, index: int) -> list[str]:
        cells = slice(self.firsts[index], self.firsts[index] + self.widths[index])
        ranges = zip(self.starts[cells].tolist(), self.ends[cells].tolist(), strict=True)
        return [self.data[a:b].decode(errors="replace").replace('""', '"') for a, b in ranges]

    @cached_property
    def _pieces(self) -> pa.Array:
        return _cut(self.data, self.starts, self.ends)

    def strings(self, cells: np.ndarray) -> pa.Array:
        return self._pieces.take(2 * cells + 1)

    def splice(self, cells: np.ndarray, texts: pa.Array) -> bytes:
        """The block with new text in some cells, which are given in file order."""
        pieces = _cut(self.data, self.starts[cells], self.ends[cells])
        order = np.arange(len(pieces))
        order[1::2] = len(pieces) + np.arange(len(texts))
        return joined(pa.concat_arrays([pieces, texts]).take(order))


def joined(strings: pa.Array) -> bytes:
    """All the strings of a new array, end to end."""
    _, offsets, data = strings.buffers()
    return data[: np.frombuffer(offsets, np.int32)[len(strings)]].to_pybytes() if data else b""


def _cut(data: bytes, starts: np.ndarray, ends: np.ndarray) -> pa.Array:
    """Strings that alternate between the text around the ranges and the text in them."""
    offsets = np.empty(2 * len(starts) + 2, np.int32)
    offsets[0], offsets[1:-1:2], offsets[2:-1:2], offsets[-1] = 0, starts, ends, len(data)
    return pa.StringArray.from_buffers(len(offsets) - 1, pa.py_buffer(offsets), pa.py_buffer(data))


def blocks(pieces: Iterable[bytes], delimiter: str, name: object) -> Iterator[bytes]:
    """Regroup bytes into blocks of whole rows."""
    data = b""
    for piece in pieces:
        end = _last_break(data, len(data) - 1)  # not the last byte: it may be half of CR LF
        if data[end - 1 : end + 1] == b"\r\n":
            end += 1
        quotes = _quotes(data[:end], delimiter, more=True)
        while len(quotes) and (index := np.searchsorted(quotes, end)) % 2:
            end = _last_break(data, quotes[index - 1])
        if end:
            yield data[:end]
        elif len(data) > MAX_LINE_BYTES:
            raise too_long(name)
        data = data[end:] + piece
    if data:
        yield data


def too_long(name: object) -> LimitError:
    return LimitError(f"{name} has a line of over 16 MB. Give a table with a point a row.")


def _last_break(data: bytes, before: int) -> int:
    return max(data.rfind(b"\n", 0, before), data.rfind(b"\r", 0, before)) + 1


def _quotes(data: bytes, delimiter: str, more: bool = False) -> np.ndarray:
    """Positions of the quotes that open and close cells. If `more` follows, one may stay open."""
    if b'"' not in data:
        return np.empty(0, np.int64)
    edges = "\r\n" + (" \t" if delimiter == SPACES else delimiter)
    codes = np.frombuffer(data + b"\n", np.uint8)
    quotes = np.flatnonzero(codes == _QUOTE)
    outside = np.concatenate([codes[quotes[::2] - 1], codes[quotes[1::2] + 1]])
    if len(quotes) % 2 == 0 and np.isin(outside, list(f'{edges}"'.encode())).all():
        return quotes
    # Padding, or a quote that is only text, as in 5" disk.
    edge, pad = re.escape(edges), "" if delimiter == SPACES else " *+"
    cell = rf'(?<![^{edge}]){pad}(")(?:[^"]++|"")*+(?:("){pad}(?![^{edge}])|\Z)'
    found = []
    for match in re.finditer(cell.encode(), data):
        if match[2]:
            found += [match.start(1), match.start(2)]
        elif more and len(match[0]) < _MAX_QUOTED_BYTES:
            found.append(match.start(1))
    return np.array(found, np.int64)


def split(data: bytes, delimiter: str, first_line: int = 1) -> Records:
    codes = np.frombuffer(data + b"\n", np.uint8)
    is_break = (codes == _LF) | (codes == _CR)
    is_gap = codes == ord(delimiter)
    if delimiter == SPACES:
        is_gap |= codes == _TAB
    ends = np.flatnonzero(is_break | is_gap)
    breaks = ends[is_break[ends]]
    breaks = breaks[(codes[breaks] == _CR) | (codes[breaks - 1] != _CR)]  # CR LF is one
    quotes = _quotes(data, delimiter)
    if len(quotes):
        ends = ends[np.searchsorted(quotes, ends) % 2 == 0]
    starts = np.concatenate([[0], ends[:-1] + 1])
    firsts = np.concatenate([[0], np.flatnonzero(is_break[ends[:-1]]) + 1])

    row_starts = starts[firsts]
    filled = np.logical_or.reduceat((codes > _SPACE) & (codes != _QUOTE) & ~is_gap, row_starts)
    lines = first_line + np.searchsorted(breaks, row_starts)
    if delimiter == SPACES:
        kept = ends > starts
        firsts = np.concatenate([[0], np.cumsum(kept)])[firsts]
        starts, ends = starts[kept], ends[kept]
    elif b" " in data or b"\x1a" in data or (delimiter != "\t" and b"\t" in data):
        _trim(codes, starts, ends)
    widths = np.diff(firsts, append=len(starts))

    in_quotes = np.zeros(len(starts), bool)
    if len(quotes):
        in_quotes = (codes[starts] == _QUOTE) & (codes[ends - 1] == _QUOTE) & (ends - starts > 1)
        starts, ends = starts + in_quotes, ends - in_quotes
    line_count = int(np.searchsorted(breaks, len(data)))
    return Records(
        data, starts, ends, in_quotes, firsts[filled], widths[filled], lines[filled], line_count
    )


def _trim(codes: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> None:
    for edge, step, inward in ((starts, 1, 0), (ends, -1, -1)):
        cells = np.flatnonzero(codes[edge + inward] <= _SPACE)
        for _ in range(64):  # longer padding is left to the number parser
            cells = cells[(starts[cells] < ends[cells]) & (codes[edge[cells] + inward] <= _SPACE)]
            if not len(cells):
                break
            edge[cells] += step
