"""Put several finished files in place together, in a way that a later run can complete."""

import json
import os
import shutil
from collections.abc import Collection, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from otmap.errors import FileError
from otmap.io.output.atomic import atomic_output, cannot_write, create_beside
from otmap.io.output.ownership import keep_if_foreign, remember
from otmap.io.output.stores import put_in_place, remove


def commit(
    staged: Mapping[Path, Path],
    journal: Path,
    result: Any = None,
    *,
    named: Collection[Path] = (),
    inputs: Collection[Path] = (),
) -> None:
    """Move each staged file, a value of `staged`, to its key.

    Everything that needs disk space comes first. Then the `journal` lists the renames that are
    left, with `result`, which is plain JSON. An existing file is kept under another name, unless it
    is otmap's own, one that the user `named` as this output, or one of the `inputs` to replace.
    """
    renames = []
    try:
        for final, finished in staged.items():
            real = Path(os.path.realpath(final))  # a link stays a link
            renames.append((beside := create_beside(real), real, final in inputs))
            if finished.is_dir():
                beside.unlink()
            shutil.move(finished, beside)
            if real.is_file() and beside.is_file():
                shutil.copymode(real, beside)
        for final, (beside, _, is_input) in zip(staged, renames, strict=True):
            if not is_input and final not in named:
                keep_if_foreign(final, beside)
        with atomic_output(journal) as temporary:
            temporary.write_text(json.dumps({"renames": renames, "result": result}, default=str))
    except BaseException as error:
        for beside, _, _ in () if journal.exists() else renames:
            with suppress(OSError):
                remove(beside)
        if isinstance(error, OSError):
            raise cannot_write(final, error) from error
        raise
    complete(journal)


def complete(journal: Path) -> Any:
    """Make the renames that the journal lists and that are still to do, and give its result."""
    listed = json.loads(journal.read_bytes())
    for beside, real, _ in listed["renames"]:
        try:
            if Path(beside).exists():
                put_in_place(Path(beside), Path(real))
        except OSError as error:
            raise FileError(
                f"Cannot replace {real}: {error.strerror}. The outputs before it are in place, and "
                f"its new content is in {beside}."
            ) from error
    for _, real, is_input in listed["renames"]:
        remember(Path(real), listed["result"] if is_input else None)
    return listed["result"]
