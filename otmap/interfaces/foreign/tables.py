"""Polars and the other libraries that Narwhals knows, Arrow, and AnnData."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from otmap._runtime.host import imported
from otmap._runtime.limits import MAX_DENSE_RESULT
from otmap.errors import DataError, did_you_mean, require
from otmap.interfaces.foreign.base import Foreign
from otmap.metadata.arrow import columns_of, updated_schema
from otmap.metadata.channels import variable_roles
from otmap.metadata.column import described


class Narwhals(Foreign):
    def __init__(self, original: Any, table: Any) -> None:
        super().__init__(original)
        self._lazy = hasattr(table, "collect")
        self._table = table.collect() if self._lazy else table

    def frame(self, also: Sequence[str] = ()) -> Any:
        table, narwhals = self._table, imported("narwhals")
        # Neither Arrow nor pandas has integers so long.
        long = [name for name, kind in table.schema.items() if str(kind).endswith("Int128")]
        return table.with_columns(
            *(narwhals.col(k).cast(narwhals.String) for k in long)
        ).to_pandas()

    def with_columns(self, columns: Mapping[Any, np.ndarray], units: Mapping[Any, str]) -> Any:
        narwhals = imported("narwhals")
        backend = narwhals.get_native_namespace(self._table)
        new = (narwhals.new_series(name, v, backend=backend) for name, v in columns.items())
        table = self._table.with_columns(*new)
        return (table.lazy() if self._lazy else table).to_native()


class Arrow(Foreign):
    """Narwhals knows no record batch, and would drop the fields' metadata."""

    def frame(self, also: Sequence[str] = ()) -> Any:
        schema = self.original.schema
        columns = dict(zip(schema.names, columns_of(schema), strict=True))
        return described(self.original.to_pandas(), columns)

    def with_columns(self, columns: Mapping[Any, np.ndarray], units: Mapping[Any, str]) -> Any:
        table, arrow = self.original, imported("pyarrow")
        places = {name: table.schema.get_field_index(str(name)) for name in columns}
        new = {places[name]: arrow.array(values) for name, values in columns.items()}
        types = {j: array.type for j, array in new.items()}
        schema = updated_schema(table.schema, types, {places[k]: u for k, u in units.items()})
        arrays = [new.get(j, old) for j, old in enumerate(table.columns)]
        return type(table).from_arrays(arrays, schema=schema)


class Annotated(Foreign):
    """As in a file: the matrix that `reading` names, or else X, and then the columns of `obs`."""

    def __init__(self, original: Any, reading: Mapping[str, Any]) -> None:
        super().__init__(original)
        self.layer, self.basis = reading.get("layer"), reading.get("obsm")
        self.layer = None if self.layer == "X" else self.layer
        require(self.layer is None or self.basis is None, "Give layer or basis, not both.")
        group, key = self._place(original)
        if key is not None and key not in group:
            raise DataError(f"The AnnData has no '{key}'. {did_you_mean(key, map(str, group))}")
        self._stored = original.X if key is None else group[key]
        require(self._stored is not None, "The AnnData has no X. Give layer or basis.")
        numbered = [f"{self.basis}_{j + 1}" for j in range(self._stored.shape[1])]
        names = getattr(self._stored, "columns", numbered) if self.basis else original.var_names
        self.names = [str(name) for name in names]

    def _place(self, data: Any) -> tuple[Any, str | None]:
        return (data.layers, self.layer) if self.basis is None else (data.obsm, self.basis)

    def matrix(self) -> Any:
        """In memory: an array, a CSR matrix or a frame."""
        found = self._stored.to_memory() if hasattr(self._stored, "to_memory") else self._stored
        if hasattr(found, "tocsr"):
            return found.tocsr()
        # A backed matrix must be read now, since copying the AnnData closes its file.
        return np.asarray(found) if hasattr(found, "read_direct") else found

    def copy(self) -> Any:
        data = self.original
        return data.to_memory(copy=True) if data.isbacked else data.copy()

    def frame(self, also: Sequence[str] = ()) -> Any:
        if hasattr(matrix := self.matrix(), "toarray"):
            if math.prod(matrix.shape) > MAX_DENSE_RESULT:
                raise DataError("The AnnData is too large to be dense. Give its sparse X itself.")
            matrix = matrix.toarray()
        pandas, obs = imported("pandas"), self.original.obs
        if is_table := hasattr(matrix, "columns"):
            values = matrix.set_axis(self.names, axis=1)
        else:
            values = pandas.DataFrame(np.asarray(matrix), obs.index, self.names)
        obs = obs.rename(columns={name: f"obs.{name}" for name in {*self.names} & {*obs}})
        frame = pandas.concat([values, obs[[name for name in obs if name in also]]], axis=1)
        roles = {} if is_table else variable_roles(self.names)
        frame.attrs = {"roles": {self.names[j]: role for j, role in roles.items()}}
        return frame

    def with_columns(self, columns: Mapping[Any, np.ndarray], units: Mapping[Any, str]) -> Any:
        result, frame, old = self.copy(), self.frame(), self.matrix()
        frame[list(columns)] = np.column_stack(list(columns.values()))
        new = frame if hasattr(old, "columns") else frame.to_numpy()
        new = type(old)(new) if hasattr(old, "toarray") else new
        group, key = self._place(result)
        if key is None:
            result.X = new
        else:
            group[key] = new
        return result
