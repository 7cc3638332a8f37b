"""Which of a table's first rows are titles, which names the columns, and where the data starts."""

import re
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from otmap.errors import FileError
from otmap.io.tables.numbers import is_missing, is_quantity
from otmap.io.tables.options import ReadOptions
from otmap.io.tables.table import listed, no_rows
from otmap.io.text.names_or_data import is_header

_UNIT = re.compile(
    r"\(.*\)|\[.*\]|%|°.?|a\.?u\.?|units?|counts?|px|ppm|deg|rad|min|sec|eur|usd|[kmg]?(hz|pa|mol)"
    r"|[kcmuµμnp][mgslv][23²³]?|[kcmuµμnp]?[mgu]/[^\W\d]{1,3}[23²³]?",
    re.IGNORECASE,
)
_SUMMARY = re.compile(
    r"((grand |sub)?totals?|sum|summe|gesamt|mean|average|avg|median|sd|sem|std|stdev|min|max):?",
    re.IGNORECASE,
)


@dataclass
class Row:
    line: int
    cells: list[str]

    @cached_property
    def has_number(self) -> bool:
        return any(map(is_quantity, self.cells))

    @property
    def filled(self) -> int:
        return sum(map(bool, self.cells))

    @property
    def is_comment(self) -> bool:
        first = self.cells[0]
        return first.startswith(("#", "//")) and not is_missing(first)


@dataclass
class Header:
    names: list[str] | None
    width: int
    first_line: int  # of the data
    notes: list[str]


