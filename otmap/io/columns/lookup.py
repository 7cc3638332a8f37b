"""Finding columns from what a user or a map calls them."""

import re
from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from fnmatch import fnmatchcase

from otmap.errors import DataError
from otmap.io.tables.numbers import as_text
from otmap.io.tables.table import Table, listed, quoted, tidy
from otmap.metadata.channels import marker_key
from otmap.metadata.dates import CYCLES, is_date


class Names:
    """A table's columns by name. Case counts only where it tells two columns apart."""

    def __init__(self, table: Table) -> None:
        self.table = table
        self.exact: dict[str, list[int]] = {}
        self.folded: dict[str, list[int]] = {}
        for j in range(len(table.names)):
            self.exact.setdefault(self.of(j), []).append(j)
            self.folded.setdefault(self.of(j).casefold(), []).append(j)
        self._marked = {marker_key(marker): j for j, marker in enumerate(table.markers) if marker}

    def marker(self, column: int) -> str:
        return self.table.markers[column] if self.table.markers else ""

    def counterpart(self, name: str, marker: str = "") -> int | None:
        """The column with that marker, or else with that name unless it carries another."""
        if marker and marker_key(marker) in self._marked:
            return self._marked[marker_key(marker)]
        column = self.one(name)
        if column is None:
            return self.one(marker) if marker else None
        return None if marker and self.marker(column) else column

    def title(self, column: int) -> str:
        marker = self.marker(column)
        return f"{marker} ({self.of(column)})" if marker else self.of(column)

    def of(self, column: int) -> str:
        return self.table.names[column] or f"column {column + 1}"

    def all(self, name: str) -> list[int]:
        name = tidy(name)
        if name in self.exact:
            return self.exact[name]
        if name in self.table.aliases:
            return [self.table.aliases[name]]
        if marker_key(name) in self._marked:
            return [self._marked[marker_key(name)]]
        similar = self.folded.get(name.casefold(), [])
        return similar if len(similar) == 1 else []

    def one(self, name: str) -> int | None:
        found = self.all(name)
        if len(found) > 1:
            raise DataError(
                f"{self.table.path} has {len(found)} columns named {quoted(name)} (positions "
                f"{listed([str(j + 1) for j in found])}). Give each its own name."
            )
        return found[0] if found else None

    def matching(self, item: str) -> list[int]:
        """The columns that a name, a position, a range of positions or a pattern stands for."""
        if found := self.all(item):
            return found
        width = len(self.table.names)
        if span := re.fullmatch(r"([0-9]{1,9})(?:-([0-9]{1,9}))?", item.strip()):
            first, last = int(span[1]), int(span[2] or span[1])
            return list(range(first - 1, last)) if 1 <= first <= last <= width else []
        if not re.search(r"[*?]", item):
            return []
        spellings = (filter(None, (self.of(j), self.marker(j))) for j in range(width))
        return [
            j for j, own in enumerate(spellings) if any(fnmatchcase(s, item.strip()) for s in own)
        ]

    def dates_for(self, name: str) -> int | None:
        """The first column of dates, if `name` is a cycle that has no column of its own."""
        if name not in CYCLES or self.all(name):
            return None
        chunk = next(self.table.chunks())
        first = (as_text(chunk.cells(j)[:20]).to_pylist() for j in range(len(self.table.names)))
        return next((j for j, cells in enumerate(first) if any(map(is_date, cells))), None)

    def unknown(self, name: str, purpose: str) -> DataError:
        table = self.table
        if not table.named:
            return DataError(
                f"{table.path} has no header, so no column {quoted(name)} {purpose}. "
                f"Give a position from 1 to {len(table.names)}, or add a header."
            )
        close = get_close_matches(name, table.names[:5000], n=1)
        hint = f"Did you mean {quoted(close[0])}? " if close else ""
        return DataError(
            f"{table.path} has no column {quoted(name)} {purpose}. "
            f"{hint}Its columns: {listed(table.names, 30)}."
        )


def split_lists(items: Iterable[str], tables: Sequence[Names]) -> list[str]:
    """Split 'a,b' in two, unless a column has that very name."""
    parts: list[str] = []
    for item in [items] if isinstance(items, str) else items:
        whole = any(names.all(item) for names in tables)
        parts += [item] if whole else [part.strip() for part in item.split(",") if part.strip()]
    return parts


def resolve(items: Iterable[str], tables: Sequence[Names], flag: str) -> list[list[int]]:
    """For each table, the columns that a flag lists. Each item must be in at least one table."""
    found: list[list[int]] = [[] for _ in tables]
    for item in split_lists(items, tables):
        matches = [names.matching(item) for names in tables]
        if not any(matches):
            raise tables[0].unknown(item, f"for {flag}")
        for columns, more in zip(found, matches, strict=True):
            columns += more
    return [list(dict.fromkeys(columns)) for columns in found]
