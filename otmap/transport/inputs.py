"""What a caller gives a map, in any container, as checked values of the map's own columns."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from otmap.errors import DataError
from otmap.interfaces.foreign import as_pandas, foreign
from otmap.metadata.column import column_in
from otmap.samples.conditions import Conditions
from otmap.samples.coordinates import Coordinates
from otmap.samples.frames import columns_by_position, select_columns, units_of, with_cycles
from otmap.samples.points import as_tensor, check_finite
from otmap.samples.wide import checked_sparse
from otmap.transport.provenance import Provenance


class InputReader(NamedTuple):
    """The fields are a `TransportMap`'s. A `label` is what an error calls the points."""

    dim: int
    columns: list[str] | None
    conditions: Conditions
    coordinates: Coordinates
    provenance: Provenance
    reading: dict[str, Any]

    def values(
        self, points: Any, label: str = "input", inverse: bool = False
    ) -> tuple[Tensor, list[Any]]:
        """Of shape (n, dim), with the keys of their columns if they come from a table."""
        keys: list[Any] = []
        if isinstance(points := self._as_pandas(points), pd.DataFrame):
            keys = self.column_keys(points, label)
            found, names = units_of(points, keys), self.columns or keys
            self.provenance.units(inverse).check(found, names, f"the {label}")
            points = points[keys]
        elif isinstance(points, pd.Series) and self.dim == 1:
            found = [column_in(points.attrs, points.name).units]
            self.provenance.units(inverse).check(found, [points.name], f"the {label}")
        values = as_tensor(points, label)
        if values.ndim == 1 and self.dim in (1, len(values)):
            values = values.reshape(-1, self.dim)
        if values.ndim < 2 or values.shape[-1] != self.dim:
            raise DataError(
                f"The map takes points of {self.dim} dimensions, one a row, but the {label} has "
                f"shape {tuple(values.shape)}. Give it the columns it was fitted on."
            )
        values = values.reshape(-1, self.dim)
        check_finite(values, label, keys or self.columns)
        self.coordinates.check_domain(values, f"the {label}", keys or self.columns)
        return values, keys

    def with_conditions(
        self, points: Any, condition: Any, inverse: bool
    ) -> tuple[Tensor, list[Any], Tensor | None]:
        """`values`, and the encoded conditions, which a table may hold itself."""
        points, condition = self._as_pandas(points), as_pandas(condition)
        values, keys = self.values(points, inverse=inverse)
        names = self.conditions.names
        if condition is None and names and isinstance(points, pd.DataFrame):
            points = with_cycles(points, names)
            condition = points[select_columns(points, names, "input")]
        return values, keys, self.conditions.encode(condition, len(values))

    def sparse(self, points: Any) -> Any:
        self.values(np.zeros((0, points.shape[-1])))
        return checked_sparse(points, "input", self.columns)

    def unmasked(self, points: Any) -> tuple[Any, Tensor | None]:
        """A grid without its empty cells, and which cells those are not."""
        if (table := foreign(points, self.reading, self.dim)) is None or not table.is_grid:
            return points, None
        frame = table.frame(self.conditions.names)
        part = table.unmasked(frame, self.column_keys(frame))
        return part, torch.tensor(frame.index.isin(part.index))

    def column_keys(self, frame: pd.DataFrame, label: str = "input") -> list[Any]:
        """The frame's columns that the map moves, in the map's order."""
        names = self.conditions.names
        unnamed = [key for key in frame if key not in names] == list(range(self.dim))
        if self.columns is not None and not unnamed:
            return select_columns(frame, self.columns, label)
        return columns_by_position(frame, self.dim, names)

    def _as_pandas(self, points: Any) -> Any:
        table = foreign(points, self.reading, self.dim)
        return points if table is None else table.frame(self.conditions.names)


def remasked(values: Tensor, kept: Tensor | None, fill: Any) -> Tensor:
    """The rows of the cells that `unmasked` kept, among rows of `fill`."""
    if kept is None:
        return values
    return values.new_full((len(kept), *values.shape[1:]), fill).index_put((kept,), values)
