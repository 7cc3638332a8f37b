"""Keep count of the rows that have no counterpart, as `apply` streams past them."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TextIO

from otmap.io.output.atomic import atomic_output

_SHOWN = 8


class UnsharedRows:
    def __init__(self, transport: Any, inverse: bool, listing: TextIO | None) -> None:
        self._transport, self._inverse, self._listing = transport, inverse, listing
        self.count = 0
        self.first: list[int] = []

    def see(self, points: Any, condition: Any) -> None:
        self._latest = points, condition, self._inverse

    def number(self, rows: Any) -> None:
        """`rows` are the numbers of the points that were seen last."""
        if not self._transport.unbalanced and self._listing is None:
            return
        unshared = self._transport.unshared(*self._latest)
        self.count += int(unshared.sum())
        self.first += rows[unshared][: _SHOWN - len(self.first)].tolist()
        if self._listing is not None:
            lines = zip(rows, self._transport.shared_mass(*self._latest), unshared, strict=True)
            self._listing.writelines(f"{row},{mass:.4f},{int(lone)}\n" for row, mass, lone in lines)

    def __str__(self) -> str:
        more = " and so on" * (self.count > len(self.first))
        hint = "" if self._listing else " --shared-mass FILE lists every row."
        return (
            f"No counterpart, so moved only as their neighbours: {self.count:,} of the rows "
            f"({', '.join(map(str, self.first))}{more}).{hint}"
        )


@contextmanager
def unshared_rows(transport: Any, inverse: bool, path: Path | None) -> Iterator[UnsharedRows]:
    if path is None:
        yield UnsharedRows(transport, inverse, None)
        return
    with atomic_output(path) as temporary, temporary.open("w") as listing:
        listing.write("row,shared_mass,unshared\n")
        yield UnsharedRows(transport, inverse, listing)
