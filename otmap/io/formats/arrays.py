"""NumPy's .npy and .npz. Nothing is ever unpickled."""

import io
import math
import shutil
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO

import numpy as np
import pyarrow as pa
from numpy.lib import format as npy

from otmap._runtime.host import quiet
from otmap.errors import DataError, FileError, did_you_mean
from otmap.io.tables.numbers import is_numeric_type, storage_type
from otmap.io.tables.options import ReadOptions
from otmap.io.tables.table import (
    MEASUREMENT,
    Batches,
    Chunk,
    Mapped,
    Table,
    listed,
    no_rows,
    peek,
    reading,
    row_ranges,
    with_values,
)

_MOST_HEADER_BYTES = 1 << 20


class NpyTable(Table):
    """A matrix, a vector, or a structured array with a field a column."""

    kind = "a NumPy file"

    def __init__(self, path: Path, options: ReadOptions) -> None:
        super().__init__(path)
        with self._open() as file:
            self.shape, self.by_column, self.dtype = _read_header(file)
            self.offset = file.tell()
        fields = self.dtype.names
        if self.dtype.hasobject or not (fields or self.dtype.kind in "fiub"):
            raise DataError(
                f"{path} holds {self.dtype.name} values, not real numbers. "
                "Save it again after array.astype(float)."
            )
        if len(self.shape) not in ((1,) if fields else (1, 2)):
            raise DataError(
                f"{path} has shape {self.shape}. Reshape it to (points, columns) and save it again."
            )
        if not math.prod(self.shape):
            raise no_rows(path)
        if self.offset + math.prod(self.shape) * self.dtype.itemsize > self._size():
            raise EOFError(f"too few bytes for shape {self.shape}")
        self.width = math.prod(self.shape[1:])
        self.name_columns(fields, self.width)
        if not fields:
            self.roles = dict.fromkeys(range(self.width), MEASUREMENT)

    @contextmanager
    def _open(self) -> Iterator[IO[bytes]]:
        with self.path.open("rb") as file:
            yield file

    def _size(self) -> int:
        return self.path.stat().st_size

    def _chunks(self) -> Iterator[Chunk]:
        # Plain reads: the pages of a memory map would pile up in the process's memory.
        def read(first: int, count: int) -> np.ndarray:
            file.seek(self.offset + first * self.dtype.itemsize)
            return np.frombuffer(file.read(count * self.dtype.itemsize), self.dtype, count)

        total = self.shape[0]
        with self._open() as file:
            for start, stop in row_ranges(total, len(self.names)):
                rows, count = np.arange(start, stop) + 1, stop - start
                if self.dtype.names:
                    raw = read(start, count)
                    yield Chunk(rows, None, [_column(raw[n]) for n in self.dtype.names], raw)
                elif self.by_column:
                    parts = [read(j * total + start, count) for j in range(self.width)]
                    yield Chunk(rows, np.column_stack(parts))
                else:
                    yield Chunk(
                        rows, read(start * self.width, count * self.width).reshape(count, -1)
                    )

    def rewrite(self, path: Path, columns: list[int], results: Iterator[Mapped]) -> None:
        with path.open("wb") as file:
            self._write(file, columns, results)

    def _write(self, file: IO[bytes], columns: list[int], results: Iterator[Mapped]) -> None:
        sample, results = peek(results)
        fields = self.dtype.names
        if fields:
            types = {name: self.dtype[name] for name in fields}
            for k, j in enumerate(columns):
                types[fields[j]] = storage_type(self.dtype[j], sample[:, [k]])
            dtype = np.dtype(list(types.items()))
        else:
            dtype = storage_type(self.dtype, sample)
        _write_header(file, self.shape, dtype)
        for result in results:
            if fields:
                new = np.empty(len(result.values), dtype)
                mapped = {fields[j]: result.values[:, k] for k, j in enumerate(columns)}
                for name in fields:
                    new[name] = mapped.get(name, result.chunk.raw[name])
            else:
                new = with_values(self, result, columns, dtype)
            file.write(new.tobytes())


