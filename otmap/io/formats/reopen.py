"""Open a finished output with its format's own library, before it takes its place."""

import zipfile
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import closing, suppress
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq

from otmap._runtime.host import quiet
from otmap.errors import MissingExtraError
from otmap.io.formats.detect import format_of, open_table
from otmap.io.formats.zarr_store import open_store
from otmap.io.tables.options import ReadOptions
from otmap.io.tables.table import extra, is_unsupported
from otmap.io.text.encoding import TextFile

_PIECE_BYTES = 4 << 20


def reopen(path: Path) -> None:
    """Raises whatever the library raises. Large files are read a piece at a time."""
    with quiet():  # about old layouts and unknown styles
        _OPENERS[format_of(path)](path)


def _exhaust(pieces: Iterable[object]) -> None:
    deque(pieces, maxlen=0)


def _npz(path: Path) -> None:
    with zipfile.ZipFile(path) as archive:
        if damaged := archive.testzip():
            raise ValueError(f"{damaged} fails its checksum")


def _parquet(path: Path) -> None:
    with pq.ParquetFile(path, buffer_size=1 << 16, pre_buffer=False) as file:
        _exhaust(file.iter_batches(use_threads=False))


def _workbook(path: Path) -> None:
    load = extra("openpyxl", "excel", path).load_workbook
    with path.open("rb") as file, closing(load(file, read_only=True)) as book:
        for sheet in book.worksheets:
            _exhaust(sheet.iter_rows(values_only=True))


def _anndata(path: Path) -> None:
    """Backed mode leaves X on disk but loads the layers, so a file with any is read in parts."""
    anndata, h5py = (extra(module, "anndata", path) for module in ("anndata", "h5py"))
    with h5py.File(path, "r") as file:
        if not file.get("layers") and _is_supported(
            lambda: anndata.read_h5ad(path, backed="r").file.close()
        ):
            return
        for name, element in file.items():
            if name not in ("X", "layers", "raw"):
                parts = element.values() if name == "obsm" else [element]
                for part in parts:
                    _is_supported(partial(anndata.io.read_elem, part))
        rows = len(anndata.io.read_elem(file["obs"]))
        for matrix in filter(None, (file.get("X"), *file.get("layers", {}).values())):
            if matrix.attrs.get("encoding-type") in ("csr_matrix", "csc_matrix"):
                matrix = anndata.io.sparse_dataset(matrix)
            if getattr(matrix, "shape", [rows])[0] != rows:
                raise ValueError("a matrix does not have a row for each cell")


def _zarr(path: Path) -> None:
    store, io = open_store(path), extra("anndata.io", "anndata", path)
    rows = len(io.read_elem(store["obs"]))
    groups = [store[name] for name in ("layers", "obsm") if name in store]
    matrices = [store["X"]] if "X" in store else []
    for matrix in [*matrices, *(group[name] for group in groups for name in group)]:
        if matrix.attrs.get("shape", getattr(matrix, "shape", [rows]))[0] != rows:
            raise ValueError("a matrix does not have a row for each cell")


def _is_supported(read: Callable[[], object]) -> bool:
    """An element that needs another library, or a later anndata, was only copied."""
    try:
        read()
    except Exception as error:
        if not is_unsupported(error):
            raise
        return False
    return True


def _fcs(path: Path) -> None:
    """FlowIO reads only the keywords, since it would load the events whole."""
    _exhaust(open_table(path, ReadOptions(compensate=False)).chunks())
    with suppress(MissingExtraError), path.open("rb") as file:
        flowio = extra("flowio", "fcs", path)
        try:
            flowio.FlowData(file, only_text=True, nextdata_offset=0)
        except (KeyError, ValueError) as error:
            raise ValueError(f"FlowIO cannot make out the input's keywords, at {error}") from error


_OPENERS: dict[str, Callable[[Path], object]] = {
    "text": lambda path: _exhaust(TextFile(path, None).pieces(_PIECE_BYTES)),
    ".npy": lambda path: np.load(path, mmap_mode="r"),
    ".npz": _npz,
    ".parquet": _parquet,
    ".xlsx": _workbook,
    ".h5ad": _anndata,
    ".zarr": _zarr,
    ".fcs": _fcs,
    ".nc": lambda path: _exhaust(open_table(path).chunks()),
}
