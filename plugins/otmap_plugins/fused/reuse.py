"""Recording takes as long as many plays, so tapes are kept for any network of the same kind."""

import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

Recording = TypeVar("Recording")

_MOST_KEPT = 16
_IDLE: list[tuple[Hashable, Any]] = []
_LOCK = threading.Lock()


@contextmanager
def borrowed(key: Hashable, record: Callable[[], Recording]) -> Iterator[Recording]:
    """One that no other thread is playing."""
    with _LOCK:
        # The one that this thread used last is still in its core's cache.
        own = key, threading.get_ident()
        places = [k for k, (each, _) in enumerate(_IDLE) if each[0] == key]  # type: ignore[index]
        place = next((k for k in places if _IDLE[k][0] == own), places[-1] if places else None)
        found = None if place is None else _IDLE.pop(place)[1]
    found = record() if found is None else found
    yield found
    with _LOCK:
        _IDLE.append((own, found))
        del _IDLE[:-_MOST_KEPT]
