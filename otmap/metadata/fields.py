"""Variables on a grid, by the CF conventions. NetCDF files and xarray objects share these rules."""

from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from otmap._runtime.host import imported, quiet
from otmap.metadata.column import TIME, Column
from otmap.metadata.dates import is_date

#: Attributes that name variables which describe others.
_REFERENCES = ("bounds", "climatology", "grid_mapping", "ancillary_variables", "cell_measures")
UNPACKED = {"scale_factor": 1, "add_offset": 0}
PACKING = (*UNPACKED, "_Unsigned")
#: With these, a library rounds what it writes.
ROUNDING = (
    "least_significant_digit",
    "significant_digits",
    "quantize_mode",
    "_QuantizeBitGroomNumberOfSignificantDigits",
    "_QuantizeGranularBitRoundNumberOfSignificantDigits",
    "_QuantizeBitRoundNumberOfSignificantBits",
)
#: Attributes that hold only for the values as they were stored, and in their old units.
STORED = ("_FillValue", "missing_value", "valid_min", "valid_max", "valid_range")
DATE_PARTS = ("year", "month", "season")


def grids_of(data: Any, key: str | None = None) -> dict[str, frozenset[str]]:
    """The dimensions of each variable of numbers that does not merely describe another."""
    references = (
        (v.encoding | v.attrs).get(name, "")
        for v in data.variables.values()
        for name in _REFERENCES
    )
    helpers = {word for text in references for word in str(text).split()}
    helpers |= {name for name, v in data.items() if "cf_role" in v.attrs}  # a mesh's indices
    return {
        name: frozenset(v.dims)
        for name, v in data.items()
        if v.ndim and v.dtype.kind in "fiu" and (name not in helpers or name == key)
    }


def fullest_grid(data: Any, grids: Mapping[str, frozenset[str]]) -> frozenset[str]:
    sizes: Counter[frozenset[str]] = Counter()
    for name, grid in grids.items():
        sizes[grid] += data[name].size
    return sizes.most_common(1)[0][0]


def column_of(variable: Any) -> Column:
    is_time = variable.dtype.kind == "M" or " since " in str(variable.encoding.get("units"))
    return Column(TIME) if is_time else Column.of(variable.attrs)


def dates_of(variable: Any) -> Any | None:
    """An xarray variable as a DataArray of dates, if it holds any."""
    xarray = imported("xarray")
    if variable.dtype.kind in "MO":
        first = variable.values.flat[0] if variable.size else ""
        return None if isinstance(first, str) or not is_date(first) else xarray.DataArray(variable)
    if " since " in str(variable.attrs.get("units", "")):
        with quiet(), suppress(ValueError, OverflowError, AttributeError, TypeError):
            return dates_of(xarray.decode_cf(xarray.Dataset({"t": variable})).t.variable)
    return None


def updated_ranges(attributes: Mapping[str, Any], low: float, high: float) -> dict[str, Any]:
    """The ranges that new values change. Readers mask what lies outside a valid one."""
    found = {}
    for name, old in attributes.items():
        if low <= high and np.asarray(old).dtype.kind in "fiu":
            first, last = np.min(old, initial=low), np.max(old, initial=high)
            new = {"valid_min": first, "valid_max": last, "valid_range": [first, last]}
            new["actual_range"] = [low, high]
            if name in new and not np.array_equal(old, new[name]):
                found[name] = new[name]
    return found


def with_history(attributes: Mapping[str, Any], units: Mapping[Any, str]) -> str:
    """The `history` attribute, with a line for variables that are in new units."""
    line = "otmap: mapped " + ", ".join(f"{name} to {unit}" for name, unit in units.items())
    return f"{attributes['history']}\n{line}" if attributes.get("history") else line
