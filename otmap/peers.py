"""POT, imported so that it leaves the caller's state alone."""

import sys
import threading
from typing import Any

_LOCK = threading.Lock()


def pot() -> Any:
    """The module `ot`. Its first import loads every array library that is installed."""
    with _LOCK:
        if "ot" not in sys.modules:
            import ot  # noqa: F401
    return sys.modules["ot"]
