"""Package attributes that import their module on first use, so the CLI starts fast."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from otmap.host import imported


def lazy_exports(
    package: str, exports: Mapping[str, Sequence[str]]
) -> tuple[Callable[[str], Any], Callable[[], list[str]], list[str]]:
    """`__getattr__`, `__dir__` and `__all__` for a package, given the names of each module."""
    homes = {name: module for module, names in exports.items() for name in names}

    def get(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return getattr(imported(homes[name], package), name)

    return get, lambda: sorted(homes), sorted(homes)
