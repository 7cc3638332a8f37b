"""Tell a classic NetCDF file that was cut short."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np


def check_whole(path: Path, stored: Any) -> None:
    """In a classic file that was cut short, the library reads zeros in place of the rest."""
    with path.open("rb") as file:
        if file.read(3) != b"CDF":
            return

    def padded(value: Any) -> int:
        return -(-(len(value) if isinstance(value, str) else np.asarray(value).nbytes) // 4) * 4

    def header(attributes: Mapping[str, Any]) -> int:
        return sum(12 + padded(name) + padded(value) for name, value in attributes.items())

    least = 32 + header(stored.attrs) + sum(8 + padded(dim) for dim in stored.dims)
    for name, variable in stored.variables.items():
        least += 28 + padded(name) + 4 * variable.ndim + header(variable.attrs) + variable.nbytes
    if least > path.stat().st_size:
        raise EOFError(f"its variables need {least:,} bytes")
