"""A copy of a NetCDF file with new values. Writing through xarray would encode all of it anew."""

import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from otmap.errors import FileError
from otmap.io.formats.netcdf_gaps import out_of_range
from otmap.io.tables.table import Mapped, listed, row_ranges

_PACKING = ("scale_factor", "add_offset", "_Unsigned")
#: Attributes that are in the packed units.
_PACKED = ("_FillValue", "missing_value", "valid_min", "valid_max", "valid_range")


@contextmanager
def writable_copy(
    library: Any, source: Path, path: Path, names: Sequence[str], notes: list[str]
) -> Iterator[tuple[Any, list[str]]]:
    """The open copy, and those of the variables that were integers, and are floats in it."""
    with library.Dataset(source) as old:
        retyped = [
            name
            for name in names
            if old[name].dtype.kind != "f"
            or any(
                getattr(old[name], key, same) != same
                for key, same in zip(_PACKING, (1, 0), strict=False)
            )
        ]
        if retyped:
            notes.append(f"{source}: the output has {listed(retyped)} unpacked, as floats.")
            with library.Dataset(path, "w", format=old.data_model) as new:
                _copy_group(old, new, retyped, source)
    if not retyped:
        shutil.copyfile(source, path)
    with library.Dataset(path, "r+") as file:
        file.set_auto_maskandscale(False)
        yield file, retyped


def write_variables(
    file: Any, names: Sequence[str], retyped: Sequence[str], results: Iterator[Mapped]
) -> None:
    """Each result's chunk has its box in the grid as `raw`."""
    ranges = np.tile([np.inf, -np.inf], (len(names), 1))
    for result in results:
        box = result.chunk.raw
        for name, values, ends in zip(names, result.values.T, ranges, strict=True):
            variable = file[name]
            place = tuple(box[dim] for dim in variable.dimensions)
            block = np.array(variable[place])
            in_order = block.transpose([variable.dimensions.index(dim) for dim in box])
            new = (result.done | (name in retyped)) & ~np.isnan(values)
            in_order[new.reshape(in_order.shape)] = values[new]
            variable[place] = block
            known = values[np.isfinite(values)].astype(block.dtype)
            ends[:] = known.min(initial=ends[0]), known.max(initial=ends[1])
    for name, (low, high) in zip(names, ranges, strict=True):
        if low <= high:
            _update_ranges(file[name], low, high)


def keep_missing(
    old: Any, new: Any, names: Sequence[str], boxes: Iterator[dict[str, slice]]
) -> None:
    """A value that only the valid range marked as missing becomes NaN, if the new range has it."""
    old.set_auto_maskandscale(False)
    for box, name in product(boxes, names):
        place = tuple(box[dim] for dim in new[name].dimensions)
        before, block = old[name][place], new[name][place]
        exposed = out_of_range(before, vars(old[name])) & ~out_of_range(before, vars(new[name]))
        if exposed.any():
            new[name][place] = np.where(exposed, np.nan, block)


def _update_ranges(variable: Any, low: float, high: float) -> None:
    """Readers mask what lies outside the valid range, so that is widened."""
    for name in variable.ncattrs():
        old = variable.getncattr(name)
        if np.asarray(old).dtype.kind not in "fiu":
            continue
        first, last = np.min(old, initial=low), np.max(old, initial=high)
        new = {"valid_min": first, "valid_max": last, "valid_range": [first, last]}
        new["actual_range"] = [low, high]
        if name in new and not np.array_equal(old, new[name]):
            variable.setncattr(name, np.array(new[name], variable.dtype))


def _copy_group(old: Any, new: Any, retyped: Sequence[str], source: Path) -> None:
    new.setncatts(vars(old))
    for name, dim in old.dimensions.items():
        new.createDimension(name, None if dim.isunlimited() else len(dim))
    for name, variable in old.variables.items():
        if variable.dtype is not str and not isinstance(variable.datatype, np.dtype):
            raise FileError(
                f"{source} has packed variables beside {name!r}, whose type is user-defined and "
                "cannot be copied. Unpack it first, or write a .csv or .parquet file."
            )
        attributes, dtype = vars(variable), variable.dtype
        if name in retyped:
            kept = {k: v for k, v in attributes.items() if k not in (*_PACKING, *_PACKED)}
            attributes, dtype = kept | {"_FillValue": np.nan}, np.dtype("f8")
        filters, chunks = variable.filters() or {}, variable.chunking()
        copy = new.createVariable(
            *(name, dtype, variable.dimensions),
            fill_value=attributes.pop("_FillValue", None),
            chunksizes=chunks if isinstance(chunks, list) else None,
            **{key: filters[key] for key in ("zlib", "shuffle", "fletcher32") if key in filters},
        )
        copy.setncatts(attributes)
        for each in (variable, copy):
            each.set_auto_maskandscale(False)
            each.set_auto_chartostring(False)
        rows = variable.shape[0] if variable.ndim else 1
        for start, stop in row_ranges(rows, int(variable.size) // max(rows, 1)):
            place = slice(start, stop) if variable.ndim else ...
            copy[place] = (
                np.full(variable[place].shape, np.nan) if name in retyped else variable[place]
            )
    for name, group in old.groups.items():
        _copy_group(group, new.createGroup(name), (), source)
