"""A digest of the code behind a cell, the same on every machine that has that code."""

import hashlib
import sys
from collections.abc import Iterable
from pathlib import Path

from otmap.interfaces.configurable import Configurable
from otmap.registry import resolve
from otmap.training.settings import Method

#: Parts of the core that no result depends on.
_INERT = {"_compat", "cli", "correction", "execution", "io", "suites", "testing"}


class Fingerprints:
    """Reads each package once. A whole package counts, since components share helpers."""

    def __init__(self) -> None:
        self._digests: dict[str, bytes] = {}

    def of(self, objective: str, problem: str, methods: Iterable[Method]) -> str:
        classes = [resolve("objective", objective)[0], resolve("problem", problem)[0]]
        for method in methods:
            classes += [type(method.objective), type(method.outline), type(method.solver)]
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
    module = sys.modules[package]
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
