"""Package attributes that import their module on first use, so the CLI starts fast."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

from otmap._runtime.host import imported


def lazy_exports(
    package: str, exports: Mapping[str, Sequence[str]], unlisted: Collection[str] = ()
) -> tuple[Callable[[str], Any], Callable[[], list[str]], list[str]]:
    """`__getattr__`, `__dir__` and `__all__` for a package, given the names of each module.

    The `unlisted` names still work, but are no longer offered.
    """
    homes = {name: module for module, names in exports.items() for name in names}

    def get(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return getattr(imported(homes[name], package), name)

    listed = sorted(homes.keys() - unlisted)
    return get, lambda: listed, listed
