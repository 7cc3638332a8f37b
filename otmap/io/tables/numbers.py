"""Numbers as people write them, to float64 and back."""

import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

# Spellings of "no value", in lower case. The ones with # are spreadsheets' errors.
MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "<na>", "nan", "-nan", "null", "none", "missing", "\\n"}
    | {"-", "--", "\u2013", "\u2014", "?", "."}
    | {"#n/a", "#na", "#nv", "#div/0!", "#value!", "#num!", "#ref!", "#name?", "#null!"}
)
_GROUPING = " '\u2019\u00a0\u202f\u2009"
_EXPONENT = "(?:[eE][+-]?[0-9]+)?"
_MINUS = "\u2212\u2013"


def _plain(mark: str) -> str:
    return f"[+-]?(?:[0-9]+[{mark}]?[0-9]*|[{mark}][0-9]+){_EXPONENT}"


def _grouped(mark: str) -> str:
    group = f"[{_GROUPING}{',' if mark == '.' else '.'}]"
    return f"[+-]?[1-9][0-9]{{0,2}}(?:{group}[0-9]{{2,3}})*{group}[0-9]{{3}}(?:[{mark}][0-9]*)?"


_STYLES = {mark: re.compile(f"{_plain(mark)}|{_grouped(mark)}") for mark in ".,"}
_DIGITS = "[0-9]*[.,]?[0-9][0-9.,]*"
# A quantity that is no plain number: 12%, $3, (4.5), <0.01, 1.5 mm, 1.0D+03, inf, {=A1*2}.
_DECORATED = re.compile(
    rf"[+-]?[<>≤≥~$€£¥('] ?[+-]?[$€£¥]?{_DIGITS}\)?|[+-]?{_DIGITS}\s?[%$€£¥-]"
    rf"|[+-]?[0-9]+[.,][0-9]+(?:\s?[^\W\d][^\d]{{0,5}}|[dD][+-]?[0-9]+)"
    r"|\{=.*\}|[+-]?(?:[Ii]nf|[Ii]nfinity|∞)"
)


@dataclass(frozen=True)
class NumberStyle:
    """The decimal mark. Thousands separators count only when the mark is beyond doubt."""

    decimal: str = "."
    certain: bool = False


def _tidy(cell: str) -> str:
    cell = cell.strip()
    return "-" + cell[1:] if cell and cell[0] in _MINUS else cell


def marks_of(cell: str) -> str:
    """The decimal marks under which a cell is a number: '', '.', ',' or both."""
    cell = _tidy(cell)
    return "".join(m for m, style in _STYLES.items() if len(cell) < 80 and style.fullmatch(cell))


def loose_value(cell: str) -> float | None:
    """A cell's value under whichever decimal mark fits, for judging a file's layout."""
    marks = marks_of(cell)
    if not marks:
        return None
    return float(with_point(cell, "," if "," in marks and "," in cell else marks[0]))


def with_point(number: str, mark: str) -> str:
    """The same digits, with a point for the decimal `mark` and no separators."""
    return re.sub(f"[^0-9eE+{mark}-]", "", _tidy(number)).replace(",", ".")


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in MISSING


def is_quantity(cell: str) -> bool:
    """Whether a cell was meant as a number, even if it cannot be read as one."""
    cell = _tidy(cell)
    return bool(
        marks_of(cell) or ((len(cell) < 80 or cell[0] == "{") and _DECORATED.fullmatch(cell))
    )


def count_marks(cells: Iterable[str]) -> tuple[dict[str, int], dict[str, str]]:
    """How many cells prove each decimal mark, and for each mark a cell like 1.234 that does not."""
    proofs = {".": 0, ",": 0}
    doubts: dict[str, str] = {}
    for cell in cells:
        if "." in cell or "," in cell:
            marks = marks_of(cell)
            if len(marks) == 1:
                proofs[marks] += 1
            elif marks:
                doubts.setdefault("." if "." in cell else ",", cell)
    return proofs, doubts


