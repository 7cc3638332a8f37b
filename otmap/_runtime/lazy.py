"""Package attributes that import their module on first use, so the CLI starts fast."""

import ast
import sys
from collections.abc import Callable, Collection
from functools import cache
from inspect import getsource
from typing import Any

from otmap._runtime.host import imported


def lazy_exports(
    package: str, unlisted: Collection[str] = ()
) -> tuple[Callable[[str], Any], Callable[[], list[str]], list[str]]:
    """`__getattr__`, `__dir__` and `__all__` for the names that a module imports for type checkers.

    The `unlisted` names still work, but are no longer offered.
    """
    source = ast.parse(getsource(sys.modules[package]))
    block = next(node for node in source.body if isinstance(node, ast.If))
    imports = (line for line in block.body if isinstance(line, ast.ImportFrom))
    homes = {alias.name: str(line.module) for line in imports for alias in line.names}
    module = cache(imported)

    def get(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return getattr(module(homes[name]), name)

    listed = sorted(homes.keys() - unlisted)
    return get, lambda: listed, listed