class NpzTable(NpyTable):
    """One array of an archive. The others are copied to the output."""

    def __init__(self, path: Path, options: ReadOptions) -> None:
        self.member = _choose_member(path, options.key)
        super().__init__(path, options)
        if options.key is None:
            self.notes.append(f"{path}: read the array {self.member.removesuffix('.npy')!r}.")

    @contextmanager
    def _open(self) -> Iterator[IO[bytes]]:
        with zipfile.ZipFile(self.path) as archive, archive.open(self.member) as file:
            if not getattr(self, "by_column", False):
                yield file
                return
            with TemporaryFile() as copy:  # seeking backwards in an archive starts over
                shutil.copyfileobj(file, copy)
                yield copy

    def _size(self) -> int:
        with zipfile.ZipFile(self.path) as archive:
            return archive.getinfo(self.member).file_size

    def rewrite(self, path: Path, columns: list[int], results: Iterator[Mapped]) -> None:
        with zipfile.ZipFile(self.path) as old, zipfile.ZipFile(path, "w") as new:
            new.comment = old.comment
            for info in old.infolist():
                new.compression = zipfile.ZIP_DEFLATED if info.compress_type else zipfile.ZIP_STORED
                with new.open(info.filename, "w", force_zip64=True) as file:
                    if info.filename == self.member:
                        self._write(file, columns, results)
                    else:
                        file.writelines(self._pieces(old, info))

    def _pieces(self, archive: zipfile.ZipFile, info: zipfile.ZipInfo) -> Iterator[bytes]:
        with reading(self.path, self.kind), archive.open(info) as file:
            yield from iter(lambda: file.read(1 << 20), b"")


def _choose_member(path: Path, key: str | None) -> str:
    with zipfile.ZipFile(path) as archive:
        keys = [name[:-4] for name in archive.namelist() if name.endswith(".npy")]
        if not keys:
            raise FileError(f"{path} is an archive without arrays. Unpack it, or save it as CSV.")
        if key is not None and key not in keys:
            raise FileError(f"{path} has no array {key!r} for --key. {did_you_mean(key, keys)}")
        if key is not None or len(keys) == 1:
            return f"{key or keys[0]}.npy"
        matrices = []
        for name in keys:
            with archive.open(f"{name}.npy") as file:
                shape, _, dtype = _read_header(file)
            if len(shape) == 2 and dtype.kind in "fiu":
                matrices.append(name)
    if len(matrices) != 1:
        raise FileError(f"{path} holds several arrays ({listed(keys)}). Choose one with --key.")
    return f"{matrices[0]}.npy"


def _column(values: np.ndarray) -> pa.Array:
    if values.ndim == 1 and values.dtype.kind in "fiu":
        return pa.array(values.astype(values.dtype.newbyteorder("=")))
    return pa.array([v.decode("latin-1") if isinstance(v, bytes) else str(v) for v in values])


def _read_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    major, _ = npy.read_magic(file)
    if major > 3:
        raise NotImplementedError(f"version {major} of the format")
    # NumPy would allocate whatever length is declared, and has no public reader for UTF-8.
    length = int.from_bytes(file.read(2 if major == 1 else 4), "little")
    text = file.read(min(length, _MOST_HEADER_BYTES))
    if len(text) < length:
        raise EOFError("the header is shorter than it says")
    text = text.decode().encode("ascii", "backslashreplace") if major == 3 else text
    with quiet():  # about headers from Python 2
        header = io.BytesIO(len(text).to_bytes(4, "little") + text)
        return npy.read_array_header_2_0(header, len(text))


def _write_header(file: IO[bytes], shape: tuple[int, ...], dtype: np.dtype) -> None:
    header = {"descr": npy.dtype_to_descr(dtype), "fortran_order": False, "shape": shape}
    text = repr(header).encode()
    if text.isascii() and len(text) < 60_000:
        npy.write_array_header_1_0(file, header)
        return
    text += b" " * (-(len(text) + 13) % 64) + b"\n"
    file.write(npy.magic(3, 0) + len(text).to_bytes(4, "little") + text)


def write_npy(path: Path, names: list[str] | None, batches: Batches) -> None:
    with path.open("wb") as file:
        _write_batches(file, batches)


def write_npz(path: Path, names: list[str] | None, batches: Batches) -> None:
    with TemporaryFile(dir=path.parent) as array, zipfile.ZipFile(path, "w") as archive:
        _write_batches(array, batches)
        array.seek(0)
        with archive.open("points.npy", "w", force_zip64=True) as file:
            shutil.copyfileobj(array, file)


def _write_batches(file: IO[bytes], batches: Batches) -> None:
    rows, width, dtype = 0, 0, np.dtype(np.float64)
    for batch in batches:
        if not all(is_numeric_type(column.type) for column in batch):
            raise DataError("A NumPy file cannot hold text columns. Write a .csv file instead.")
        if not width:
            width = len(batch)
            _write_header(file, (0, width), dtype)
        matrix = np.column_stack([column.to_numpy(zero_copy_only=False) for column in batch])
        file.write(matrix.astype(dtype).tobytes())
        rows += len(matrix)
    file.seek(0)  # NumPy pads the header so that the number of rows can grow in place
    _write_header(file, (rows, width), dtype)
