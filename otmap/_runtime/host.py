"""Import libraries and silence them without a trace in the caller's process, from any thread."""

import random
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from importlib import import_module
from types import ModuleType
from typing import Any, cast

_DIVERTING = threading.RLock()


class _OneThread:
    """Stands for a filter's pattern, and matches only in the thread that made it."""

    def __init__(self) -> None:
        self.thread: int | None = threading.get_ident()

    def match(self, text: str) -> bool:
        return self.thread == threading.get_ident()


@contextmanager
def quiet(category: type[Warning] = Warning) -> Iterator[None]:
    """Ignore this thread's warnings. `catch_warnings` would swap every thread's filters."""
    pattern = _OneThread()
    entry: Any = ("ignore", pattern, category, None, 0)
    filters: Any = warnings.filters
    filters.insert(0, entry)
    try:
        yield
    finally:
        pattern.thread = None
        _remove(entry, filters)


def _remove(entry: Any, filters: Any) -> None:
    """From the list in use too, since another thread's `catch_warnings` may have swapped it."""
    for each in cast(Any, (filters, warnings.filters)):
        with suppress(ValueError):
            each.remove(entry)


class _Diverted:
    """A stream that sends one thread's text elsewhere."""

    def __init__(self, stream: Any, elsewhere: Any) -> None:
        self._streams, self._thread = (stream, elsewhere), threading.get_ident()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._streams[threading.get_ident() == self._thread], name)


@contextmanager
def printing_to(stream: Any) -> Iterator[None]:
    """`redirect_stdout` for this thread alone. Two of those at once would leave it redirected."""
    with _DIVERTING, redirect_stdout(_Diverted(sys.stdout, stream)):  # type: ignore[type-var]
        yield


def imported(name: str, package: str | None = None) -> ModuleType:
    """`import_module(name, package)`, without the warning filters that a first import may add.

    Examples:
        >>> from otmap.toolkit import imported
        >>> json = imported("json")
    """
    if name in sys.modules:
        return import_module(name)  # which waits for another thread's import
    with _same_filters():
        return import_module(name, package)


@contextmanager
def without_storage() -> Iterator[None]:
    """New tensors are on the meta device. Under torch 2.6 that imports sympy, with its filter."""
    with _same_filters(), imported("torch").device("meta"):
        yield


@contextmanager
def _same_filters() -> Iterator[None]:
    filters: Any = warnings.filters
    before = list(filters)
    try:
        yield
    finally:
        for entry in [*filters, *warnings.filters]:
            if entry not in before and not _must_stay(entry[1]):
                _remove(entry, filters)


def _must_stay(pattern: Any) -> bool:
    """NumPy's own filters are needed by every compiled module that is imported after it."""
    return isinstance(pattern, _OneThread) or getattr(pattern, "pattern", "").startswith("numpy.")


def pot() -> Any:
    """The POT library's module `ot`, imported without changing the global random state.

    Examples:
        >>> from otmap.toolkit import pot
        >>> ot = pot()
    """
    if "ot" in sys.modules:
        return imported("ot")
    numpy = imported("numpy")
    states = random.getstate(), numpy.random.get_state()
    try:
        return imported("ot")
    finally:
        random.setstate(states[0])
        numpy.random.set_state(states[1])
