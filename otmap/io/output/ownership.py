"""Tell otmap's own outputs from other files, so that a name which otmap chose destroys nothing.

The checksum of each output is kept in the cache. Without that record a file counts as the user's.
"""

import hashlib
import itertools
import json
import os
import shutil
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

from otmap._runtime.cache import cache_folder
from otmap.errors import OtmapWarning
from otmap.io.output.stores import is_store


def remember(path: Path, in_place: Any = None) -> None:
    """Record that otmap wrote the file. `in_place` describes the run, if it replaced its input."""
    with suppress(OSError):
        _record_path(path).parent.mkdir(parents=True, exist_ok=True)
        _record_path(path).write_text(json.dumps({"sha256": _checksum(path), "in_place": in_place}))


def recalled(path: Path) -> dict[str, Any] | None:
    """The record of a file that is still as otmap wrote it."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        if (record := json.loads(_record_path(path).read_bytes()))["sha256"] == _checksum(path):
            return record
    return None


def keep_if_foreign(path: Path, replacement: Path) -> None:
    """Give the file at `path` a second name, unless replacing it would lose nothing."""
    if not (is_store(path) or (path.is_file() and path.stat().st_size)):
        return
    if _checksum(path) == _checksum(replacement):
        return
    # A file that was corrected in place is the only copy of its data.
    if (record := recalled(path)) and not record.get("in_place"):
        return
    names = (path.with_name(f"{path.name}.orig{n if n > 1 else ''}") for n in itertools.count(1))
    kept = next(name for name in names if not os.path.lexists(name))
    try:
        kept.hardlink_to(path.resolve())
    except OSError:
        shutil.copytree(path, kept) if path.is_dir() else shutil.copy2(path, kept)
    warnings.warn(
        f"{path} was not an earlier output of otmap, so it is kept as {kept}.",
        OtmapWarning,
        stacklevel=2,
    )


def _record_path(path: Path) -> Path:
    name = hashlib.sha256(os.fsencode(os.path.realpath(path))).hexdigest()[:32]
    return cache_folder() / "outputs" / name


def _checksum(path: Path) -> str:
    if path.is_dir():
        parts = [(part.name, _checksum(part)) for part in sorted(path.iterdir())]
        return hashlib.sha256(repr(parts).encode()).hexdigest()
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
