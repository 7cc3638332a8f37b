"""What an adapter for another library's table provides."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from otmap.metadata.column import MEASUREMENT, column_in


class Foreign(ABC):
    #: Whether the rows are the cells of a grid, in which a mask leaves some empty.
    is_grid = False

    def __init__(self, original: Any) -> None:
        self.original = original

    @abstractmethod
    def frame(self, also: Sequence[str] = ()) -> Any:
        """A described pandas frame with one point a row. A grid adds the coordinates in `also`."""

    @abstractmethod
    def with_columns(self, columns: Mapping[Any, np.ndarray], units: Mapping[Any, str]) -> Any:
        """The original, with new values in some of that frame's columns, and maybe new units."""

    def like(self, moved: Any, labels: list[Any], before: Any) -> Any:
        """The original, with those columns of a frame that was made from its frame `before`."""
        old, new = ({k: column_in(f.attrs, k).units for k in labels} for f in (before, moved))
        plain = {k: getattr(moved[k].dtype, "numpy_dtype", moved[k].dtype) for k in labels}
        columns = {label: moved[label].to_numpy(dtype) for label, dtype in plain.items()}
        return self.with_columns(columns, {k: new[k] for k in labels if new[k] != old[k]})

    def unmasked(self, frame: Any, labels: list[Any] | None = None) -> Any:
        """The frame without the cells of a grid that have none of those columns."""
        if not self.is_grid:
            return frame
        labels = labels or [k for k in frame if column_in(frame.attrs, k).role in ("", MEASUREMENT)]
        return frame.dropna(how="all", subset=labels or None)
