"""NetCDF, read through xarray. Variables are columns, and each point of their grid is a row."""

import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from otmap._runtime.host import quiet
from otmap.errors import FileError, did_you_mean
from otmap.io.formats.netcdf_output import group_of, keep_missing, writable_copy, write_variables
from otmap.io.formats.netcdf_size import check_whole
from otmap.io.tables.options import ReadOptions
from otmap.io.tables.table import (
    CHUNK_CELLS,
    Chunk,
    Mapped,
    Table,
    extra,
    listed,
    quoted,
)
from otmap.metadata.column import COORDINATE, TIME, Column
from otmap.metadata.fields import DATE_PARTS, column_of, dates_of, fullest_grid, grids_of
from otmap.metadata.missing import marked_missing, out_of_range

#: The NetCDF library crashes if two threads are in it.
_LIBRARY = threading.RLock()


class NetcdfTable(Table):
    """Coordinates, and a date's year, month and season, are columns for groups and conditions."""

    kind = "NetCDF"
    row_word = "point"

    def __init__(self, path: Path, options: ReadOptions) -> None:
        super().__init__(path)
        self.xarray, self.library = (extra(name, "netcdf", path) for name in ("xarray", "netCDF4"))
        #: The variables in which values outside the valid range were met.
        self._invalid: set[str] = set()
        with _LIBRARY:
            self.group, key = self._find_group(options.key)
        with _LIBRARY, self._opened() as stored_data:
            check_whole(path, stored_data)
            data = self._decoded(stored_data)
            self.variables = self._on_one_grid(data, key)
            first = data[self.variables[0]]
            self.dims, self.shape = first.dims, first.shape
            self.coordinates = self._coordinates(data)
            own = [column_of(data[name]) for name in self.variables]
            for name in self.coordinates:
                role = column_of(data[name]).role if name in data.coords else TIME
                own.append(Column(role if role == TIME else COORDINATE))
        self.name_columns([*self.variables, *self.coordinates], len(own))
        self.describe(own)

    def _find_group(self, key: str | None) -> tuple[str, str | None]:
        """The group that `key` names, or else the first with variables; and the rest of the key."""
        with self.library.Dataset(self.path) as file:
            groups = dict(_groups(file))
        group, _, rest = (key or "").strip("/").rpartition("/")
        if key is not None and key.strip("/") in groups:
            group, rest = key.strip("/"), ""
        elif not group:
            having = (name for name, own in groups.items() if (rest in own if rest else own))
            group = next(having, "")
        if group not in groups:
            raise FileError(f"{self.path} has no group {group!r}. {did_you_mean(group, groups)}")
        if others := [name or "/" for name, own in groups.items() if own and name != group]:
            self.notes.append(
                f"{self.path}: read the group {group or '/'}. --key GROUP reads {listed(others)}."
            )
        return group, rest or None

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        """The group, with the coordinates that it inherits."""
        parts, opened = self.group.split("/") if self.group else [], []
        try:
            with _LIBRARY, quiet():
                for depth in range(len(parts), -1, -1):
                    group = "/".join(parts[:depth]) or None
                    options = {"engine": "netcdf4", "decode_cf": False, "cache": False}
                    opened.append(self.xarray.open_dataset(self.path, group=group, **options))
                data = opened[0]
                for outer in opened[1:]:
                    shared = [k for k in outer.coords if data.sizes.get(k) == outer.sizes.get(k)]
                    data = data.assign_coords({k: outer[k] for k in shared if k not in data})
            yield data
        finally:
            with _LIBRARY:
                for each in opened:
                    each.close()

    def _decoded(self, stored: Any) -> Any:
        with quiet():
            return self.xarray.decode_cf(stored, decode_times=False, decode_timedelta=False)

    def _on_one_grid(self, data: Any, key: str | None) -> list[str]:
        """The variables on the grid of `key`, or else on the grid that holds most values."""
        if not (grids := grids_of(data, key)):
            raise FileError(f"{self.path} has no variable of numbers.")
        if key is not None and key not in grids:
            raise FileError(f"{self.path} has no variable {key!r}. {did_you_mean(key, grids)}")
        chosen = fullest_grid(data, grids) if key is None else grids[key]
        if others := [name for name, grid in grids.items() if grid != chosen]:
            self.notes.append(
                f"{self.path}: {listed(others)} on another grid. --key VARIABLE reads that one's."
            )
        return [name for name, grid in grids.items() if grid == chosen]

    def _coordinates(self, data: Any) -> dict[str, Any]:
        """Each as an xarray variable, in memory. A time among the variables adds its date."""
        found = {}
        for name, own in [*data.coords.items(), *((name, data[name]) for name in self.variables)]:
            if not own.ndim or not set(own.dims) <= set(self.dims):
                continue
            if name in data.coords:
                found[name] = own.variable.compute()
            if own.dtype.kind != "O" and (dates := dates_of(own.variable)) is not None:
                with suppress(ValueError, AttributeError, TypeError):  # some are missing
                    text = dates.dt.strftime("%Y-%m-%dT%H:%M:%S").variable
                    found[name if name in found else f"{name} as a date"] = text
                    free = [p for p in DATE_PARTS if p not in data.variables and p not in found]
                    found |= {part: getattr(dates.dt, part).variable for part in free}
        return found

    def _blocks(self) -> Iterator[dict[str, slice]]:
        """Runs of rows in order, each of them a box in the grid."""
        most, axis = max(1, CHUNK_CELLS // len(self.names)), 0
        while math.prod(self.shape[axis + 1 :]) > most:
            axis += 1
        step = most // max(1, math.prod(self.shape[axis + 1 :]))
        for outer in np.ndindex(self.shape[:axis]) if all(self.shape) else ():
            for start in range(0, self.shape[axis], step):
                along = slice(start, min(start + step, self.shape[axis]))
                box = [
                    *(slice(k, k + 1) for k in outer),
                    along,
                    *map(slice, self.shape[axis + 1 :]),
                ]
                yield dict(zip(self.dims, box, strict=True))

    def _chunks(self) -> Iterator[Chunk]:
        start = 1
        with self._opened() as data:
            for box in self._blocks():
                parts = [data[v].variable.isel(box).transpose(*self.dims) for v in self.variables]
                with _LIBRARY:
                    parts = [part.compute() for part in parts]
                matrix = np.column_stack(list(map(self._values, self.variables, parts)))
                others = [
                    _cells(own.isel(box, missing_dims="ignore").set_dims(parts[0].sizes).values)
                    for own in self.coordinates.values()
                ]
                yield Chunk(np.arange(start, start + len(matrix)), matrix, others, raw=box)
                start += len(matrix)

    def _values(self, name: str, stored: Any) -> np.ndarray:
        """Unpacked, with NaN for what is missing."""
        values = self._decoded(self.xarray.Dataset({"": stored}))[""].values.astype(float)
        values[marked_missing(stored.values, stored.attrs)] = np.nan
        invalid = out_of_range(stored.values, stored.attrs) & ~np.isnan(values)
        if invalid.any() and name not in self._invalid:
            self._invalid.add(name)
            self.notes.append(
                f"{self.path}: {quoted(name)} has values outside its valid range, such as "
                f"{values[invalid][0]:g}. They count as missing; if the range is wrong, remove it."
            )
        return np.where(invalid, np.nan, values).ravel()

    def why_missing(self, column: int) -> str:
        if column < len(self.variables) and self.variables[column] in self._invalid:
            return " Values outside the variable's valid range count as missing."
        return ""

    def rewrite(self, path: Path, columns: list[int], results: Iterator[Mapped]) -> None:
        if max(columns) >= len(self.variables):
            raise FileError(
                f"{self.label(max(columns))} of {self.path} is a coordinate, which is never "
                "changed. Write a .csv or .parquet file instead."
            )
        names = [self.variables[j] for j in columns]
        units = {self.variables[j]: change for j, change in self.new_units.items()}
        copy = writable_copy(self.library, self.path, path, self.group, names, units, self.notes)
        with _LIBRARY, copy as (file, retyped):
            write_variables(file, names, retyped, results)
            if widened := [name for name in {*names} & self._invalid if name not in retyped]:
                with self.library.Dataset(self.path) as old:
                    keep_missing(group_of(old, self.group), file, widened, self._blocks())


def _groups(group: Any) -> Iterator[tuple[str, list[str]]]:
    """The path of each, with its variables other than the coordinates of dimensions."""
    own = [name for name, v in group.variables.items() if v.ndim and v.dimensions != (name,)]
    yield group.path.strip("/"), own
    for inner in group.groups.values():
        yield from _groups(inner)


def _cells(values: np.ndarray) -> pa.Array:
    flat = values.ravel()
    if flat.dtype.kind in "fiu":
        return pa.array(flat.astype(flat.dtype.newbyteorder("=")))
    return pa.array(np.char.decode(flat, "latin-1") if flat.dtype.kind == "S" else flat.astype(str))
