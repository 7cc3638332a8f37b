"""Folders of outputs, none of which appears until all are written."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from otmap.errors import FileError


def check_folder(folder: Path) -> Path:
    """Refuse a folder that cannot be written. Returns it, or its nearest existing parent."""
    folder = folder.absolute()
    existing = next(path for path in (folder, *folder.parents) if path.exists())
    if not existing.is_dir():
        raise FileError(f"Cannot write into {folder}: {existing} is a file. Name a folder.")
    if not os.access(existing, os.W_OK):
        raise FileError(f"Cannot write into {existing}: it is read-only. Choose another folder.")
    return existing


@contextmanager
def output_folder(folder: Path) -> Iterator[Path]:
    """Yield a scratch folder whose files move into `folder` if the block succeeds."""
    try:
        with TemporaryDirectory(prefix=".otmap-partial-", dir=check_folder(folder)) as scratch:
            yield Path(scratch)
            folder.mkdir(parents=True, exist_ok=True)
            for path in Path(scratch).iterdir():
                path.replace(folder / path.name)
    except OSError as error:
        raise FileError(
            f"Cannot write into {folder}: {error.strerror}. Choose another place."
        ) from error