def proved_style(proofs: Mapping[str, int]) -> NumberStyle | None:
    """The mark that the most cells prove, if any does. It is certain if none proves the other."""
    if not any(proofs.values()):
        return None
    return NumberStyle(max(proofs, key=lambda m: proofs[m]), certain=min(proofs.values()) == 0)


def is_numeric_type(kind: pa.DataType) -> bool:
    return bool(
        pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_decimal(kind)
    )


def as_text(cells: pa.Array) -> pa.Array:
    """Any column as strings, with '' for no value."""
    with suppress(pa.ArrowException):  # lists, structures, raw bytes
        text = pc.cast(cells, pa.string()).fill_null("")
        is_bytes = re.search("binary|uuid", str(cells.type))
        if not (is_bytes and pc.any(pc.match_substring_regex(text, r"[\x00-\x08]")).as_py()):
            return text
    return pa.array(["" if v is None else str(v) for v in cells.to_pylist()], pa.string())


def parse(cells: pa.Array, style: NumberStyle) -> tuple[np.ndarray, np.ndarray]:
    """Values, NaN where there is none, and which cells hold words rather than nothing."""
    no_words = np.zeros(len(cells), bool)
    if is_numeric_type(cells.type):
        return _floats(cells), no_words
    text = as_text(cells)
    if style.decimal == "." or not pc.any(pc.match_substring(text, ".")).as_py():
        pointed = text if style.decimal == "." else pc.replace_substring(text, ",", ".")
        try:
            _floats(pointed[:32])  # failing on every cell of a text column is slow
            return _floats(pointed), no_words
        except pa.ArrowInvalid:
            pass
    return _parse_untidy(text, style)


def _parse_untidy(text: pa.Array, style: NumberStyle) -> tuple[np.ndarray, np.ndarray]:
    text = pc.utf8_lower(pc.utf8_trim_whitespace(text))
    missing = pc.is_in(text, pa.array(sorted(MISSING)))
    text = pc.replace_substring_regex(text, f"^[{_MINUS}]", "-")
    valid = pc.match_substring_regex(text, f"^(?:{_plain(style.decimal)}|[+-]?inf(?:inity)?)$")
    if style.certain:
        grouped = pc.match_substring_regex(text, f"^{_grouped(style.decimal)}$")
        if pc.any(grouped).as_py():
            bare = pc.replace_substring_regex(text, f"[^0-9{style.decimal}-]", "")
            text, valid = pc.if_else(grouped, bare, text), pc.or_(valid, grouped)
    if style.decimal == ",":
        text = pc.replace_substring(text, ",", ".")
    words = pc.invert(pc.or_(valid, missing)).to_numpy(zero_copy_only=False)
    return _floats(pc.if_else(valid, text, None)), words


def _floats(cells: pa.Array) -> np.ndarray:
    return pc.cast(cells, pa.float64(), safe=False).to_numpy(zero_copy_only=False)


def spell(values: np.ndarray, decimal: str = ".") -> pa.Array:
    """The shortest text that reads back as exactly the same numbers."""
    text = pc.cast(pa.array(values), pa.string())
    return text if decimal == "." else pc.replace_substring(text, ".", decimal)


def storage_type(original: np.dtype, values: np.ndarray) -> np.dtype:
    """float32 if the file used it and rounding stays under 1/10,000 of each column's spread."""
    if original.kind == "f" and original.itemsize > 8:
        return original
    if original.kind != "f" or original.itemsize > 4:
        return np.dtype(np.float64)
    if len(values) > 1:
        spread = values.std(axis=0)
        rounding = np.abs(values).max(axis=0) * 2.0**-24
        if np.any((rounding > 1e-4 * spread) & (np.ptp(values, axis=0) > 0) | (rounding > 1e30)):
            return np.dtype(np.float64)
    return np.dtype(np.float32)
