"""Set cells in a workbook's XML. Saving through openpyxl would round numbers and lose charts."""

import re
import zipfile
from collections.abc import Mapping

_PREFIX = rb"(?:\w+:)?"
_ROW_OR_CELL = re.compile(
    rb"<%srow\b(?P<row>[^>]*)>|<(?P<prefix>%s)c(?P<cell>\s[^>]*?|)(?:/>|>(?P<inner>.*?)</(?P=prefix)c>)"
    % (_PREFIX, _PREFIX),
    re.DOTALL,
)
_FORMULA = re.compile(rb"<%sf(\s[^>]*?|)(?:/>|>(.*?)</%sf>)" % (_PREFIX, _PREFIX), re.DOTALL)
_RESULT = re.compile(rb"<%sv(?:\s[^>]*?|)(?:/>|>.*?</%sv>)" % (_PREFIX, _PREFIX), re.DOTALL)
_SHEET = re.compile(r"xl/worksheets/[^/]+\.xml")


def count_cells(archive: zipfile.ZipFile, enough: int) -> int:
    """About the cells with a value in the fullest sheet, much sooner than parsing would tell."""
    large = (
        i for i in archive.infolist() if _SHEET.fullmatch(i.filename) and i.file_size > 8 * enough
    )
    return max((archive.read(info).count(b"v>") // 2 for info in large), default=0)


def set_cells(
    parts: dict[str, bytes], sheet: str, values: Mapping[int, Mapping[int, float]]
) -> bool:
    """Change the parts of a workbook in place, by row and column. Says whether formulas are left.

    Their stored results might rest on the old values, so those are removed.
    """
    had_formulas = bool(_FORMULA.search(parts[sheet]))
    names = [name for name in parts if name == sheet or _SHEET.fullmatch(name)]
    for name in names:
        if name == sheet or _FORMULA.search(parts[name]):
            parts[name] = _Sheet(values if name == sheet else {}).rewritten(parts[name])
    # It lists the cells with formulas, and Excel calls a file damaged if one has none.
    if had_formulas and parts.pop("xl/calcChain.xml", None) is not None:
        for name in ("[Content_Types].xml", "xl/_rels/workbook.xml.rels"):
            parts[name] = re.sub(rb"<[^<>]*calcChain\.xml[^<>]*/>", b"", parts[name])
    if left := any(_FORMULA.search(parts[name]) for name in names):
        book = re.sub(rb"""\sfullCalcOnLoad=["']\w*["']""", b"", parts["xl/workbook.xml"])
        parts["xl/workbook.xml"] = re.sub(
            rb"(<%scalcPr)\b" % _PREFIX, rb'\1 fullCalcOnLoad="1"', book
        )
    return left


class _Sheet:
    """Rows and cells need not name their place, so they are counted."""

    def __init__(self, values: Mapping[int, Mapping[int, float]]) -> None:
        from openpyxl.formula.translate import Translator
        from openpyxl.utils import cell

        self._values, self._cells, self._translator = values, cell, Translator
        self._row = self._column = 0
        #: Shared formulas whose first cell was overwritten, and where that was.
        self._orphans: dict[str, tuple[str, str]] = {}

    def rewritten(self, xml: bytes) -> bytes:
        return _ROW_OR_CELL.sub(self._element, xml)

    def _element(self, found: re.Match[bytes]) -> bytes:
        if found["row"] is not None:
            self._row, self._column = int(_attribute(found["row"], b"r") or self._row + 1), 0
            return found[0]
        prefix, attributes, inner = found["prefix"], found["cell"], found["inner"] or b""
        place = _attribute(attributes, b"r")
        self._column = self._cells.coordinate_to_tuple(place)[1] if place else self._column + 1
        value, formula = self._values.get(self._row, {}).get(self._column), _FORMULA.search(inner)
        if value is None and formula is None:
            return found[0]
        if formula is not None:
            inner = _RESULT.sub(b"", self._unshared(formula, inner, prefix, value is not None))
        if value is not None:
            attributes = re.sub(rb"""\s(t|cm|vm)=["']\w*["']""", b"", attributes)
            inner = b"<%sv>%r</%sv>" % (prefix, value, prefix)
        return b"<%sc%s>%s</%sc>" % (prefix, attributes, inner, prefix)

    def _unshared(self, formula: re.Match[bytes], inner: bytes, prefix: bytes, lost: bool) -> bytes:
        """A cell that shared the formula of an overwritten one gets its own."""
        from html import escape, unescape

        place = f"{self._cells.get_column_letter(self._column)}{self._row}"
        if (shared := _attribute(formula[1], b"si")) and formula[2] and lost:
            self._orphans[shared] = "=" + unescape(formula[2].decode()), place
        if shared not in self._orphans or formula[2]:
            return inner
        text = self._translator(*self._orphans[shared]).translate_formula(place)[1:]
        return inner.replace(formula[0], b"<%sf>%s</%sf>" % (prefix, escape(text).encode(), prefix))


def _attribute(attributes: bytes, name: bytes) -> str:
    found = re.search(rb"""(?:^|\s)%s=["']([^"']*)""" % name, attributes)
    return found[1].decode() if found else ""
