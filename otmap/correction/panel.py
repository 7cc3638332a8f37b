"""The columns that all the files of an experiment have, and where they are in each."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from otmap.errors import DataError
from otmap.io.columns.choice import locate, match_columns, moved_markers
from otmap.io.columns.lookup import Names, resolve, split_lists
from otmap.io.columns.roles import without_batch_effect
from otmap.io.tables.options import Selection
from otmap.io.tables.table import listed
from otmap.metadata.units import same_units


@dataclass(frozen=True)
class Panel:
    """As a map remembers them. Channels that carry a marker go by its name."""

    columns: list[str] | None
    dim: int
    markers: list[str] | None = None
    layout: dict[str, object] | None = None

    def places(self, names: Names, reserved: set[int]) -> list[int]:
        return locate(names, self.columns, self.dim, reserved, self.layout, self.markers)[0]

    def common_units(
        self, tables: Iterable[tuple[Names, set[int]]], earlier: Sequence[str] = ()
    ) -> list[str]:
        """Batches move toward each other, so a value in other units would get a wrong label."""
        units = list(earlier) or [""] * self.dim
        for names, reserved in tables:
            for k, j in enumerate(self.places(names, reserved)):
                own = names.table.units.get(j, "")
                if own and units[k] and not same_units(own, units[k]):
                    raise DataError(
                        f"In {names.table.path}, {names.of(j)!r} is in {own!r}, but other batches "
                        f"have it in {units[k]!r}. Convert it, or correct its label."
                    )
                units[k] = units[k] or own
        return units if any(units) else []


def common_panel(
    tables: Callable[[], Iterable[tuple[Names, set[int]]]],
    selection: Selection,
    note: Callable[[str], None],
) -> Panel:
    """`tables` opens each file in turn, with the columns that describe its rows."""
    first, reserved = next(iter(tables()))
    free = (j for j in range(len(first.table.names)) if j not in reserved)
    first.table.roles |= without_batch_effect(first.table, free)
    ignored = [item for item in split_lists(selection.ignore, [first]) if first.matching(item)]
    match = match_columns([first], Selection(selection.columns, ignored), [reserved])
    chosen = match.columns[0]
    if not first.table.named:
        for line in match.notes:
            note(line)
        return Panel(
            None, len(chosen), layout={"width": len(first.table.names), "positions": chosen}
        )

    lacking: dict[int, str] = {}
    renamed: set[int] = set()
    unused = set(split_lists(selection.ignore, [first])) - set(ignored)
    for names, _ in tables():
        unused = {item for item in unused if not names.matching(item)}
        if not names.table.named:
            continue
        found = {j: names.counterpart(first.of(j), first.marker(j)) for j in chosen}
        for j in (j for j in chosen if found[j] is None):
            other = names.one(first.of(j))
            instead = "" if other is None else f", which has {names.title(other)}"
            lacking.setdefault(j, f"{first.title(j)} is not in {names.table.path}{instead}")
        here = {j: k for j, k in found.items() if k is not None}
        renamed |= {
            j for j, k in here.items() if first.marker(j) and not names.all(first.marker(j))
        }
        for line in moved_markers(
            names, ((first.of(j), first.marker(j)) for j in here), [*here.values()]
        ):
            note(line)
    resolve(sorted(unused), [first], "--ignore")
    if lacking and (selection.columns or len(lacking) == len(chosen)):
        raise DataError(f"The files' columns differ: {listed([*lacking.values()])}.")
    kept = [j for j in chosen if j not in lacking]
    titles = listed([*map(first.title, kept)], 60)
    note(f"Using {len(kept)} column{'s' * (len(kept) != 1)}: {titles}.")
    for line in match.notes[1:]:
        note(line)
    if lacking:
        note(f"Left alone, since the panels differ: {'; '.join(lacking.values())}.")
    markers = [first.marker(j) for j in kept]
    # A file that names no markers is matched by detector, so those columns keep that name.
    columns = [first.of(j) if j in renamed else first.marker(j) or first.of(j) for j in kept]
    return Panel(columns, len(kept), markers if any(markers) else None)
