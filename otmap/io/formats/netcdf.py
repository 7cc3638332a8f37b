"""NetCDF, read through xarray. Variables are columns, and each point of their grid is a row."""

import math
import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from otmap._runtime.host import quiet
from otmap.errors import FileError, did_you_mean
from otmap.io.formats.netcdf_gaps import check_whole, marked_missing, out_of_range
from otmap.io.formats.netcdf_output import keep_missing, writable_copy, write_variables
from otmap.io.tables.options import ReadOptions
from otmap.io.tables.table import (
    CHUNK_CELLS,
    MEASUREMENT,
    Chunk,
    Mapped,
    Table,
    extra,
    listed,
    quoted,
)

#: The NetCDF library crashes if two threads are in it.
_LIBRARY = threading.RLock()
_COORDINATE = "coordinate"
#: Attributes that name variables which describe others.
_REFERENCES = ("bounds", "climatology", "grid_mapping", "ancillary_variables", "cell_measures")
_FLAGS = {"flag_meanings", "flag_masks"}
_DATE_PARTS = ("year", "month", "season")


class NetcdfTable(Table):
    """Coordinates, and a date's year, month and season, are columns for groups and conditions."""

    kind = "NetCDF"
    row_word = "point"

    def __init__(self, path: Path, options: ReadOptions) -> None:
        super().__init__(path)
        self.xarray, self.library = (extra(name, "netcdf", path) for name in ("xarray", "netCDF4"))
        #: The variables in which values outside the valid range were met.
        self._invalid: set[str] = set()
        with _LIBRARY, self._opened() as stored_data:
            check_whole(path, stored_data)
            data = self._decoded(stored_data)
            self.variables = self._on_one_grid(data, options.key)
            first = data[self.variables[0]]
            self.dims, self.shape = first.dims, first.shape
            self.coordinates = self._coordinates(data)
            self.units = {
                j: str(data[v].attrs.get("units", "")) for j, v in enumerate(self.variables)
            }
            flags = [j for j, v in enumerate(self.variables) if _FLAGS & data[v].attrs.keys()]
        names = [*self.variables, *self.coordinates]
        self.name_columns(names, len(names))
        self.roles = dict.fromkeys(range(len(self.variables), len(names)), _COORDINATE)
        self.roles |= {j: MEASUREMENT for j, unit in self.units.items() if unit}
        self.roles |= dict.fromkeys(flags, "flags")

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        with _LIBRARY, quiet():
            data = self.xarray.open_dataset(
                self.path, engine="netcdf4", decode_cf=False, cache=False
            )
        try:
            yield data
        finally:
            with _LIBRARY:
                data.close()

    def _decoded(self, stored: Any) -> Any:
        with quiet():
            return self.xarray.decode_cf(stored, decode_times=False, decode_timedelta=False)

    def _on_one_grid(self, data: Any, key: str | None) -> list[str]:
        """The variables on the grid of `key`, or else on the grid that holds most values."""
        attributes = (
            v.attrs.get(name, "") for v in data.variables.values() for name in _REFERENCES
        )
        helpers = {word for text in attributes for word in str(text).split()}
        helpers |= {name for name, v in data.items() if "cf_role" in v.attrs}  # a mesh's indices
        grids = {
            name: frozenset(v.dims)
            for name, v in data.items()
            if v.ndim and v.dtype.kind in "fiu" and (name not in helpers or name == key)
        }
        if not grids:
            raise FileError(f"{self.path} has no variable of numbers outside any group.")
        if key is not None and key not in grids:
            raise FileError(f"{self.path} has no variable {key!r}. {did_you_mean(key, grids)}")
        sizes: Counter[frozenset[str]] = Counter()
        for name, grid in grids.items():
            sizes[grid] += data[name].size
        chosen = sizes.most_common(1)[0][0] if key is None else grids[key]
        if others := [name for name, grid in grids.items() if grid != chosen]:
            self.notes.append(
                f"{self.path}: {listed(others)} on another grid. --key VARIABLE reads that one's."
            )
        return [name for name, grid in grids.items() if grid == chosen]

    def _coordinates(self, data: Any) -> dict[str, Any]:
        """Each as an xarray variable, in memory."""
        found = {}
        for name, own in data.coords.items():
            if not own.ndim or not set(own.dims) <= set(self.dims):
                continue
            found[name] = own.variable.compute()
            if " since " in str(own.attrs.get("units", "")):
                with quiet(), suppress(ValueError, OverflowError, AttributeError, TypeError):
                    dates = self.xarray.decode_cf(self.xarray.Dataset({"t": found[name]})).t.dt
                    found[name] = dates.strftime("%Y-%m-%dT%H:%M:%S").variable
                    free = [p for p in _DATE_PARTS if p not in data.variables and p not in found]
                    found |= {part: getattr(dates, part).variable for part in free}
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
        with (
            _LIBRARY,
            writable_copy(self.library, self.path, path, names, self.notes) as (file, retyped),
        ):
            write_variables(file, names, retyped, results)
            if widened := [name for name in {*names} & self._invalid if name not in retyped]:
                with self.library.Dataset(self.path) as old:
                    keep_missing(old, file, widened, self._blocks())


def _cells(values: np.ndarray) -> pa.Array:
    flat = values.ravel()
    if flat.dtype.kind in "fiu":
        return pa.array(flat.astype(flat.dtype.newbyteorder("=")))
    return pa.array(np.char.decode(flat, "latin-1") if flat.dtype.kind == "S" else flat.astype(str))
