"""Other libraries' tables as pandas frames, and new values back in the caller's own type."""

from collections.abc import Mapping, Sequence
from typing import Any

from otmap._runtime.host import imported
from otmap.interfaces.foreign.base import Foreign
from otmap.interfaces.foreign.fields import DataArray, Dataset
from otmap.interfaces.foreign.tables import Annotated, Arrow, Narwhals

__all__ = ["Foreign", "as_pandas", "foreign"]


def foreign(
    points: Any, reading: Mapping[str, Any] | None = None, dim: int | None = None
) -> Foreign | None:
    """None for pandas, and for whatever is no table. `reading` and `dim` are a map's."""
    kinds = {(kind.__module__.partition(".")[0], kind.__name__) for kind in type(points).__mro__}
    if ("xarray", "Dataset") in kinds:
        return Dataset(points)
    if ("xarray", "DataArray") in kinds:
        return DataArray(points, dim)
    if ("anndata", "AnnData") in kinds:
        return Annotated(points, reading or {})
    if kinds & {("pyarrow", "Table"), ("pyarrow", "RecordBatch")}:
        return Arrow(points)
    if ("pandas", "DataFrame") in kinds or not hasattr(type(points), "columns"):
        return None
    table = imported("narwhals").from_native(points, pass_through=True)
    return None if table is points else Narwhals(points, table)


def as_pandas(points: Any, unmasked: bool = False, also: Sequence[str] = ()) -> Any:
    """A frame for a table of any library, and anything else as it is. See `Foreign.frame`."""
    if (table := foreign(points)) is None:
        return points
    return table.unmasked(table.frame(also)) if unmasked else table.frame(also)
