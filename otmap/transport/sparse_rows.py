"""A sparse matrix through a function of dense rows, a piece at a time."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from otmap._runtime.limits import MAX_DENSE_RESULT
from otmap.samples.wide import pieces


def by_pieces(function: Callable[[np.ndarray, Any], Any], matrix: Any, per_row: Any = None) -> Any:
    """`per_row` is a condition or a batch: one for all the rows, or one for each."""
    count = matrix.shape[0]
    parts = (
        function(matrix[rows].toarray(), _some(per_row, rows, count))
        for rows in [*pieces(*matrix.shape)] or [slice(0)]
    )
    return stacked(parts, count)


def stacked(parts: Iterable[np.ndarray], count: int) -> Any:
    """An array of `count` rows; or a CSR matrix, if that array would be too large."""
    whole, kept, start = None, [], 0
    for part in parts:
        if part.ndim == 2 and count * part.shape[1] > MAX_DENSE_RESULT:
            kept.append(sparse.csr_matrix(part))
            continue
        whole = np.empty((count, *part.shape[1:]), part.dtype) if whole is None else whole
        whole[start : (start := start + len(part))] = part
    return sparse.vstack(kept, "csr") if kept else whole


def _some(given: Any, rows: slice, count: int) -> Any:
    if isinstance(given, dict):
        return {name: _some(values, rows, count) for name, values in given.items()}
    if not np.ndim(given) or len(given) != count:
        return given
    return given.iloc[rows] if isinstance(given, pd.DataFrame | pd.Series) else given[rows]
