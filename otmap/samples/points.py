"""Check the arrays, tensors and frames that users pass as points."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import sparse
from torch import Tensor

from otmap.errors import DataError
from otmap.samples.frames import measurement_columns as measurement_columns
from otmap.samples.frames import select_columns as select_columns

_HUGE_BYTES = 2**22


def as_tensor(points: Any, label: str) -> Tensor:
    """Real numbers as a floating-point tensor, sharing memory where it can."""
    if isinstance(points, Tensor):
        if points.is_complex():
            raise DataError(f"The {label} must hold real numbers, not complex ones.")
        return points if points.is_floating_point() else points.float()
    if isinstance(points, pd.DataFrame):
        points = _frame_values(points, label)
    if sparse.issparse(points):
        points = points.toarray()
    try:
        array = np.asarray(points)
        if array.dtype.kind not in "biufO":
            raise TypeError(f"found {array.dtype.name}")
        kind = np.float32 if array.dtype == np.float32 else np.float64
        if np.ma.is_masked(points):
            array = points.astype(kind).filled(np.nan)
        return torch.from_numpy(np.require(array, kind, ["C", "W"]))
    except (TypeError, ValueError) as error:
        raise DataError(
            f"The {label} must be a table of real numbers with one point a row ({error})."
        ) from error


def empty_like(points: Tensor) -> Tensor:
    """NumPy asks the system for huge pages, which are much quicker to fill than torch's."""
    if points.device.type != "cpu" or points.requires_grad or points.nbytes < _HUGE_BYTES:
        return torch.empty_like(points)
    return torch.from_numpy(np.empty(points.nbytes, np.uint8)).view(points.dtype).view(points.shape)


def check_finite(points: Tensor, label: str, columns: Sequence[object] | None = None) -> None:
    # A sum is far cheaper than a mask, and is finite whenever all is well.
    if bool(points.detach().sum().isfinite()) or bool(points.isfinite().all()):
        return
    row, column = (~points.isfinite()).nonzero()[0].tolist()
    what = "NaN" if points[row, column].isnan() else "infinity"
    name = repr(columns[column]) if columns else column + 1
    raise DataError(
        f"The {label} has {what} in row {row + 1}, column {name}. Remove or fill such rows."
    )


def _frame_values(frame: pd.DataFrame, label: str) -> np.ndarray:
    for name, values in frame.items():
        if not pd.api.types.is_numeric_dtype(values):
            wrong = (pd.to_numeric(values, errors="coerce").isna() & values.notna()).to_numpy()
            if wrong.any():
                row = int(wrong.argmax())
                raise DataError(
                    f"The {label} has '{values.iloc[row]}' in row {row + 1}, column {name!r}, "
                    "where a number belongs. Correct it, or ignore the column."
                )
    single = len(frame.columns) > 0 and all(dtype == np.float32 for dtype in frame.dtypes)
    return frame.to_numpy(np.float32 if single else np.float64, na_value=np.nan)
