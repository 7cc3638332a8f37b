"""How kernels are compiled and cached."""

import hashlib
import os
import threading
from collections.abc import Callable
from functools import cache
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any

from numba import config, njit

from otmap.cache import cache_folder

_SETTING = threading.Lock()


def kernel(function: Callable[..., Any], **more: Any) -> Any:
    """Compile a function that allocates nothing, and cache it if there is a place to."""
    # Without numba's runtime, passing arrays between kernels counts no references.
    options = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
    options |= more
    if (folder := _kernel_folder(Path(function.__code__.co_filename))) is None:
        return njit(**options)(function)
    # numba reads its setting once, here. Left to itself it would write beside this file.
    with _SETTING:
        before, config.CACHE_DIR = config.CACHE_DIR, folder  # type: ignore[attr-defined]
        try:
            return njit(cache=True, **options)(function)
        except RuntimeError:
            return njit(**options)(function)
        finally:
            config.CACHE_DIR = before  # type: ignore[attr-defined]


def loose_kernel(function: Callable[..., Any], **more: Any) -> Any:
    """A kernel whose sums may be reordered, so that they vectorise."""
    return kernel(function, fastmath={"reassoc", "contract", "nsz"}, **more)


def inner_kernel(function: Callable[..., Any]) -> Any:
    """A loose kernel that only kernels may call, which spares compiling a wrapper for Python."""
    return loose_kernel(function, no_cpython_wrapper=True)


def _kernel_folder(source: Path) -> str | None:
    """Kernels may call those of their top package's own subpackage, and these here."""
    folder = source.parent
    while (folder.parent.parent / "__init__.py").exists():
        folder = folder.parent
    return _folder_for(folder) if (folder / "__init__.py").exists() else None


@cache
def _folder_for(package: Path) -> str | None:
    """One for each state of the sources: numba itself only watches a kernel's own file."""
    digest = hashlib.sha256(str(package).encode(errors="replace"))
    for source in sorted({*Path(__file__).parent.glob("*.py"), *package.rglob("*.py")}):
        digest.update(source.read_bytes())
    root = Path(os.environ.get("NUMBA_CACHE_DIR") or cache_folder())
    folder = root / "kernels" / digest.hexdigest()[:16]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        TemporaryFile(dir=folder).close()
    except OSError:
        return None
    return str(folder)
