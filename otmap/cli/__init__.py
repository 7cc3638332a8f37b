"""The `otmap` command. Each command's file imports heavy libraries only when it runs."""

import atexit
import gc
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Annotated, Any

import typer

from otmap._version import __version__
from otmap.cli.output import note, say
from otmap.errors import OtmapError, OtmapWarning

#: Each command, and the module and function behind it.
COMMANDS = {
    "correct": "correct.correct",
    "fit": "fit.fit",
    "apply": "apply.apply",
    "evaluate": "evaluate.evaluate",
    "color": "color.color",
    "export": "export.export",
    "info": "info.info",
    "run": "run.run",
    "compare": "compare.compare",
    "sample": "sample.sample",
    "list": "listing.list_components",
    "plugins": "listing.list_plugins",
}


def _show_version(asked: bool) -> None:
    if asked:
        say(f"otmap {__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Print the version.")
    ] = False,
) -> None:
    """Learn, check and reuse optimal-transport maps from two unpaired samples."""


def build_app() -> typer.Typer:
    app = typer.Typer(
        callback=_root,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode="markdown",
    )
    for name, target in COMMANDS.items():
        module, function = target.split(".")
        app.command(name)(getattr(import_module(f"{__name__}.{module}"), function))
    return app


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command. Bad input exits 2 with one message."""
    if arguments is None:
        # The process is ours. Sweeps over the libraries' objects would take a second of it.
        gc.set_threshold(*gc.get_threshold()[:2], 1000)
        atexit.register(gc.freeze)
    # POT would otherwise import each of these libraries that it finds.
    for backend in ("JAX", "TENSORFLOW", "CUPY"):
        os.environ.setdefault(f"POT_BACKEND_DISABLE_{backend}", "1")
    with warnings.catch_warnings():
        show = warnings.showwarning

        def show_plainly(message: Warning | str, category: type[Warning], *rest: Any) -> None:
            if issubclass(category, OtmapWarning):
                note(f"Warning: {message}")
            else:
                show(message, category, *rest)

        warnings.showwarning = show_plainly  # type: ignore[assignment]
        try:
            build_app()(arguments, prog_name="otmap")
        except OtmapError as error:
            note(f"Error: {error}")
            sys.exit(2)
