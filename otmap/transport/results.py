"""Results in the type that the caller's points had."""

from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor


def column_like(points: Any, values: Tensor, name: str) -> Any:
    if isinstance(points, Tensor):
        return values
    if isinstance(points, pd.DataFrame):
        return pd.Series(values.numpy(), index=points.index, name=name)
    return values.numpy()


def frame_with(frame: pd.DataFrame, labels: list[Any], values: np.ndarray) -> pd.DataFrame:
    """A copy with new values in some columns. Those that could hold pd.NA still can."""
    result, bits = frame.copy(), 8 * values.itemsize
    result[labels] = values
    for label, old in frame.dtypes[labels].items():
        if isinstance(old, pd.ArrowDtype):
            result[label] = result[label].astype(f"float{bits}[pyarrow]")
        elif getattr(old, "na_value", None) is pd.NA:
            result[label] = result[label].astype(f"Float{bits}")
    return result


def points_like(points: Any, moved: Tensor, labels: list[Any]) -> Any:
    if isinstance(points, Tensor):
        return moved.reshape(points.shape)
    if isinstance(points, pd.DataFrame):
        return frame_with(points, labels, moved.numpy())
    array = moved.numpy().reshape(np.shape(points))
    if isinstance(points, pd.Series):
        return pd.Series(array, index=points.index, name=points.name)
    return array
