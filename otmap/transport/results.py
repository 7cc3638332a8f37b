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


def points_like(points: Any, moved: Tensor, labels: list[Any]) -> Any:
    if isinstance(points, Tensor):
        return moved.reshape(points.shape)
    if isinstance(points, pd.DataFrame):
        frame = points.copy()
        frame[labels] = moved.numpy()
        return frame
    array = moved.numpy().reshape(np.shape(points))
    if isinstance(points, pd.Series):
        return pd.Series(array, index=points.index, name=points.name)
    return array
