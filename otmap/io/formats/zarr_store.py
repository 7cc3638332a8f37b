"""AnnData in a Zarr store. Only the container differs from an .h5ad file."""

import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from otmap._runtime.host import quiet
from otmap.io.formats.h5ad import AnnDataTable
from otmap.io.tables.table import extra


def open_store(path: Path, mode: str = "r") -> Any:
    """Consolidated metadata is passed over, since it may be older than the arrays."""
    zarr = extra("zarr", "anndata", path)
    options = {} if zarr.__version__.startswith("2.") else {"use_consolidated": False}
    return zarr.open_group(str(path), mode=mode, **options)


class ZarrTable(AnnDataTable):
    container = "a Zarr store"

    @contextmanager
    def _opened(self, path: Path) -> Iterator[Any]:
        yield open_store(path)

    @contextmanager
    def _writable_copy(self, path: Path) -> Iterator[tuple[Any, Callable[[], None]]]:
        shutil.copytree(self.source, path, copy_function=shutil.copyfile, dirs_exist_ok=True)
        for folder in path.glob("**/"):  # those of a read-only input would be read-only too
            folder.chmod(folder.stat().st_mode | 0o700)
        root = path / "zarr.json"
        is_consolidated = (path / ".zmetadata").exists() or (
            root.exists() and b'"inline"' in root.read_bytes()
        )
        yield open_store(path, "r+"), lambda: None
        if is_consolidated:
            with quiet():
                extra("zarr", "anndata", path).consolidate_metadata(str(path))

    def _can_overwrite(self, matrix: Any, dtype: np.dtype) -> bool:
        return False

    def _compression(self, old: Any) -> dict[str, Any]:
        name = "compressors" if hasattr(old, "compressors") else "compressor"
        return {name: getattr(old, name)}

    def _create_dense(self, old: Any, file: Any, dtype: np.dtype) -> None:
        create = getattr(file, "create_array", None) or file.create_dataset
        options = {"chunks": old.chunks, **self._compression(old)}
        create(self.output_key, shape=old.shape, dtype=dtype, **options)

    def _copy_frame(self, file: Any) -> None:
        self.io.write_elem(file, self.output_key, self.io.read_elem(file[self.key]))
