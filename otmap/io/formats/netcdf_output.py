"""A copy of a NetCDF file with new values. Writing through xarray would encode all of it anew."""

import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from otmap.errors import FileError
from otmap.io.tables.table import Mapped, listed, row_ranges
from otmap.metadata.fields import PACKING, ROUNDING, STORED, UNPACKED, updated_ranges, with_history
from otmap.metadata.missing import out_of_range
from otmap.metadata.units import UnitChange

#: The bytes from which the library may refuse a variable in these formats.
_TOO_LARGE = {"NETCDF3_CLASSIC": 2**31 - 4, "NETCDF3_64BIT_OFFSET": 2**32 - 4}


def group_of(file: Any, group: str) -> Any:
    return file[group] if group else file


@contextmanager
def writable_copy(
    library: Any,
    source: Path,
    path: Path,
    group: str,
    names: Sequence[str],
    units: Mapping[str, UnitChange],
    notes: list[str],
) -> Iterator[tuple[Any, list[str]]]:
    """The open copy's group, and those of the variables that are new and still empty in it."""
    with library.Dataset(source) as old:
        own = group_of(old, group)
        packed = [name for name in names if _is_packed(own[name])]
        rounded = [name for name in names if {*ROUNDING} & {*own[name].ncattrs()}]
        converted = [name for name, change in units.items() if change.is_real]
        if packed:
            notes.append(f"{source}: the output has {listed(packed)} unpacked, as floats.")
        if retyped := [*dict.fromkeys([*packed, *rounded, *converted])]:
            types = {k: np.dtype("f8") if k in packed else own[k].dtype for k in retyped}
            if (kind := _format_for(old, types)) != old.data_model:
                notes.append(f"{source}: the output is too large for its format, and is {kind}.")
            with library.Dataset(path, "w", format=kind) as new:
                _copy_group(old, new, {(own.path, k): v for k, v in types.items()}, source)
    if not retyped:
        shutil.copyfile(source, path)
    with library.Dataset(path, "r+") as file:
        file.set_auto_maskandscale(False)
        for name, change in units.items():
            group_of(file, group)[name].setncattr("units", change.new)
        if units:
            file.history = with_history(vars(file), {k: each.new for k, each in units.items()})
        yield group_of(file, group), retyped


def _is_packed(variable: Any) -> bool:
    scaled = any(getattr(variable, key, same) != same for key, same in UNPACKED.items())
    return scaled or variable.dtype.kind != "f"


def _format_for(old: Any, types: Mapping[str, np.dtype]) -> str:
    if old.data_model not in _TOO_LARGE:
        return old.data_model
    sizes = [int(v.size) * types.get(k, v.dtype).itemsize for k, v in old.variables.items()]
    size = sum(sizes) if old.data_model == "NETCDF3_CLASSIC" else max(sizes)
    return old.data_model if size < _TOO_LARGE[old.data_model] else "NETCDF4_CLASSIC"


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
        for key, ends in updated_ranges(vars(file[name]), low, high).items():
            file[name].setncattr(key, np.array(ends, file[name].dtype))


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


def _compression(variable: Any) -> dict[str, Any]:
    """The arguments that create a variable with the same filters."""
    filters = variable.filters() or {}
    found = {key: filters[key] for key in ("shuffle", "fletcher32") if key in filters}
    if szip := filters.get("szip"):
        blocks = {"szip_coding": szip["coding"], "szip_pixels_per_block": szip["pixels_per_block"]}
        return found | blocks | {"compression": "szip"}
    if blosc := filters.get("blosc"):
        found |= {"compression": blosc["compressor"], "blosc_shuffle": blosc["shuffle"]}
    for name in filter(filters.get, ("zlib", "zstd", "bzip2")):
        found["compression"] = name
    return found | ({"complevel": filters["complevel"]} if "compression" in found else {})


def _copy_group(old: Any, new: Any, types: Mapping[tuple[str, str], Any], source: Path) -> None:
    """The variables in `types`, by group and name, get those types and no values."""
    retyped = {name: dtype for (group, name), dtype in types.items() if group == old.path}
    new.setncatts(vars(old))
    for name, dim in old.dimensions.items():
        new.createDimension(name, None if dim.isunlimited() else len(dim))
    for name, variable in old.variables.items():
        if variable.dtype is not str and not isinstance(variable.datatype, np.dtype):
            raise FileError(
                f"{source} has variables to make anew beside {name!r}, whose type is user-defined "
                "and cannot be copied. Unpack it first, or write a .csv or .parquet file."
            )
        attributes, dtype = vars(variable), variable.dtype
        if name in retyped:
            kept = {k: v for k, v in attributes.items() if k not in (*PACKING, *ROUNDING, *STORED)}
            attributes, dtype = kept | {"_FillValue": np.nan}, retyped[name]
        chunks = variable.chunking()
        copy = new.createVariable(
            *(name, dtype, variable.dimensions),
            fill_value=attributes.pop("_FillValue", None),
            chunksizes=chunks if isinstance(chunks, list) else None,
            **_compression(variable),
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
        _copy_group(group, new.createGroup(name), types, source)
