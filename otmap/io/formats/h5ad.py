"""AnnData's .h5ad: X, a layer or an embedding, with the cells' annotations as further columns."""

import io
import shutil
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from otmap._runtime.host import quiet
from otmap.errors import FileError, did_you_mean
from otmap.io.tables.numbers import storage_type
from otmap.io.tables.options import ReadOptions
from otmap.io.tables.table import (
    Chunk,
    Mapped,
    Table,
    extra,
    listed,
    peek,
    row_ranges,
    with_values,
)
from otmap.metadata.channels import instrument_of, variable_roles


class _GuardedFile(io.FileIO):
    """HDF5 crashes after a failed write, so the failure is kept from it and raised later."""

    failure: BaseException | None = None

    def write(self, data: Any) -> int:
        rest = view = memoryview(data).cast("B")
        try:
            while rest and not self.failure:
                rest = rest[super().write(rest) :]
        except (OSError, KeyboardInterrupt) as error:
            self.failure = error
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return size or 0

    def check(self) -> None:
        if self.failure:
            raise self.failure

    def __exit__(self, *details: Any) -> None:
        self.close()
        self.check()


class AnnDataTable(Table):
    kind = "AnnData"
    container = "HDF5"

    def __init__(self, path: Path, options: ReadOptions) -> None:
        super().__init__(path)
        self.io = extra("anndata.io", "anndata", path)
        self.h5py = extra("h5py", "anndata", path)
        with self._opened(path) as file:
            if "obs" not in file or "var" not in file:
                raise FileError(
                    f"{path} is {self.container} but not AnnData. Save it with anndata."
                )
            is_old = isinstance(file["obs"], self.h5py.Dataset)
        self.source = self._converted() if is_old else path
        with self._opened(self.source) as file, quiet():
            self.key = self._find(file, options)
            attributes = file[self.key].attrs
            self.encoding = attributes.get("encoding-type", "array")
            if "h5sparse_format" in attributes:
                self.encoding = f"{attributes['h5sparse_format']}_matrix"
            obs = self.io.read_elem(file["obs"])
            matrix = self._matrix(file)
            (self.length, self.width), self.dtype = matrix.shape, matrix.dtype
            if self.encoding == "dataframe":
                names = self.labels = list(self._numbers(file[self.key]))
            elif options.obsm:
                names = [f"{options.obsm}_{j + 1}" for j in range(self.width)]
            else:
                names = list(self.io.read_elem(file["var"]).index)
        if (len(obs), len(names)) != (self.length, self.width) or self.dtype.kind not in "fiub":
            raise ValueError(f"{self.key} is not a matrix of numbers with a row a cell")
        annotations = {"obs_names": obs.index.to_series(), **dict(obs.items())}
        self.annotations = [_column(values) for values in annotations.values()]
        taken = set(names)
        names += [f"obs.{name}" if name in taken else name for name in annotations]
        self.name_columns([str(name) for name in names], len(names))
        variables = self.names[: self.width]
        self.roles = dict.fromkeys(range(self.width, len(names)), "obs")
        self.roles |= {} if self.encoding == "dataframe" else variable_roles(variables)
        self.instrument = instrument_of(variables)
        self.output_key = self.key
        if options.key_added is not None:
            self.output_key = f"{'obsm' if options.obsm else 'layers'}/{options.key_added}"
        self.notes.append(f"{path}: read {self.key}.")

    def _opened(self, path: Path) -> Any:
        return self.h5py.File(path, "r")

    @contextmanager
    def _writable_copy(self, path: Path) -> Iterator[tuple[Any, Callable[[], None]]]:
        """The copy, and a function that raises what went wrong in writing to it so far."""
        # A copy of the bytes keeps the references and links between elements, which HDF5's own
        # copy of each element would break.
        shutil.copyfile(self.source, path)
        with _GuardedFile(path, "r+") as raw, self.h5py.File(raw, "r+") as new:
            yield new, raw.check

    def _converted(self) -> Path:
        """Before 0.7 the tables were records, which only anndata's whole reader knows."""
        anndata, self._folder = extra("anndata", "anndata", self.path), TemporaryDirectory()
        weakref.finalize(self, self._folder.cleanup)
        copy = Path(self._folder.name, "converted.h5ad")
        with quiet(), anndata.settings.override(allow_write_nullable_strings=True):
            anndata.read_h5ad(self.path).write_h5ad(copy)
        self.notes.append(
            f"{self.path} is from anndata 0.6 or before. An output has today's layout."
        )
        return copy

    def _numbers(self, element: Any) -> pd.DataFrame:
        with quiet():
            return self.io.read_elem(element).select_dtypes("number")

    def _find(self, file: Any, options: ReadOptions) -> str:
        group, name = ("obsm", options.obsm) if options.obsm else ("layers", options.layer)
        if name is None or (group, name) == ("layers", "X"):
            if "X" not in file:
                flags = {"layers": "--layer", "obsm": "--obsm"}
                others = [f"{flag} {key}" for at, flag in flags.items() for key in file.get(at, ())]
                cure = (
                    f"Give one of {listed(others)}" if others else "It has no layers or obsm either"
                )
                raise FileError(f"{self.path} has no X. {cure}.")
            return "X"
        choices = list(file.get(group, ()))
        if name not in choices:
            raise FileError(
                f"{self.path} has no {name!r} in {group}. {did_you_mean(name, choices)}"
            )
        return f"{group}/{name}"

    def _matrix(self, file: Any) -> Any:
        element = file[self.key]
        if self.encoding == "dataframe":
            return self._numbers(element).to_numpy(np.float64, na_value=np.nan)
        return element if self.encoding == "array" else self.io.sparse_dataset(element)

    def _chunks(self) -> Iterator[Chunk]:
        with self._opened(self.source) as file:
            matrix = self._matrix(file)
            if self.encoding == "csc_matrix":  # rows cannot be read from it piece by piece
                matrix = _checked(matrix.to_memory()).tocsr()
            for start, stop in row_ranges(self.length, self.width):
                part = matrix[start:stop]
                dense = part if isinstance(part, np.ndarray) else _checked(part).toarray()
                others = [cells[start:stop] for cells in self.annotations]
                yield Chunk(np.arange(start, stop) + 1, dense, others)

    def rewrite(self, path: Path, columns: list[int], results: Iterator[Mapped]) -> None:
        if max(columns) >= self.width:
            raise FileError(
                f"{self.label(max(columns))} of {self.path} is in obs, which is never changed. "
                "Write a .csv or .parquet file instead."
            )
        sample, results = peek(results)
        dtype = storage_type(self.dtype, sample)

        def parts() -> Iterator[np.ndarray]:
            for result in results:
                yield with_values(self, result, columns, dtype)
                check()

        with self._writable_copy(path) as (new, check), self._opened(self.source) as old:
            group = self.output_key.rpartition("/")[0]
            if group and group not in new:
                self.io.write_elem(new, group, {})
            same_frame = self.encoding == "dataframe" and self.output_key == self.key
            if self.output_key in new and not (
                same_frame or self._can_overwrite(old[self.key], dtype)
            ):
                del new[self.output_key]
            if self.encoding == "dataframe":
                self._write_frame(old[self.key], new, columns, np.concatenate(list(parts())))
            elif self.encoding == "array":
                self._write_dense(old[self.key], new, dtype, parts())
            else:
                self._write_sparse(new, self._compression(old[self.key]["data"]), parts())

    def _write_frame(self, old: Any, file: Any, columns: list[int], values: np.ndarray) -> None:
        """Only the mapped columns are written, so the index and the others keep their types."""
        if self.output_key not in file:
            self._copy_frame(file)
        for j in columns:
            name = self.labels[j]
            dtype = storage_type(getattr(old[name], "dtype", values.dtype), values[:, [j]])
            del file[self.output_key][name]
            self.io.write_elem(file[self.output_key], name, values[:, j].astype(dtype))

    def _copy_frame(self, file: Any) -> None:
        file.copy(self.key, self.output_key)

    def _compression(self, old: Any) -> dict[str, Any]:
        return {"compression": old.compression}

    def _create_dense(self, old: Any, file: Any, dtype: np.dtype) -> None:
        file.create_dataset(self.output_key, old.shape, dtype, **self._compression(old))

    def _can_overwrite(self, matrix: Any, dtype: np.dtype) -> bool:
        """Whether new values fit a dense matrix that lies in this file, under this name alone."""
        return (
            self.encoding == "array"
            and self.output_key == self.key
            and matrix.dtype == dtype
            and isinstance(matrix.file.get(self.key, getlink=True), self.h5py.HardLink)
            and Path(matrix.file.filename) == self.source
            and not (matrix.is_virtual or matrix.external or matrix.scaleoffset)
            and self.h5py.h5o.get_info(matrix.id).rc == 1
        )

    def _write_dense(
        self, old: Any, file: Any, dtype: np.dtype, parts: Iterator[np.ndarray]
    ) -> None:
        if self.output_key not in file:
            self._create_dense(old, file, dtype)
            file[self.output_key].attrs.update(dict(old.attrs))
        matrix, start = file[self.output_key], 0
        for part in parts:
            matrix[start : start + len(part)] = part
            start += len(part)

    def _write_sparse(
        self, file: Any, compression: dict[str, Any], parts: Iterator[np.ndarray]
    ) -> None:
        from scipy.sparse import csr_matrix, vstack

        settings = compression | {"indptr_dtype": np.int64}
        if self.encoding == "csc_matrix":
            whole = vstack(list(map(csr_matrix, parts)), "csc")
            self.io.write_elem(file, self.output_key, whole, dataset_kwargs=settings)
            return
        self.io.write_elem(file, self.output_key, csr_matrix(next(parts)), dataset_kwargs=settings)
        for part in parts:
            self.io.sparse_dataset(file[self.output_key]).append(csr_matrix(part))


def _checked(matrix: Any) -> Any:
    matrix.check_format(full_check=True)  # SciPy would follow a damaged index out of its arrays
    return matrix


def _column(values: pd.Series) -> pa.Array:
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "fiu":
        return pa.array(values.to_numpy())
    return pa.array(values.astype(str).to_numpy(object), pa.string(), mask=values.isna().to_numpy())
