"""Which of a NetCDF file's values are missing. xarray alone would read many of them as data."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

#: What the library leaves in cells that were never written. Bytes have no value to spare.
_UNWRITTEN = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}


def marked_missing(stored: np.ndarray, attributes: Mapping[str, Any]) -> np.ndarray:
    marks = [*_numbers(attributes.get("missing_value")), *_numbers(attributes.get("_FillValue"))]
    if "_FillValue" not in attributes and not _is_unsigned(stored, attributes):
        marks += _numbers(_UNWRITTEN.get(stored.dtype.str[1:]))
    found = np.zeros(stored.shape, bool)
    for mark in marks:
        with np.errstate(over="ignore"):  # a double 1e20 stands for the single one
            found |= stored == (stored.dtype.type(mark) if stored.dtype.kind == "f" else mark)
    return found


def out_of_range(stored: np.ndarray, attributes: Mapping[str, Any]) -> np.ndarray:
    """Outside the valid range. Fill values often are, too."""
    both = _numbers(attributes.get("valid_range"))
    ends = [_numbers(attributes.get(name))[:1] for name in ("valid_min", "valid_max")]
    ends = [both[:1], both[1:]] if len(both) == 2 else ends
    found = np.zeros(stored.shape, bool)
    for beyond, end in zip((np.less, np.greater), ends, strict=True):
        if end:
            found |= beyond(*_in_one_unit(stored, end[0], attributes))
    return found


def decoded_out_of_range(
    values: np.ndarray, attributes: Mapping[str, Any], encoding: Mapping[str, Any]
) -> np.ndarray:
    """The same for values that xarray has unpacked, while it left the range in the packed units."""
    if values.dtype.kind not in "fiu" or not any(name.startswith("valid_") for name in attributes):
        return np.zeros(values.shape, bool)
    stored = (values - encoding.get("add_offset", 0)) / encoding.get("scale_factor", 1)
    if (dtype := np.dtype(encoding.get("dtype", values.dtype))).kind != "f":
        stored = np.rint(np.nan_to_num(stored)).astype(np.int64)
    return out_of_range(stored.astype(dtype), {**encoding, **attributes})


def _in_one_unit(stored: np.ndarray, end: Any, attributes: Mapping[str, Any]) -> tuple[Any, Any]:
    if stored.dtype.kind == "f":
        with np.errstate(over="ignore"):
            return stored, stored.dtype.type(end)
    if _is_unsigned(stored, attributes):
        if end.dtype.kind == "i" and end < 0:
            end = int(end) + 256**stored.itemsize
        stored = stored.astype(f"u{stored.itemsize}")
    if isinstance(end, np.floating):  # an end of the unpacked type is in the unpacked units
        [scale], [offset] = (
            _numbers(attributes.get(name))[:1] or [usual]
            for name, usual in (("scale_factor", 1), ("add_offset", 0))
        )
        if scale > 0 and (scale, offset) != (1, 0):
            return stored, np.rint((float(end) - offset) / scale)
    return stored, end


def _is_unsigned(stored: np.ndarray, attributes: Mapping[str, Any]) -> bool:
    return stored.dtype.kind == "i" and str(attributes.get("_Unsigned")).lower() == "true"


def _numbers(attribute: Any) -> list[Any]:
    """Some programs write them as text, as in '-1.e+34f'."""
    if isinstance(attribute, str):
        with suppress(ValueError):
            return [np.float64(attribute.strip().removesuffix("f"))]
    values = np.ravel(attribute)
    return list(values) if values.dtype.kind in "fiu" else []
