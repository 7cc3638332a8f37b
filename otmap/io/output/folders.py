"""Folders of outputs, none of which appears until all are written."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from otmap.errors import FileError
from otmap.io.output.atomic import cannot_write
from otmap.io.output.kinds import check_name
from otmap.io.output.transaction import commit


def check_folder(folder: Path) -> Path:
    """Refuse a folder that cannot be written. Returns it, or its nearest existing parent."""
    check_name(folder)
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
            with spoken_of_as(Path(scratch), folder):
                yield Path(scratch)
            folder.mkdir(parents=True, exist_ok=True)
            staged = {folder / path.name: path for path in Path(scratch).iterdir()}
            commit(staged, Path(scratch, ".journal"))
    except OSError as error:
        raise cannot_write(folder, error) from error


@contextmanager
def spoken_of_as(staged: Path, final: Path) -> Iterator[None]:
    """Let an error about a staged file or folder name the output that the user asked for."""
    try:
        yield
    except FileError as error:
        raise FileError(str(error).replace(str(staged), str(final))) from error.__cause__
