"""Send a table through a stored map, and count the rows that the map is unsure of."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TextIO

import numpy as np
import pandas as pd

from otmap.errors import require
from otmap.io.columns.lookup import Names
from otmap.io.mapping import Rows, map_file
from otmap.io.output.atomic import atomic_output
from otmap.io.tables.repeated import Repeated
from otmap.io.tables.table import Table
from otmap.transport.batch_map import BatchMap
from otmap.transport.route import Route, generator_of
from otmap.transport.transport_map import TransportMap

_ROWS_NAMED = 8


@dataclass
class Applied:
    columns: list[str] = field(default_factory=list)
    rows: int = 0
    mapped: int = 0
    #: Rows with missing values, and rows of other groups: both stay as they are.
    unmapped: int = 0
    others: int = 0
    #: Rows far from the training data, and rows without a counterpart, with the first of those.
    outside: int = 0
    unshared: int = 0
    first_unshared: list[int] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def apply_to_table(
    transport: TransportMap | BatchMap,
    table: Table,
    output: Path,
    *,
    sources: Mapping[str, str],
    fixed: Mapping[str, str],
    inverse: bool = False,
    t: float = 1.0,
    columns: Sequence[str] | None = None,
    drop_missing: bool = False,
    all_rows: bool = False,
    listing: Path | None = None,
    count_outside: bool = True,
    draws: int = 0,
    seed: int = 0,
) -> Applied:
    """Each condition or batch key has its column in `sources`, or its one value in `fixed`.

    `listing` gets each mapped row's shared mass. With `draws`, each row is written that many times,
    with a random image in place of the mean.
    """
    require(not (inverse and isinstance(transport, BatchMap)), "A map of batches has no inverse.")
    route = Route(inverse, t, generator_of(seed) if draws else None)
    if isinstance(transport, TransportMap):
        route.check(transport.model)
    require(not (draws and isinstance(transport, BatchMap)), "A map of batches cannot draw.")
    copies = max(1, draws)
    table = Repeated(table, copies, "draw") if copies > 1 else table
    only = None if all_rows else _rows_to_move(transport, Names(table), sources, inverse)
    with ExitStack() as stack:
        file = None
        if listing is not None:
            file = stack.enter_context(stack.enter_context(atomic_output(listing)).open("w"))
        mover = _Mover(transport, fixed, route, file, count_outside, copies)
        report = map_file(
            table,
            output,
            mover.move,
            columns=transport.columns,
            dim=transport.dim,
            condition_columns=sources,
            drop_missing=drop_missing,
            reading=transport.reading,
            chosen=columns,
            watch=mover.number,
            only=only,
            units=transport.provenance.units(inverse),
            t=t,
        )
    applied = mover.applied
    applied.columns, applied.notes = report.columns, report.notes
    if copies > 1:
        applied.notes.append(f"{output} is a plain table, without the input's layout or metadata.")
    counts = report.rows, report.unmapped, report.others, applied.outside
    applied.rows, applied.unmapped, applied.others, applied.outside = (n // copies for n in counts)
    applied.mapped = applied.rows - applied.unmapped - applied.others
    return applied


def _rows_to_move(
    transport: TransportMap | BatchMap, names: Names, sources: Mapping[str, str], inverse: bool
) -> Rows | None:
    if isinstance(transport, BatchMap):
        found = [j for column in sources.values() for j in names.matching(column)]
        if transport.reference is None or len(found) != 1:
            return None
        return Rows(found[0], transport.reference, others=True)
    group = transport.reading.get("group")
    if not isinstance(group, dict) or (column := names.one(group["column"])) is None:
        return None
    value = group["to"] if inverse and group["to"] is not None else group["from"]
    others = inverse and group["to"] is None
    if_none = (
        f"The map moves rows with {group['column']} {'other than' if others else '='} {value}, and "
        f"{names.table.path} has none. Give --all-rows to move every row."
    )
    return Rows(column, value, others, if_none)


class _Mover:
    def __init__(
        self,
        transport: TransportMap | BatchMap,
        fixed: Mapping[str, str],
        route: Route,
        listing: TextIO | None,
        count_outside: bool,
        copies: int,
    ) -> None:
        self._transport, self._fixed, self._route = transport, dict(fixed), route
        self._listing, self._count_outside, self._copies = listing, count_outside, copies
        self.applied = Applied()
        if listing is not None:
            listing.write("row,shared_mass,unshared\n")

    def move(self, points: np.ndarray, conditions: pd.DataFrame | None) -> np.ndarray:
        given: Any = (
            (self._fixed or None) if conditions is None else conditions.assign(**self._fixed)
        )
        if isinstance(self._transport, BatchMap):
            batch = given["batch"] if conditions is None else given
            both = self._transport.each(points, batch, self._moved, _with_full_mass)
        else:
            both = self._moved(self._transport, points, given)
        self._shared, self._unshared = both[:, -2], both[:, -1] > 0
        return both[:, :-2]

    def number(self, rows: np.ndarray) -> None:
        """`rows` are the numbers of the points that were moved last."""
        once = (rows - 1) % self._copies == 0
        rows, unshared = (rows[once] - 1) // self._copies + 1, self._unshared[once]
        first = self.applied.first_unshared
        first += rows[unshared][: _ROWS_NAMED - len(first)].tolist()
        self.applied.unshared += int(unshared.sum())
        if self._listing is not None:
            lines = zip(rows, self._shared[once], unshared, strict=True)
            self._listing.writelines(f"{row},{mass:.4f},{int(lone)}\n" for row, mass, lone in lines)

    def _moved(self, transport: TransportMap, points: np.ndarray, given: Any = None) -> np.ndarray:
        """The images, then the shared mass and whether there is no counterpart."""
        route, generator = self._route, self._route.generator
        if self._count_outside:
            self.applied.outside += int(transport.outside(points, route.inverse).sum())
        return transport.moved_with_shared_mass(
            points, given, route.inverse, route.t, generator is not None, generator
        )


def _with_full_mass(points: np.ndarray) -> np.ndarray:
    return np.column_stack([points, np.ones(len(points)), np.zeros(len(points))])
