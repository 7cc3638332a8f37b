"""xarray's Dataset and DataArray, read and written as a NetCDF file is."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from otmap._runtime.host import imported
from otmap.errors import DataError
from otmap.interfaces.foreign.base import Foreign
from otmap.metadata import fields
from otmap.metadata.column import COORDINATE, LABEL, Column, described
from otmap.metadata.dates import CYCLES
from otmap.metadata.missing import decoded_out_of_range

#: For a dimension that comes without any attribute.
_SPATIAL = re.compile(
    r"(?i)(r|n|grid_)?(lat(itude)?|lon(gitude)?|[xy][ct]?|[ij])|(south_north|west_east)(_stag)?"
    r"|stations?"
)


class Dataset(Foreign):
    """The variables on the grid that holds most values are the columns."""

    def __init__(self, original: Any) -> None:
        super().__init__(original)
        if not (grids := fields.grids_of(original)):
            raise DataError("The xarray Dataset has no variables. Give one for each column.")
        grid = fields.fullest_grid(original, grids)
        self._grid = original[next(name for name in grids if grids[name] == grid)].sizes
        others = [k for k, v in original.items() if v.dtype.kind not in "fiu" and {*v.dims} == grid]
        self._names = [k for k in original.data_vars if grids.get(k) == grid or k in others]
        self.is_grid = len(self._grid) > 1

    def frame(self, also: Sequence[str] = ()) -> Any:
        own = {name: self.original[name].transpose(*self._grid) for name in self._names}
        frame = imported("pandas").DataFrame({k: _valid(v).ravel() for k, v in own.items()})
        described(frame, {name: fields.column_of(variable) for name, variable in own.items()})
        return _with_coordinates(frame, self.original, self._grid, also)

    def with_columns(self, columns: Mapping[Any, np.ndarray], units: Mapping[Any, str]) -> Any:
        result = self.original.copy()
        for name, values in columns.items():
            old = self.original[name]
            new = old.transpose(*self._grid).copy(data=values.reshape(*self._grid.values()))
            result[name] = _rewritten(new.transpose(*old.dims), units.get(name))
        if units:
            result.attrs["history"] = fields.with_history(result.attrs, units)
        return result


class DataArray(Foreign):
    """The columns lie along the last dimension that has names, or else along the last.

    A field over places, or over places and times, is one column, unless the `width` that a map
    takes says otherwise.
    """

    def __init__(self, original: Any, width: int | None = None) -> None:
        super().__init__(original)
        named = [
            dim
            for dim in original.dims[original.ndim == 1 :]
            if dim in original.coords and all(isinstance(v, str) for v in original[dim].values[:1])
        ]
        ordered = original.transpose(..., named[-1]) if named else original
        is_field = _is_field(original, named) and not (width != 1 and ordered.shape[-1] == width)
        self._ordered, named = (original, []) if is_field else (ordered, named)
        self.is_grid = is_field or original.ndim > 2
        has_columns = original.ndim > 1 and not is_field
        self._width = self._ordered.shape[-1] if has_columns else 1
        self._grid = dict([*self._ordered.sizes.items()][: original.ndim - has_columns])
        self._names = original[named[-1]].values.tolist() if named else list(range(self._width))

    def frame(self, also: Sequence[str] = ()) -> Any:
        values = _valid(self._ordered).reshape(-1, self._width)
        frame = imported("pandas").DataFrame(values, columns=self._names)
        stated = Column(units=fields.column_of(self.original).units)
        described(frame, dict.fromkeys(self._names, stated))
        return _with_coordinates(frame, self.original.to_dataset(name=""), self._grid, also)

    def with_columns(self, columns: Mapping[Any, np.ndarray], units: Mapping[Any, str]) -> Any:
        old = self._ordered.values.reshape(-1, self._width)
        values = old.astype(np.result_type(old, *columns.values()))
        for name, column in columns.items():
            values[:, self._names.index(name)] = column
        new = self._ordered.copy(data=values.reshape(self._ordered.shape))
        labels = {units.get(name) for name in self._names}
        unit = next(iter(labels)) if len(labels) == 1 else None
        new = _rewritten(new.transpose(*self.original.dims), unit)
        if len(labels) > 1:  # its one label no longer holds for all the columns
            new.attrs.pop("units", None)
        if unit:
            new.attrs["history"] = fields.with_history(new.attrs, {new.name or "values": unit})
        return new


def _is_field(array: Any, named: Sequence[Any]) -> bool:
    """Whether it is one quantity over places, times or members, and no table of several."""
    places = {
        dim
        for own in array.coords.values()
        if fields.column_of(own).role == COORDINATE
        for dim in own.dims
    }
    is_place = [dim in places or bool(_SPATIAL.fullmatch(str(dim))) for dim in array.dims]
    is_quantity = bool(fields.column_of(array).units)
    if named:  # which may be stations or an ensemble's members, and not variables
        return is_quantity and any(is_place) and (array.ndim > 2 or {*named} <= places)
    if array.ndim < 2:
        return False
    ends_in_axis = is_place[-1] or array.dims[-1] == "time"
    if array.ndim == 2:
        return all(is_place) or (is_quantity and ends_in_axis and any(is_place))
    return ends_in_axis or is_quantity


def _valid(array: Any) -> np.ndarray:
    """xarray itself does not mask what lies outside the valid range."""
    invalid = decoded_out_of_range(values := array.values, array.attrs, array.encoding)
    return np.where(invalid, np.nan, values) if invalid.any() else values


def _with_coordinates(frame: Any, data: Any, grid: Mapping[str, int], names: Sequence[str]) -> Any:
    """With the named coordinates, and parts of the date, as further columns."""
    on_grid = {k: v for k, v in data.variables.items() if v.ndim and {*v.dims} <= {*grid}}
    for name in (name for name in names if name not in frame):
        if (found := on_grid.get(name)) is None and name in (*fields.DATE_PARTS, *CYCLES):
            dates = next((d for d in map(fields.dates_of, on_grid.values()) if d is not None), None)
            if dates is not None:
                found = (dates if name in CYCLES else getattr(dates.dt, name)).variable
        if found is not None:
            frame[name] = found.set_dims(dict(grid)).values.ravel()
            described(frame, {name: Column(LABEL)})
    return frame


def _rewritten(array: Any, units: str | None) -> Any:
    """Saved with its old packing, rounding or valid range, a moved value would be lost."""
    encoding, stale = array.encoding, [*fields.ROUNDING]
    is_packed = any(encoding.get(key, same) != same for key, same in fields.UNPACKED.items())
    if units or is_packed or np.dtype(encoding.get("dtype", float)).kind != "f":
        stale += ["dtype", *fields.PACKING, *fields.STORED]
    array.encoding = {key: value for key, value in encoding.items() if key not in stale}
    kept = {key: value for key, value in array.attrs.items() if key not in stale}
    known = array.values[np.isfinite(array.values)]
    ranges = fields.updated_ranges(kept, known.min(initial=np.inf), known.max(initial=-np.inf))
    array.attrs = kept | {key: np.array(ends, array.dtype) for key, ends in ranges.items()}
    array.attrs |= {"units": units} if units else {}
    return array
