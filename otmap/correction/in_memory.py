"""A table, an array, a sparse matrix or AnnData: its rows to learn on, and its corrected copy."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import sparse

from otmap._runtime.limits import MAX_COLUMNS, MAX_DENSE_RESULT, check_limit
from otmap.correction.batches import BatchStore, Rows, rows_to_learn_on
from otmap.correction.sheet import is_control, no_batch
from otmap.errors import DataError, require
from otmap.interfaces.foreign import as_pandas
from otmap.interfaces.foreign.tables import Annotated
from otmap.io.columns.lookup import Names, resolve
from otmap.io.columns.roles import without_batch_effect
from otmap.io.formats.frame import FrameTable
from otmap.metadata.channels import variable_roles
from otmap.metadata.column import MEASUREMENT
from otmap.samples.frames import choose_columns, columns_by_position, is_named, select_columns
from otmap.samples.labels import batch_spellings, spellings
from otmap.samples.points import as_tensor, check_finite
from otmap.samples.wide import checked_sparse
from otmap.transport.batch_map import BatchMap
from otmap.transport.sparse_rows import stacked

ADDED_KEY = "otmap"
_CHUNK_VALUES = 4_000_000
_TOO_WIDE = "Keep the highly variable genes, or use an embedding, as in basis='X_pca'."


@dataclass(frozen=True)
class Roles:
    """What is known of each row. The batch keys and the covariates have a column each."""

    batch: Any
    labels: Any
    control: Any
    covariates: pd.DataFrame
    #: The columns of the user's table that hold the batch keys, and all that have a role.
    keys: list[str]
    taken: list[Any]


def find_roles(
    about: pd.DataFrame | None,
    batch: Any,
    labels: Any,
    control: Any,
    covariates: Any,
    earlier: list[str],
) -> Roles:
    """Each is given as the names of columns of `about`, or as values for each row.

    `earlier` names the covariates of a map that is being extended.
    """
    taken: list[Any] = []

    def columns(names: Sequence[str], role: str) -> pd.DataFrame:
        if about is None:
            raise DataError(
                f"An array has no column '{names[0]}'. Give {role} a value for each row."
            )
        taken.extend(found := select_columns(about, names, "data"))
        return about[found]

    def one(given: Any, role: str) -> Any:
        return columns([given], role).iloc[:, 0] if isinstance(given, str) else given

    keys, kept = _names(batch, about), _names(covariates, about)
    if kept or (earlier and covariates is None and about is not None):
        covariates = columns(kept or earlier, "covariates")
    elif not isinstance(covariates := as_pandas(covariates), pd.DataFrame):
        covariates = _as_table(covariates)
    if sorted(map(str, covariates)) == sorted(earlier):
        covariates = covariates.rename(columns=str)[earlier]
    batch = columns(keys, "batch") if keys else batch
    return Roles(batch, one(labels, "labels"), one(control, "control"), covariates, keys, taken)


def _names(given: Any, about: pd.DataFrame | None) -> list[str]:
    """A list of text names columns, unless it is as long as the table."""
    if isinstance(given, str):
        return [given]
    is_text = isinstance(given, list | tuple) and all(isinstance(each, str) for each in given)
    return list(given) if is_text and about is not None and len(given) != len(about) else []


def _as_table(values: Any) -> pd.DataFrame:
    values = values.detach().cpu().numpy() if isinstance(values, torch.Tensor) else values
    try:
        table = pd.DataFrame(values)
    except (TypeError, ValueError):
        raise DataError(
            "Give covariates as names of columns, or with a row for each cell."
        ) from None
    return table.rename(columns=lambda c: c if isinstance(c, str) else f"covariate {c + 1}")


class Measurements:
    """The values to correct. A sparse matrix is made dense only a few rows at a time."""

    def __init__(self, values: Any, names: Sequence[str] | None) -> None:
        is_sparse = sparse.issparse(values)
        self.values: Any = values if is_sparse else as_tensor(values, "data").detach().cpu().numpy()
        shape, self.names = self.values.shape, names
        require(len(shape) == 2, f"The data has shape {shape}. Give one point a row.")
        if names is not None and len(names) != shape[1]:
            raise DataError(f"The data has {shape[1]} columns, but {len(names)} are named.")
        check_limit("Dimensions", shape[1], MAX_COLUMNS, _TOO_WIDE)
        if is_sparse:
            self.values = checked_sparse(values, "data", names)
        else:
            check_finite(torch.from_numpy(self.values), "data", names)

    def __getitem__(self, rows: np.ndarray) -> np.ndarray:
        return as_tensor(self.values[rows], "data").numpy()

    def batches(self, roles: Roles, seed: int) -> tuple[BatchStore, dict[str, np.ndarray]]:
        """The cells to learn on, and all the rows of each batch."""
        count, dim = self.values.shape
        codes, spelled = batch_spellings(roles.batch, count, "data")
        names, places = np.unique(spelled, return_inverse=True)
        codes = places[codes]
        if (codes == 0).any():
            value = np.asarray(roles.batch, object).reshape(count, -1)[row := codes.argmin()]
            raise DataError(f"In row {row + 1}, {no_batch(' / '.join(map(str, value)))}")
        wanted = np.ones(count, bool)
        if roles.control is not None:
            marks, words = spellings(roles.control, count, "data", "marks of a control")
            wanted = np.array([is_control(word, "control") for word in words])[marks]
        about = [spellings(roles.labels, count, "data")]
        about += [
            spellings(each, count, "data", "covariates") for _, each in roles.covariates.items()
        ]
        store, members = BatchStore([*map(str, roles.covariates)], roles.control is not None), {}
        store.sources.append("row")
        for code, name in enumerate(names[1:].tolist(), 1):
            members[name] = np.flatnonzero(codes == code)
            rows = members[name][wanted[members[name]]]
            require(len(rows) > 0, f"The batch '{name}' has no control. Each batch needs one.")
            some = np.random.default_rng(seed).permutation(rows)[: rows_to_learn_on(dim)]
            text = np.column_stack([np.array(words)[own[some]] for own, words in about])
            origins = np.column_stack([0 * some, some + 1])
            store.add(name, Rows(self.values[some], text[:, 0], text[:, 1:], origins), len(rows))
        return store, members

    @property
    def stays_sparse(self) -> bool:
        return sparse.issparse(self.values) and math.prod(self.values.shape) > MAX_DENSE_RESULT

    def corrected(self, maps: BatchMap, members: dict[str, np.ndarray]) -> Any:
        """An array, or a CSR matrix if that would be too large."""
        count, dim = self.values.shape
        parts = [
            (name, part)
            for name, rows in members.items()
            for part in np.array_split(rows, 1 + len(rows) * dim // _CHUNK_VALUES)
        ]
        if self.stays_sparse:
            moved = stacked((maps(self[part], name) for name, part in parts), count)
            return moved[np.argsort(np.concatenate([part for _, part in parts]))]
        result = np.empty((count, dim), np.float32 if self.values.dtype == np.float32 else float)
        for name, part in parts:
            result[part] = maps(self[part], name)
        return result


def chosen_columns(table: pd.DataFrame, columns: Any, ignore: Any) -> list[str]:
    columns, ignore = ([each] if isinstance(each, str) else each for each in (columns, ignore))
    return choose_columns({"data": table}, columns, ignore, to_correct=True)[0]


class AnnotatedMatrix:
    """One matrix of an AnnData object: `X`, a layer, or an embedding."""

    def __init__(self, annotated: Annotated) -> None:
        check_limit("Columns", len(annotated.names), 2 * MAX_COLUMNS, _TOO_WIDE)
        self._matrix, self._names, self._basis = (
            annotated.matrix(),
            annotated.names,
            annotated.basis,
        )
        self._frame = self._matrix if isinstance(self._matrix, pd.DataFrame) else None

    def measurements(self, columns: Any, ignore: Sequence[str]) -> Measurements:
        header = pd.DataFrame(np.zeros((1, len(self._names))), columns=self._names)
        if columns is None and self._frame is not None:
            columns = chosen_columns(self._frame.rename(columns=str), None, ignore)
        elif columns is None:
            table = FrameTable(header, "the data")
            table.roles = variable_roles(self._names)
            roles = table.roles | without_batch_effect(table, range(len(self._names)))
            ignored = {*resolve(ignore, [Names(table)], "ignore")[0]}
            taken = (j for j, role in roles.items() if role == MEASUREMENT and j not in ignored)
            columns = [self._names[j] for j in taken]
            require(bool(columns), "No variable of the AnnData is left to correct.")
        elif list(columns) != self._names:
            columns = chosen_columns(header, columns, ignore)
        self._places = header.columns.get_indexer_for(select_columns(header, columns, "data"))
        self._is_whole = self._places.tolist() == list(range(len(self._names)))
        if self._frame is not None:
            return Measurements(self._frame.iloc[:, self._places], columns)
        return Measurements(
            self._matrix if self._is_whole else self._matrix[:, self._places], columns
        )

    def write(self, data: Any, moved: Any, key: str | None) -> None:
        whole: Any = moved
        if self._frame is not None:
            whole = self._frame.copy()
            whole[self._frame.columns[self._places]] = moved
        elif sparse.issparse(moved) and not self._is_whole:
            others = np.setdiff1d(np.arange(len(self._names)), self._places)
            whole = sparse.hstack([moved, self._matrix[:, others]], "csr", moved.dtype)
            whole = whole[:, np.argsort(np.concatenate([self._places, others]))]
        elif not self._is_whole:
            matrix = self._matrix
            whole = np.array(matrix.toarray() if sparse.issparse(matrix) else matrix, moved.dtype)
            whole[:, self._places] = moved
        if self._basis is None:
            data.layers[key or ADDED_KEY] = whole
        else:
            data.obsm[key or f"{self._basis}_{ADDED_KEY}"] = whole


def table_measurements(
    table: Any, roles: Roles, known: BatchMap | None, columns: Any, ignore: Any
) -> tuple[Measurements, list[Any]]:
    """The values of a table or an array, and a table's own labels of their columns."""
    names = columns if known is None else known.columns
    if not is_named(table):
        return Measurements(table, names), list(getattr(table, "columns", []))
    if known is None:
        names = chosen_columns(table.drop(columns=roles.taken), columns, ignore)
    elif names is None:
        places = columns_by_position(table, known.dim, [*map(str, roles.taken)])
        return Measurements(table[places], None), places
    places = select_columns(table, names, "data")
    return Measurements(table[places], names), places
