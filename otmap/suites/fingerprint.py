"""A digest of the code behind a cell, the same on every machine that has that code."""

import hashlib
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from otmap.interfaces.configurable import Configurable
from otmap.registry import Kind, resolve
from otmap.training.settings import Method

#: Parts of the core that no result depends on.
_INERT = {"_compat", "cli", "correction", "execution", "io", "suites", "testing"}


class Fingerprints:
    """Reads each package once. A whole package counts, since components share helpers."""

    def __init__(self) -> None:
        self._digests: dict[str, bytes] = {}

    def of(
        self, objective: Any, problem: Any, methods: Iterable[Method], metrics: Iterable[Any] = ()
    ) -> str:
        """Each component is a spec or an instance."""
        named: list[tuple[Kind, Any]] = [("objective", objective), ("problem", problem)]
        named += [("metric", metric) for metric in metrics]
        classes = [resolve(kind, c)[0] if isinstance(c, str) else type(c) for kind, c in named]
        for method in methods:
            classes += [type(method.objective), type(method.outline), type(method.solver)]
            classes += [type(method.task.cost)]
        packages = {
            base.__module__.partition(".")[0]
            for own in classes
            for base in own.__mro__
            if issubclass(base, Configurable)
        }
        for package in packages - self._digests.keys():
            self._digests[package] = _digest(package)
        return hashlib.sha256(
            b"".join(map(self._digests.__getitem__, sorted(packages)))
        ).hexdigest()


def _digest(package: str) -> bytes:
    # A script's own classes travel with their cells, code included.
    module = None if package == "__main__" else sys.modules.get(package)
    files = [
        path
        for folder in getattr(module, "__path__", ())
        for path in sorted(Path(folder).rglob("*.py"), key=Path.as_posix)
        if package != "otmap" or path.relative_to(folder).parts[0] not in _INERT
    ]
    if not files and (single := getattr(module, "__file__", None)):
        files = [Path(single)]
    digest = hashlib.sha256()
    for path in filter(Path.is_file, files):
        digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return digest.digest()
