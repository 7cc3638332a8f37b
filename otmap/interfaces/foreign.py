"""Other libraries' tables as pandas frames, and new values back in the caller's own type."""

import re
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np

from otmap._runtime.host import imported
from otmap.errors import DataError

_ON_EARTH = re.compile(r"(?i)(r|grid_)?(lat(itude)?|lon(gitude)?)")


class Foreign(ABC):
    #: Whether the rows are the cells of a grid, in which a mask leaves some empty.
    is_grid = False

    def __init__(self, original: Any) -> None:
        self.original = original

    @abstractmethod
    def frame(self) -> Any:
        """A pandas frame with one point a row."""

    @abstractmethod
    def with_columns(self, columns: Mapping[Any, np.ndarray]) -> Any:
        """The original, with new values in some of that frame's columns."""

    def like(self, moved: Any, labels: list[Any]) -> Any:
        """The original, with those columns of a frame."""
        return self.with_columns({label: moved[label].to_numpy() for label in labels})

    def unmasked(self, frame: Any, labels: list[Any] | None = None) -> Any:
        """The frame without the cells of a grid that have none of those columns."""
        return frame.dropna(how="all", subset=labels) if self.is_grid else frame


class _Narwhals(Foreign):
    def __init__(self, original: Any, table: Any) -> None:
        super().__init__(original)
        self._lazy = hasattr(table, "collect")
        self._table = table.collect() if self._lazy else table

    def frame(self) -> Any:
        return self._table.to_pandas()

    def with_columns(self, columns: Mapping[Any, np.ndarray]) -> Any:
        narwhals = imported("narwhals")
        backend = narwhals.get_native_namespace(self._table)
        new = (narwhals.new_series(name, v, backend=backend) for name, v in columns.items())
        table = self._table.with_columns(*new)
        return (table.lazy() if self._lazy else table).to_native()


class _Arrow(Foreign):
    """Narwhals knows no record batch, and would drop the fields' metadata."""

    def frame(self) -> Any:
        return self.original.to_pandas()

    def with_columns(self, columns: Mapping[Any, np.ndarray]) -> Any:
        table, arrow = self.original, imported("pyarrow")
        for name, values in columns.items():
            at, array = table.schema.get_field_index(str(name)), arrow.array(values)
            table = table.set_column(at, table.schema.field(at).with_type(array.type), array)
        return table


class _Dataset(Foreign):
    """The variables with the most dimensions are the columns."""

    def __init__(self, original: Any) -> None:
        super().__init__(original)
        if not original.data_vars:
            raise DataError("The xarray Dataset has no variables. Give one for each column.")
        described = {v.attrs.get("bounds") for v in original.variables.values()}
        variables = [v for name, v in original.items() if name not in described]
        self._grid = max(variables, key=lambda v: (v.ndim, v.size)).sizes
        self._names = [v.name for v in variables if set(v.dims) == set(self._grid)]
        self.is_grid = len(self._grid) > 1

    def frame(self) -> Any:
        columns = {name: self.original[name].transpose(*self._grid) for name in self._names}
        return imported("pandas").DataFrame({k: v.values.ravel() for k, v in columns.items()})

    def with_columns(self, columns: Mapping[Any, np.ndarray]) -> Any:
        result = self.original.copy()
        for name, values in columns.items():
            old = self.original[name]
            new = old.transpose(*self._grid).copy(data=values.reshape(*self._grid.values()))
            result[name] = _unpacked(new.transpose(*old.dims))
        return result


class _DataArray(Foreign):
    """The columns lie along the last dimension that has names, or else along the last.

    A field over places, or over places and times, is one column.
    """

    def __init__(self, original: Any) -> None:
        super().__init__(original)
        named = [
            dim
            for dim in original.dims[original.ndim == 1 :]
            if dim in original.coords and all(isinstance(v, str) for v in original[dim].values[:1])
        ]
        self._ordered = original.transpose(..., named[-1]) if named else original
        is_field = not named and _is_field(original)
        self.is_grid = is_field or original.ndim > 2
        self._width = self._ordered.shape[-1] if original.ndim > 1 and not is_field else 1
        self._names = original[named[-1]].values.tolist() if named else list(range(self._width))

    def frame(self) -> Any:
        values = self._ordered.values.reshape(-1, self._width)
        return imported("pandas").DataFrame(values, columns=self._names)

    def with_columns(self, columns: Mapping[Any, np.ndarray]) -> Any:
        old = self._ordered.values.reshape(-1, self._width)
        values = old.astype(np.result_type(old, *columns.values()))
        for name, column in columns.items():
            values[:, self._names.index(name)] = column
        new = self._ordered.copy(data=values.reshape(self._ordered.shape))
        return _unpacked(new.transpose(*self.original.dims))


def _is_field(array: Any) -> bool:
    on_earth = [bool(_ON_EARTH.fullmatch(str(dim))) for dim in array.dims]
    if array.ndim < 3:
        return on_earth == [True, True]
    last = array[array.dims[-1]]
    return on_earth[-1] or last.name in ("x", "y", "time") or "axis" in last.attrs


def _unpacked(array: Any) -> Any:
    """Saved with its old packing, a moved value could wrap round."""
    if np.dtype(array.encoding.get("dtype", float)).kind != "f":
        packing = ("dtype", "scale_factor", "add_offset", "_FillValue", "missing_value")
        array.encoding = {key: value for key, value in array.encoding.items() if key not in packing}
    return array


def foreign(points: Any) -> Foreign | None:
    """None for pandas, and for whatever is no table."""
    kinds = {(kind.__module__.partition(".")[0], kind.__name__) for kind in type(points).__mro__}
    if ("xarray", "Dataset") in kinds:
        return _Dataset(points)
    if ("xarray", "DataArray") in kinds:
        return _DataArray(points)
    if kinds & {("pyarrow", "Table"), ("pyarrow", "RecordBatch")}:
        return _Arrow(points)
    if ("pandas", "DataFrame") in kinds or not hasattr(type(points), "columns"):
        return None
    table = imported("narwhals").from_native(points, pass_through=True)
    return None if table is points else _Narwhals(points, table)


def as_pandas(points: Any, unmasked: bool = False) -> Any:
    """A frame for a table of any library, and anything else as it is."""
    if (table := foreign(points)) is None:
        return points
    return table.unmasked(table.frame()) if unmasked else table.frame()
