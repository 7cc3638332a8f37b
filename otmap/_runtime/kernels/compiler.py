"""How kernels are compiled and cached."""

import hashlib
import os
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib import import_module
from operator import attrgetter
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any

from numba import config, njit

from otmap._runtime.cache import cache_folder

_SETTING = threading.Lock()


#: What the kernels use of `numba.core`, which numba does not promise to keep.
_PRIVATE_PARTS = {
    "cgutils": ["alloca_once_value", "for_range", "get_or_insert_function", "unpack_tuple"],
    "base": ["BaseContext.make_array", "BaseContext.populate_array"],
    "cpu": [f"CPUTargetOptions.{name}" for name in ("_nrt", "no_cfunc_wrapper")],
}


@cache
def can_compile() -> bool:
    """Whether compiled kernels can run. If not, their callers take a plain, slower way.

    Examples:
        >>> from otmap.toolkit import can_compile
        >>> method = "kernel" if can_compile() else "numpy"
    """
    try:
        for module, names in _PRIVATE_PARTS.items():
            attrgetter(*names)(import_module(f"numba.core.{module}"))
    except (ImportError, AttributeError):
        return False
    return not config.DISABLE_JIT  # type: ignore[attr-defined]


def kernel(function: Callable[..., Any], **more: Any) -> Any:
    """Compile and cache a `function` that allocates nothing. `more` are options of `numba.njit`.

    Examples:
        >>> from otmap.toolkit import kernel
        >>> square = kernel(lambda x: x * x)  # compiled at its first call
    """
    options = {"nogil": True, "error_model": "numpy"} | more
    if not can_compile():
        return njit(**options)(function)
    # Without numba's runtime, passing arrays between kernels counts no references.
    options = {"_nrt": False, "no_cfunc_wrapper": True} | options
    if (folder := _kernel_folder(Path(function.__code__.co_filename))) is not None:
        # numba reads its setting once, here. Left to itself it would write beside this file.
        with _SETTING, suppress(RuntimeError, AttributeError):
            before, config.CACHE_DIR = config.CACHE_DIR, folder  # type: ignore[attr-defined]
            try:
                cached = njit(cache=True, **options)(function)
            finally:
                config.CACHE_DIR = before  # type: ignore[attr-defined]
            cached._cache = _OptionalCache(cached._cache)
            return cached
    return njit(**options)(function)


class _OptionalCache:
    """numba's cache of one kernel, for which a full disk or a damaged file is only a miss."""

    def __init__(self, inner: Any) -> None:
        self._inner = inner

    def __getattr__(self, name: str) -> Any:
        return getattr(self._inner, name)

    def load_overload(self, *key: Any) -> Any:
        try:
            return self._inner.load_overload(*key)
        except Exception:  # unpickling a damaged file can raise anything
            self._start_afresh()
            return None

    def save_overload(self, *entry: Any) -> None:
        try:
            self._inner.save_overload(*entry)
        except Exception:
            self._start_afresh()  # or the index would name a file that holds other code

    def _start_afresh(self) -> None:
        with suppress(OSError):
            self._inner.flush()


def loose_kernel(function: Callable[..., Any], **more: Any) -> Any:
    """`kernel(function, **more)`, with sums that may be reordered so that they vectorise.

    Examples:
        >>> from otmap.toolkit import loose_kernel
        >>> total = loose_kernel(lambda x: x.sum())
    """
    return kernel(function, fastmath={"reassoc", "contract", "nsz"}, **more)


def inner_kernel(function: Callable[..., Any]) -> Any:
    """`loose_kernel(function)` that only kernels may call, which spares a wrapper for Python.

    Examples:
        >>> from otmap.toolkit import inner_kernel
        >>> square = inner_kernel(lambda x: x * x)
    """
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