def usual_width(rows: list[Row]) -> int:
    """The commonest width of the later rows, since titles come first."""
    rows = [row for row in rows if not row.is_comment] or rows
    rows = [row for row in rows if row.has_number] or rows
    widths = Counter(len(row.cells) for row in rows[len(rows) // 3 :])
    return max(widths, key=lambda width: (widths[width], width), default=0)


def find_header(path: Path, rows: list[Row], options: ReadOptions, unit: str = "line") -> Header:
    if not rows:
        raise no_rows(path)
    width = usual_width(rows)
    body = [row for row in rows if len(row.cells) == width and row.has_number]
    body = body[len(body) // 3 :]
    numeric = [j for j in range(width) if _mostly_numbers([row.cells[j] for row in body])]
    start = 0 if options.skip_rows is not None else _count_titles(rows, width, numeric)
    if options.header is False:
        while options.skip_rows is None and start < len(rows) - 1 and _is_remark(rows[start]):
            start += 1
    first, rest = rows[start], rows[start + 1 :]
    names = _names(first, width, body)
    notes = []
    if start:
        notes.append(f"{path}: skipped the title above {unit} {first.line}.")

    named = options.header
    if named is None:
        below = [row.cells for row in rest if len(row.cells) == width]
        named = names is not None and is_header(names, below, numeric)
        if named is None:
            raise FileError(
                f"{path}, {unit} {first.line}: cannot tell whether this row is data or names the "
                f"columns ({listed(first.cells, 6)}). Give --header or --no-header."
            )
        if named and names and any(is_quantity(names[j]) for j in numeric):
            notes.append(
                f"{path}: took the numbers in {unit} {first.line} as column names. "
                "Give --no-header if they are data."
            )
    if not named:
        return Header(None, width, first.line, notes)
    if names is None:
        raise FileError(
            f"{path}, {unit} {first.line}: the header has {len(first.cells)} names but the rows "
            f"have {width} cells. Correct it, or give --skip-rows or --delimiter."
        )
    if rest and _is_units(rest[0], numeric):
        notes.append(f"{path}: took {unit} {rest[0].line} as units.")
        first = rest[0]
    elif rest and _all_words(rest[0], numeric) and len(numeric) > 1:
        raise FileError(
            f"{path}: {unit}s {first.line} and {rest[0].line} both look like headers "
            f"({listed(rest[0].cells, 4)}). Give --skip-rows {rest[0].line - 1} if the second "
            "names the columns, or else delete or correct it."
        )
    return Header(names, width, first.line + 1, notes)


def _mostly_numbers(cells: list[str]) -> bool:
    filled = [cell for cell in cells[:50] if not is_missing(cell)]
    return bool(filled) and 2 * sum(map(is_quantity, filled)) >= len(filled)


def _all_words(row: Row, numeric: list[int]) -> bool:
    cells = [row.cells[j] for j in numeric if j < len(row.cells) and not is_missing(row.cells[j])]
    return bool(cells) and 2 * len(cells) >= len(numeric) and not any(map(is_quantity, cells))


def _is_units(row: Row, numeric: list[int]) -> bool:
    cells = [row.cells[j] for j in numeric if j < len(row.cells) and not is_missing(row.cells[j])]
    units = sum(bool(_UNIT.fullmatch(cell)) for cell in cells)
    return 2 * units >= len(cells) > 0 and not row.has_number


def count_summaries(path: Path, last: list[Row], notes: list[str], unit: str = "line") -> int:
    """How many of the last rows are totals or means. A label that repeats is a category."""
    labels = [next((cell for cell in row.cells if cell), "") for row in last]
    count = 0
    while count < len(labels) - 1:
        label = labels[-1 - count]
        if not _SUMMARY.fullmatch(label) or labels.count(label) > 1:
            break
        count += 1
    if count:
        which = listed(labels[-count:])
        note = f"{path}: the summary from {unit} {last[-count].line} on ({which}) is not data."
        notes += [] if note in notes else [note]
    return count


def _is_remark(row: Row) -> bool:
    return row.is_comment and not row.has_number


def _count_titles(rows: list[Row], width: int, numeric: list[int]) -> int:
    """How many rows come before the header, or before the data if there is none."""
    if not numeric:
        return 0

    def is_data(row: Row) -> bool:
        cells = [cell for cell in row.cells if not is_missing(cell)]
        if all(map(is_quantity, cells)):  # even at the wrong width: damage is reported later
            return True
        inside = [row.cells[j] for j in numeric if j < len(row.cells)]
        fits = len(row.cells) == width and not row.cells[0].startswith("# ")
        return fits and 2 * sum(map(is_quantity, inside)) >= len(numeric)

    data = next((i for i, row in enumerate(rows) if is_data(row)), 0)
    for index in range(data + 1, min(len(rows) - 1, 60)):
        if _starts_table(rows, index, width, numeric):
            return index
    full = [
        i
        for i, row in enumerate(rows[:data])
        if row.filled > 1 or (row.filled == 1 and _names_lone_column(row, rows[data:], width))
        if abs(len(row.cells) - width) <= 1 or row.has_number or row.filled >= width / 2 > 1
        if not row.is_comment or (i == data - 1 and _names(row, width, []))
    ]
    if not full:
        return data
    plain = [i for i in full if not rows[i].is_comment]
    start = (plain or full)[-1]
    # Of two adjacent rows that could each be the header, neither is dropped unasked.
    while start - 1 in plain and rows[start - 1].line + 1 == rows[start].line:
        above = rows[start - 1]
        if len(above.cells) != width or above.filled < rows[start].filled or width == 1:
            break
        start -= 1
    return start


def _starts_table(rows: list[Row], index: int, width: int, numeric: list[int]) -> bool:
    """Whether a header follows a block of 'setting, value' rows, as instruments write them."""
    row = rows[index]
    return (
        len(row.cells) == width
        and _all_words(row, numeric)
        and all(r.filled <= 2 and not is_quantity(r.cells[0]) for r in rows[:index])
        and not any(r.cells == row.cells for r in rows[:index])
        and (0 in numeric or (width > 2 and row.line > rows[index - 1].line + 1))
    )


def _names_lone_column(row: Row, body: list[Row], width: int) -> bool:
    """Whether a row with one filled cell is a header, as in 'x' or ',x', rather than a title."""
    return all(r.filled == 1 for r in body) or (width == 2 and not row.cells[0]) or row.has_number


def _names(row: Row, width: int, body: list[Row]) -> list[str] | None:
    """A row's cells as one name a column, if they can be."""
    cells = list(row.cells)
    if cells[0].startswith("#") and (cells[0] != "#" or len(cells) > width) and row.is_comment:
        cells[0] = cells[0].lstrip("# ")  # as numpy.savetxt writes a header
        cells = cells if cells[0] else cells[1:]
    while len(cells) > width and not cells[-1]:
        cells.pop()
    if len(cells) == width - 1 and body:
        if not any(r.cells[-1] for r in body):  # a delimiter ends each row of data
            return [*cells, ""]
        labels = [r.cells[0] for r in body]
        if len(set(labels)) == len(labels) and all(
            v.isdigit() or not is_quantity(v) for v in labels
        ):
            return ["", *cells]  # R's row names
    return cells if len(cells) == width else None
