"""Outputs that are written whole or not at all. Standard library only."""

import errno
import os
import secrets
import shutil
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from otmap.errors import FileError
from otmap.io.output.kinds import Kind, check_kind, check_name
from otmap.io.output.stores import is_store, put_in_place, remove

PathLike = str | os.PathLike[str]


def check_output(
    path: PathLike,
    inputs: Iterable[PathLike | None] = (),
    overwrite_input: bool = False,
    kind: Kind | None = None,
) -> None:
    """Refuse, before any long work, an output that cannot or should not be written.

    Args:
        path: The output.
        inputs: Files that it must not replace.
        overwrite_input: Allow it to replace them all the same.
        kind: What it is, such as "map" or "table". It may not replace a file of another kind.

    Examples:
        >>> import otmap.io
        >>> otmap.io.check_output("new.otmap", inputs=["source.csv"], kind="map")
    """
    check_name(path := Path(path))
    try:
        _check_place(path)
        for source in () if overwrite_input or not path.exists() else inputs:
            if source is not None and Path(source).exists() and path.samefile(source):
                raise FileError(
                    f"The output {path} is the input {source}, which would be lost. "
                    "Choose another name for the output."
                )
        if kind is not None:
            check_kind(path, kind)
        create_beside(Path(os.path.realpath(path))).unlink()
    except OSError as error:
        raise cannot_write(path, error) from error


@contextmanager
def atomic_output(
    path: PathLike,
    check: Callable[[Path], object] | None = None,
    source: PathLike | None = None,
    as_folder: bool = False,
) -> Iterator[Path]:
    """Yield a temporary file with the same suffix, which replaces `path` if the block succeeds.

    `check` opens the finished file. If it raises, nothing is replaced, and `source` is named.
    `as_folder` yields an empty folder instead, for a Zarr store.

    Examples:
        >>> import otmap.io
        >>> with otmap.io.atomic_output("note.txt") as temporary:
        ...     _ = temporary.write_text("whole or not at all")
    """
    path = Path(path)
    temporary = None
    try:
        _check_place(path)
        final = Path(os.path.realpath(path))  # a link stays a link
        temporary = create_beside(final, "".join(path.suffixes[-2:]))
        if as_folder:
            temporary.unlink()
            temporary.mkdir()
        elif final.is_file():
            shutil.copymode(final, temporary)
        yield temporary
        if temporary.is_file():
            with temporary.open("rb+") as file:
                os.fsync(file.fileno())
        if check is not None:
            _check_opens(check, temporary, path, source)
        put_in_place(temporary, final)
    except OSError as error:
        raise cannot_write(path, error) from error
    finally:
        if temporary is not None:
            with suppress(OSError):
                remove(temporary)


def _check_opens(
    check: Callable[[Path], object], temporary: Path, path: Path, source: PathLike | None
) -> None:
    try:
        check(temporary)
    except Exception as error:
        cause = str(error).replace(str(temporary), str(path)).strip().partition("\n")[0]
        new = f"The new {path}" + (f", made from {source}," if source else "")
        raise FileError(
            f"{new} would not open again ({cause or type(error).__name__}), so nothing "
            "was changed. Write the output in another format."
        ) from error


def _check_place(path: Path) -> None:
    if path.is_dir() and not (path.suffix.lower() == ".zarr" and is_store(path)):
        raise FileError(f"The output {path} is a folder. Give the name of a file.")
    if path.exists() and not (path.is_file() or path.is_dir()):
        raise FileError(f"The output {path} is a device or a pipe. Give the name of a file.")
    if path.exists() and not os.access(path, os.W_OK):
        raise FileError(f"The output {path} is read-only. Choose another name.")
    if not path.parent.is_dir():
        raise FileError(f"Cannot write {path}: there is no folder {path.parent}. Create it first.")


def create_beside(path: Path, suffix: str = "") -> Path:
    # Not mkstemp, whose files only their owner can read.
    temporary = path.with_name(f".{path.stem[:40]}-partial-{secrets.token_hex(4)}{suffix[-40:]}")
    temporary.touch(exist_ok=False)
    return temporary


def cannot_write(path: Path, error: OSError) -> FileError:
    full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
    cause = os.strerror(error.errno) if error.errno else str(error)
    cure = "Free some space or write to another disk" if full else "Choose another place"
    return FileError(f"Cannot write {path}: {cause}. Nothing was changed. {cure}.")
