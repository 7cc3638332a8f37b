"""Which columns of one or two tables are transported, and which belongs with which."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from otmap._runtime.limits import MAX_COLUMNS, check_limit
from otmap.errors import DataError
from otmap.io.columns.lookup import Names, resolve
from otmap.io.columns.roles import COUNTER, IDENTIFIER, TEXT, Role, count_fractions, find_roles
from otmap.io.tables.options import Selection
from otmap.io.tables.table import MEASUREMENT, Table, listed, quoted


@dataclass
class Match:
    columns: list[list[int]]  # for each table, in the same order
    names: list[str] | None
    notes: list[str]
    texts: list[list[int]]  # left alone for holding words
    #: For each table, why each column that nobody asked about is left alone.
    left_alone: list[dict[int, str]] = field(default_factory=list)
    #: The notes on columns that were taken, but may be labels.
    doubts: list[str] = field(default_factory=list)


def match_columns(tables: list[Names], selection: Selection, reserved: list[set[int]]) -> Match:
    """Choose the measurements. `reserved` columns hold weights, conditions or groups."""
    ignored = resolve(selection.ignore, tables, "--ignore")
    asked = resolve(selection.columns, tables, "--columns") if selection.columns else None
    roles = []
    for k, names in enumerate(tables):
        out = reserved[k] | set(ignored[k])
        if asked is None:
            free = [j for j in range(len(names.table.names)) if j not in out]
            if len(free) > 2 * MAX_COLUMNS:  # not worth judging one by one
                _check_size(names.table, len(free))
            if len(free) > MAX_COLUMNS:
                _check_size(names.table, count_fractions(names.table, free))
            roles.append(find_roles(names.table, free))
        else:
            roles.append({j: Role(MEASUREMENT) for j in asked[k] if j not in out})
    by_name = all(names.table.named for names in tables)
    if len(tables) == 2:
        _reconcile(tables, roles, by_name)
    chosen = [[j for j, role in side.items() if role.name == MEASUREMENT] for side in roles]
    if asked is not None and not by_name and any(chosen):  # names say nothing of the other file
        chosen = [c or _measurements(names.table) for c, names in zip(chosen, tables, strict=True)]
    if not any(chosen):
        raise DataError(
            f"{tables[0].table.path} has no column of measurements"
            f"{_left_alone(tables[0], roles[0], ' (', ')')}. Name them with --columns, "
            "or check --delimiter and --decimal."
        )

    _check_size(tables[0].table, len(chosen[0]))

    notes = []
    if len(tables) == 2 and by_name:
        chosen[1] = _partners(tables, chosen)
        pairs = zip(map(tables[0].of, chosen[0]), map(tables[0].marker, chosen[0]), strict=True)
        notes += moved_markers(tables[1], pairs, chosen[1])
    elif len(tables) == 2:
        _check_counts(tables, chosen)
        if any(names.table.named for names in tables):
            notes.append("Only one file names its columns, so they were matched by position.")
    k = next((k for k, names in enumerate(tables) if names.table.named), 0)
    used = [tables[k].of(j) for j in chosen[k]]
    for name in used:
        tables[k].one(name)
    doubts = _doubts(tables[k], roles[k], chosen[k])
    notes += _describe(tables, roles, chosen[k], k) + doubts
    texts = [[j for j, role in side.items() if role.name == TEXT] for side in roles]
    why = [{j: role.name for j, role in side.items() if role.name != MEASUREMENT} for side in roles]
    return Match(chosen, used if tables[k].table.named else None, notes, texts, why, doubts)


def _check_size(table: Table, count: int) -> None:
    cure = "Choose some with --columns, or use an embedding (--obsm X_pca). A row is one point."
    check_limit(f"Columns in {table.path}", count, MAX_COLUMNS, cure)


def _measurements(table: Table) -> list[int]:
    roles = find_roles(table, range(len(table.names)))
    return [j for j, role in roles.items() if role.name == MEASUREMENT]


def _reconcile(tables: list[Names], roles: list[dict[int, Role]], by_name: bool) -> None:
    """Give a column one role in both files, so that bad cells in one of them are reported."""
    same_layout = len(tables[0].table.names) == len(tables[1].table.names)
    for j, first in roles[0].items():
        partners = (
            tables[1].all(tables[0].marker(j) or tables[0].of(j)) if by_name else [j] * same_layout
        )
        second = roles[1].get(partners[0]) if partners else None
        if second is None or MEASUREMENT not in (first.name, second.name):
            continue
        other = first if second.name == MEASUREMENT else second
        shuffled_ids = other.name in (IDENTIFIER, COUNTER) and first.whole and second.whole
        first.name = second.name = other.name if shuffled_ids else MEASUREMENT


def _partners(tables: list[Names], chosen: list[list[int]]) -> list[int]:
    source, target = tables
    partners = [target.counterpart(source.of(j), source.marker(j)) for j in chosen[0]]
    found = [j for j in partners if j is not None]
    available, matched = set(chosen[1]), set(found)
    alone = [
        [source.title(j) for j, p in zip(chosen[0], partners, strict=True) if p not in available],
        [target.title(j) for j in chosen[1] if j not in matched],
    ]
    if any(alone) or len(matched) < len(found):
        sides = [
            f"only {names.table.path} has {listed(extra)}"
            for names, extra in zip(tables, alone, strict=True)
            if extra
        ]
        raise DataError(
            f"The columns do not match ({len(chosen[0])} and {len(chosen[1])} measurements): "
            f"{'; '.join(sides) or 'some names differ only in case'}. "
            "Rename them, or choose with --columns or --ignore."
            + " --no-markers pairs channels by detector."
            * bool(source.table.markers and target.table.markers)
        )
    return found


def moved_markers(
    names: Names, wanted: Iterable[tuple[str, str]], found: Sequence[int]
) -> list[str]:
    """A note if markers, each wanted with the name of a channel, were found on other channels."""
    moved = [
        f"{marker} is on {names.of(j)}, not {name}"
        for (name, marker), j in zip(wanted, found, strict=True)
        if marker and names.marker(j) and names.of(j) not in (name, marker) and name != marker
    ]
    return [f"Paired by marker: in {names.table.path}, {listed(moved)}."] if moved else []


def _check_counts(tables: list[Names], chosen: list[list[int]]) -> None:
    if len(chosen[0]) != len(chosen[1]):
        raise DataError(
            f"The dimensions do not match: {tables[0].table.path} has {len(chosen[0])} columns of "
            f"measurements and {tables[1].table.path} has {len(chosen[1])}. "
            "Choose the same ones with --columns or --ignore."
        )


def _left_alone(names: Names, roles: dict[int, Role], before: str, after: str) -> str:
    others = [f"{names.of(j)}: {r.name}" for j, r in roles.items() if r.name != MEASUREMENT]
    return f"{before}{listed(others)}{after}" if others else ""


def _describe(
    tables: list[Names], roles: list[dict[int, Role]], chosen: list[int], k: int
) -> list[str]:
    names, count = tables[k], len(chosen)
    if names.table.named or count < len(names.table.names):
        used = f": {listed([names.title(j) for j in chosen], 60)}"
    else:
        used = " (no header)"
    notes = [f"Using {count} column{'s' * (count != 1)}{used}."]
    reasons: dict[str, dict[str, None]] = {}
    for side, found in zip(tables, roles, strict=True):
        for j, role in found.items():
            if role.name != MEASUREMENT:
                name = side.of(j) if side.table.named else side.table.label(j)
                reasons.setdefault(role.name, {})[name] = None
    if reasons:
        parts = "; ".join(f"{listed(list(which))} ({why})" for why, which in reasons.items())
        notes.append(f"Left alone: {parts}. Use --columns to choose otherwise.")
    return notes


def _doubts(names: Names, roles: dict[int, Role], chosen: list[int]) -> list[str]:
    """Beside continuous values, a few that keep recurring may be clusters, wells or doses."""
    judged = {j: roles[j] for j in chosen if j in roles and roles[j].count}
    coarse = [j for j, role in judged.items() if role.is_coarse]
    if not coarse or all(role.whole or role.is_coarse for role in judged.values()):
        return []
    return [
        "Transported although they hold only a few different values: "
        f"{listed([quoted(names.of(j)) for j in coarse])}. Give --ignore if they are labels, "
        "or confirm with --columns."
    ]


def locate(
    names: Names,
    columns: list[str] | None,
    dim: int,
    reserved: set[int],
    layout: object,
    markers: Sequence[str] | None = None,
) -> tuple[list[int], list[str]]:
    """Where a fitted map's columns are in another table, and what to tell the user.

    `layout` is what `read_pair` recorded of the source: its width and the positions used.
    `markers` are those of the map's columns.
    """
    table, width = names.table, len(names.table.names)
    if columns is not None and table.named:
        wanted = list(zip(columns, markers or [""] * dim, strict=True))
        found = [names.counterpart(*each) for each in wanted]
        for (name, marker), j in zip(wanted, found, strict=True):
            if j is None and marker and (other := names.one(name)) is not None:
                raise DataError(
                    f"The map was fitted on {marker}, and {table.path} has {names.title(other)} in "
                    "its place. If they are the same, give --no-markers."
                )
            if j is None or found.count(j) > 1:
                raise names.unknown(name, "that the map was fitted on")
        chosen = [j for j in found if j is not None]
        return chosen, moved_markers(names, wanted, chosen)

    free = [j for j in range(width) if j not in reserved]
    remembered = _positions(layout, width, dim)
    if len(free) == dim and not table.named:
        chosen = free
    elif remembered:
        chosen = remembered
    else:
        chosen = [j for j in _measurements(table) if j not in reserved]
    if len(chosen) != dim:
        raise DataError(
            f"The dimensions do not match: the map takes {dim} columns, but {table.path} has "
            f"{len(chosen)} columns of measurements ({listed([names.of(j) for j in chosen])}). "
            "Give a file like the ones the map was fitted on, or choose with --columns."
        )
    if columns is None and not table.named and dim == width:
        return chosen, []
    which = listed([names.of(j) for j in chosen])
    meaning = f" as {listed(columns)}" if columns else ""
    return chosen, [f"Matched by position: took columns {which} of {table.path}{meaning}."]


def _positions(layout: object, width: int, dim: int) -> list[int] | None:
    if not isinstance(layout, dict) or layout.get("width") != width:
        return None
    positions = layout.get("positions")
    if not isinstance(positions, list):
        return None
    valid = [j for j in positions if isinstance(j, int) and 0 <= j < width]
    return valid if len(set(valid)) == len(valid) == dim else None
