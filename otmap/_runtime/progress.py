"""The progress bar of long jobs."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager


class ProgressBar:
    """One line on stderr. If `visible` is None, it shows only on a terminal.

    Examples:
        >>> from otmap.toolkit import ProgressBar
        >>> with (bar := ProgressBar(visible=False)).shown():
        ...     bar.update("sampling", 0.5)
    """

    def __init__(self, visible: bool | None) -> None:
        from rich.console import Console
        from rich.progress import (
            BarColumn,
            Progress,
            TaskProgressColumn,
            TextColumn,
            TimeElapsedColumn,
        )

        self.display = Progress(
            TextColumn("{task.description}", markup=False),
            BarColumn(),
            TaskProgressColumn(),
            TimeElapsedColumn(),
            console=Console(stderr=True),
            transient=not visible,
            refresh_per_second=4,
            redirect_stdout=False,
            disable=not (sys.stderr.isatty() if visible is None else visible),
        )
        self._task = self.display.add_task("preparing", total=1.0)

    def update(self, stage: str, share: float) -> None:
        """Show the name of the `stage`, and the `share` of it that is done, from 0 to 1."""
        if not self.display.disable:
            # A task that reaches its total stops its clock, and later stages need it.
            self.display.update(self._task, description=stage, completed=min(share, 0.999))

    @contextmanager
    def shown(self) -> Iterator[None]:
        """Display the bar inside a `with` block."""
        if self.display.disable:
            yield
            return
        with self.display:
            yield
