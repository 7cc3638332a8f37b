"""The folder that a correction works in, and its runner."""

import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any

from otmap.correction.batches import Batches
from otmap.correction.outputs import JOURNAL
from otmap.correction.runner import Runner
from otmap.errors import FileError
from otmap.io.output.atomic import cannot_write
from otmap.training.context import ProgressBar

_MARK = "otmap-work"


@contextmanager
def workspace(
    folder: Path | None,
    resume: bool,
    workers: int | None,
    cluster: Any,
    progress: bool | None,
    note: Callable[[str], None],
) -> Iterator[tuple[Batches, Runner]]:
    """A named `folder` outlasts a failure once it holds a fit, for a later run to `resume` from."""
    with ExitStack() as stack:
        if folder is None:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="otmap-")))
        else:
            _prepare(folder, resume)
        bar = ProgressBar(progress)
        if not bar.display.disable:
            stack.enter_context(bar.display)
        try:
            with closing(Runner(folder, workers, cluster, bar, note)) as runner:
                yield Batches(folder), runner
        except BaseException:
            if not (any(folder.glob("*.otmap")) or (folder / JOURNAL).exists()):
                shutil.rmtree(folder, ignore_errors=True)
            raise
        shutil.rmtree(folder, ignore_errors=True)


def _prepare(folder: Path, resume: bool) -> None:
    try:
        if folder.exists() and any(folder.iterdir()):
            if not (folder / _MARK).exists():
                raise FileError(f"{folder} holds other files. Move it away, or name another.")
            if not resume:
                shutil.rmtree(folder)
        folder.mkdir(parents=True, exist_ok=True)
        (folder / _MARK).touch()
    except OSError as error:
        raise cannot_write(folder, error) from error
