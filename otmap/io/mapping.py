"""Streaming a file through a function of its points, and writing new tables."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from otmap.errors import DataError
from otmap.io.columns.categories import Groups, read_labels
from otmap.io.columns.choice import locate
from otmap.io.columns.lookup import Names, resolve
from otmap.io.formats.detect import ARRAYS, find_writer, open_table, suffix_of
from otmap.io.formats.reopen import reopen
from otmap.io.output.atomic import PathLike, atomic_output
from otmap.io.tables.numbers import parse, spell
from otmap.io.tables.options import ReadOptions
from otmap.io.tables.table import Batches, Chunk, Mapped, Table, listed, no_value, row_ranges
from otmap.metadata.units import MapUnits

PointFunction = Callable[[np.ndarray, pd.DataFrame | None], np.ndarray]


@dataclass
class MapReport:
    """What `map_file` did.

    Attributes:
        columns: The names of the mapped columns.
        rows: The number of rows in the file.
        unmapped: Rows with missing values, which were kept in place.
        notes: Remarks for the user.
        others: Rows that were not to be mapped.
    """

    columns: list[str]
    rows: int = 0
    unmapped: int = 0
    notes: list[str] = field(default_factory=list)
    others: int = 0


@dataclass(frozen=True)
class Rows:
    """Those with one value in a column, or else all the others."""

    column: int
    value: str
    others: bool = False
    #: The error for a table without any such row.
    if_none: str = ""

    def among(self, table: Table, chunk: Chunk) -> np.ndarray:
        groups = Groups(table, self.column)
        return groups.members(groups.read(chunk), self.value) != self.others


def map_file(
    input: PathLike | Table,
    output: PathLike,
    function: PointFunction,
    *,
    columns: list[str] | None,
    dim: int,
    condition_columns: Sequence[str] | Mapping[str, str] = (),
    options: ReadOptions | None = None,
    drop_missing: bool = False,
    reading: dict[str, Any] | None = None,
    chosen: Sequence[str] | None = None,
    watch: Callable[[np.ndarray], None] | None = None,
    only: Rows | None = None,
    units: MapUnits | None = None,
    t: float = 1.0,
) -> MapReport:
    """Copy a file with `function(points, conditions)` in place of its points, a chunk at a time.

    Args:
        input: The file to read, or an open table.
        output: The file to write, in the format that its suffix names.
        function: Takes an array of points and a frame of conditions as strings, or None.
        columns: The names of the map's columns, if it has any.
        dim: The number of the map's columns.
        condition_columns: Names, or a mapping from each condition's name to its column.
        options: How to read the input.
        drop_missing: Keep rows with missing values unmapped, instead of raising an error.
        reading: The map's `reading`.
        chosen: Other columns to take instead of `columns`.
        watch: Gets the numbers of the mapped rows, from 1, after each call of `function`.
        only: The rows to map. The others stay as they are.
        units: Those that the function takes and gives, to check the input and label the output.
        t: The share of the way that the function goes, which must be 1 if it changes units.

    Examples:
        >>> import otmap.io
        >>> otmap.io.write_points("in.csv", [[1.5], [2.5]], ["a"])
        >>> done = otmap.io.map_file("in.csv", "out.csv", lambda x, _: 2 * x, columns=["a"], dim=1)
    """
    table = input if isinstance(input, Table) else open_table(input, options)
    output, names = Path(output), Names(table)
    writer = find_writer(output, table)
    conditions = _find_conditions(names, condition_columns)
    notes: list[str] = []
    if chosen:
        [used] = resolve(chosen, [names], "--columns")
        if len(used) != dim:
            raise DataError(f"--columns gives {len(used)} columns. Give the map's {dim}, in order.")
    else:
        layout, markers = ((reading or {}).get(name) for name in ("layout", "markers"))
        used, notes = locate(names, columns, dim, set(conditions.values()), layout, markers)
    report, units = MapReport([names.of(j) for j in used]), units or MapUnits()
    units.check(found := [table.units.get(j, "") for j in used], report.columns, str(table.path))
    changes = units.changes(found, t)
    table.new_units = {used[k]: change for k, change in changes.items()}
    converted = [k for k, change in changes.items() if change.is_real]
    notes += [f"{report.columns[k]} is now in {changes[k].new!r}." for k in converted]

    def results() -> Iterator[Mapped]:
        for chunk in table.chunks():
            wanted = np.ones(len(chunk.rows), bool) if only is None else only.among(table, chunk)
            result = _map_chunk(table, chunk, used, conditions, function, drop_missing, wanted)
            if watch is not None and result.done.any():
                watch(report.rows + 1 + np.flatnonzero(result.done))
            if converted and not result.done.all():  # a column must not hold two units
                result = _without_old_values(result, converted)
            report.rows += len(result.done)
            report.unmapped += int((wanted & ~result.done).sum())
            report.others += int((~wanted).sum())
            yield result
        if only is not None and only.if_none and report.others == report.rows:
            raise DataError(only.if_none)

    kept = list(range(len(table.names)))
    if writer and suffix_of(output) in ARRAYS and dim < len(kept):
        left_out = listed([names.of(j) for j in sorted(set(kept) - set(used))])
        notes.append(f"{output} holds only the mapped columns, without {left_out}.")
        kept = sorted(used)
    with atomic_output(
        output, reopen, table.path, writer is None and table.path.is_dir()
    ) as temporary:
        if writer is None:
            table.rewrite(temporary, used, results())
        else:
            header = [table.names[j] for j in kept] if table.named else None
            writer(temporary, header, _batches(table, kept, used, results()))
    if converted and report.unmapped + report.others and writer is None and not table.units:
        notes.append(f"{output}: the rows that were not mapped keep their old units.")
    report.notes = table.notes + notes
    return report


def _find_conditions(names: Names, wanted: Sequence[str] | Mapping[str, str]) -> dict[str, int]:
    found = {}
    for name in wanted:
        column = wanted[name] if isinstance(wanted, Mapping) else name
        j = names.one(column) if (dates := names.dates_for(column)) is None else dates
        matches = names.matching(column) if j is None else [j]
        if len(matches) != 1:
            raise DataError(
                f"The map needs the condition {name!r}, and {names.table.path} has no column "
                f"{column!r}. Give --condition {name}=VALUE or --condition COLUMN."
            )
        found[name] = matches[0]
    return found


def _map_chunk(
    table: Table,
    chunk: Chunk,
    columns: list[int],
    conditions: dict[str, int],
    function: PointFunction,
    drop_missing: bool,
    wanted: np.ndarray,
) -> Mapped:
    values, done = table.points(chunk, columns, drop_missing, wanted)
    labels = {name: read_labels(table, chunk, j) for name, j in conditions.items()}
    for name, column in conditions.items():
        done = done & (labels[name] != "")
        if not (drop_missing or done[wanted].all()):
            raise DataError(
                f"{table.place(chunk.rows[(wanted & ~done).argmax()], column)}: {no_value('')}"
            )
    if not done.any():
        return Mapped(chunk, values, done)
    frame = pd.DataFrame({name: v[done] for name, v in labels.items()}) if labels else None
    new = np.asarray(function(values[done], frame), np.float64)
    if not np.isfinite(new).all():
        row = chunk.rows[done][np.isfinite(new).all(axis=1).argmin()]
        raise DataError(
            f"{table.path}, {table.row_word} {row}: the map has no finite value here. "
            "Check that the row is in the range and the units of the training data."
        )
    if not done.all():
        new, mapped = values.copy(), new
        new[done] = mapped
    return Mapped(chunk, new, done)


def _without_old_values(result: Mapped, columns: list[int]) -> Mapped:
    values = result.values.copy()
    values[np.ix_(~result.done, np.array(columns))] = np.nan
    return Mapped(result.chunk, values, result.done)


def _batches(table: Table, kept: list[int], used: list[int], results: Iterator[Mapped]) -> Batches:
    """Rows for a file in another format, where numbers always have a decimal point."""
    for result in results:
        new = dict(zip(used, result.values.T, strict=True))
        batch = [
            pa.array(new[j], from_pandas=True) if j in new else result.chunk.cells(j) for j in kept
        ]
        if table.style.decimal == ",":
            batch = [
                c if j in new else _pointed(c, table) for j, c in zip(kept, batch, strict=True)
            ]
        yield batch


def _pointed(cells: pa.Array, table: Table) -> pa.Array:
    if pa.types.is_integer(cells.type):
        return cells
    values, _ = parse(cells, table.style)
    change = pc.and_(np.isfinite(values), pc.match_substring(cells, ","))
    return pc.if_else(change, spell(values), cells)


def write_points(
    path: PathLike,
    array: np.ndarray,
    columns: Sequence[str] | None = None,
    conditions: pd.DataFrame | None = None,
) -> None:
    """Write the points in `array` to `path`, in the format that the suffix names.

    `columns` are their names, and the frame `conditions` is written as further columns.

    Examples:
        >>> import otmap.io
        >>> otmap.io.write_points("points.csv", [[1.5, 2.5]], ["a", "b"])
    """
    writer = find_writer(Path(path))
    assert writer is not None
    points = np.asarray(array, np.float64).reshape(len(array), -1)
    batch = [pa.array(column) for column in points.T]
    names = None if columns is None else list(columns)
    if conditions is not None:
        names = names or [f"x{j + 1}" for j in range(len(batch))]
        names += [str(name) for name in conditions.columns]
        batch += [pa.array(conditions[name].to_numpy()) for name in conditions.columns]
    if names is not None and len(names) != len(batch):
        raise DataError(f"Got {len(names)} names for {len(batch)} columns. Give one for each.")
    ranges = row_ranges(max(1, len(points)), len(batch))
    with atomic_output(path, reopen) as temporary:
        writer(temporary, names, ([cells[a:b] for cells in batch] for a, b in ranges))
