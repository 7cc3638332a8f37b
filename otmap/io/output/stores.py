"""A Zarr store is a folder, but as an input or an output it counts as one file."""

import secrets
import shutil
from pathlib import Path


def is_store(path: Path) -> bool:
    return any((path / name).is_file() for name in ("zarr.json", ".zgroup"))


def remove(path: Path) -> None:
    shutil.rmtree(path) if path.is_dir() and not path.is_symlink() else path.unlink()


def put_in_place(new: Path, final: Path) -> None:
    """A folder cannot be replaced in one step, so the old one stays until the new one is there."""
    if not (final.exists() and (new.is_dir() or final.is_dir())):
        new.replace(final)
        return
    old = final.rename(final.with_name(f"{final.name}.replaced-{secrets.token_hex(4)}"))
    try:
        new.rename(final)
    except BaseException:
        old.rename(final)
        raise
    remove(old)
