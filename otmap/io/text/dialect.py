"""The delimiter and the decimal mark of a text table, from its first rows."""

import re
from collections import Counter
from pathlib import Path

from otmap.errors import FileError
from otmap.io.tables.numbers import NumberStyle, count_marks, is_quantity, marks_of, proved_style
from otmap.io.tables.table import quoted
from otmap.io.text.cell_ranges import ONE_COLUMN, SPACES, split
from otmap.io.text.data_rows import Row, usual_width

_SAMPLE_CELLS = 20_000
_DECLARED = re.compile(rb'"?sep=([\t -~])"?[\r\n]', re.IGNORECASE)  # Excel's first line


def first_rows(head: bytes, delimiter: str, skip: int, most: int = 500) -> list[Row]:
    records = split(head, delimiter)
    skip = max(skip, 1 if _DECLARED.match(head) else 0)
    rows: list[Row] = []
    cells = 0
    for index in (records.lines > skip).nonzero()[0][:most]:
        rows.append(Row(int(records.lines[index]), records.row(index)))
        cells += len(rows[-1].cells)
        if cells > _SAMPLE_CELLS and len(rows) > 7:
            break
    return rows


def find_delimiter(head: bytes, skip: int, decimal: str | None) -> str:
    """The delimiter that gives rows of one width with the most digits inside numbers."""
    if declared := _DECLARED.match(head):
        return declared[1].decode()
    tried = {d: first_rows(head, d, skip, 200) for d in "\t;|, " if d.encode() in head}
    if "\t" in tried and SPACES not in tried:
        tried[SPACES] = first_rows(head, SPACES, skip, 200)
    scores = {delimiter: _score(rows) for delimiter, rows in tried.items()}
    # Labels hold spaces and numbers ("day 1") too often for spaces to compete on equal terms.
    steady = [d for d, (digits, share) in scores.items() if d != SPACES and digits and share > 0.8]
    best = max(steady or scores, key=lambda d: scores[d][0], default=ONE_COLUMN)
    if best == "," and _has_decimal_commas(tried.get(SPACES, [])):
        return SPACES
    if best == "," and _is_one_column(tried[","], head, decimal):
        return ONE_COLUMN
    if best != ONE_COLUMN and not scores[best][0]:
        return next((d for d in scores if d != SPACES and scores[d][1] > 0.5), ONE_COLUMN)
    return best


def _score(rows: list[Row]) -> tuple[int, float]:
    """Digits inside numbers, and the share of the rows of data that have the usual width."""
    width = usual_width(rows)
    if width < 2:
        return 0, 0.0
    digits = sum(
        sum(map(str.isdigit, cell))
        for row in rows
        if len(row.cells) == width
        for cell in row.cells
        if is_quantity(cell)
    )
    widths = Counter(len(row.cells) for row in [r for r in rows if r.has_number] or rows)
    return digits, widths[width] / widths.total()


def _has_decimal_commas(rows: list[Row]) -> bool:
    """Whether space-separated rows read as '1,5 2,5'."""
    commas = [[cell for cell in row.cells if "," in cell] for row in rows[len(rows) // 2 :]]
    return any(len(cells) > 1 for cells in commas) and all(
        marks_of(cell) for cells in commas for cell in cells
    )


def _is_one_column(rows: list[Row], head: bytes, decimal: str | None) -> bool:
    """Whether rows like '1,5' are one number each."""
    data = [row for row in rows if row.has_number]
    if not data or b'",' in head or not all("," in marks_of(",".join(r.cells)) for r in data):
        return False
    above = [row for row in rows if row.line < data[0].line]
    if decimal or above:
        return decimal == "," or (not decimal and len(above[-1].cells) == 1)
    return any(row.cells[0] == "-0" or re.match("0[0-9]", row.cells[-1]) for row in data)


def find_style(path: Path, rows: list[Row], delimiter: str, decimal: str | None) -> NumberStyle:
    if decimal:
        return NumberStyle(decimal, certain=True)
    proofs, doubts = count_marks(cell for row in rows for cell in row.cells)
    if style := proved_style(proofs):
        return style
    # Every mark so far is followed by three digits. Semicolons suggest a decimal comma.
    usual = "," if delimiter == ";" else "."
    for mark, cell in doubts.items():
        if mark != usual:
            raise FileError(
                f"{path}: {quoted(cell)} could be a fraction or a number of thousands. "
                "Give the file's decimal mark with --decimal . or --decimal ,"
            )
    return NumberStyle(usual if doubts else ".")
