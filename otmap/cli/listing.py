"""`otmap list` and `otmap plugins`."""

from dataclasses import asdict
from typing import Annotated

import typer

from otmap.cli.output import JsonFlag, print_json, print_table, say
from otmap.errors import MissingExtraError, PluginError, SpecError, did_you_mean
from otmap.registry import KINDS, Component, catalog


def list_components(
    kind: Annotated[str | None, typer.Argument(help=f"One of {', '.join(KINDS)}.")] = None,
    options: Annotated[bool, typer.Option("--options", help="Show each one's options.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """List the installed components of every kind, or of one."""
    wanted = None if kind is None else {"arch": "map"}.get(kind, kind).removesuffix("s")
    if kind is not None and wanted not in KINDS:
        raise SpecError(f"Unknown kind '{kind}'. {did_you_mean(kind, KINDS)}")
    groups = {
        f"{each}s": [_entry(component, options) for component in catalog().components(each)]
        for each in KINDS
        if wanted in (None, each)
    }
    if as_json:
        print_json(groups)
        return
    for title, entries in groups.items():
        rows = [
            (f"  {entry['name']}" if part == "summary" else "", text)
            for entry in entries
            for part, text in entry.items()
            if part != "name" and (text or part == "summary")
        ]
        print_table((title, ""), rows)


def list_plugins(as_json: JsonFlag = False) -> None:
    """List the installed plugins, load their components, and report what is broken."""
    reports = [
        asdict(plugin)
        | {
            "components": [f"{component.kind} {component.name}" for component in plugin.components],
            "problems": [*plugin.problems, *filter(None, map(_load_failure, plugin.components))],
        }
        for plugin in catalog().plugins
    ]
    if as_json:
        print_json({"plugins": reports})
        return
    for report in reports:
        state = "has problems" if report["problems"] else "ok"
        say(f"{report['name']} ({report['distribution']} {report['version']}): {state}")
        say(f"  components: {', '.join(report['components']) or 'none'}")
        for problem in report["problems"]:
            say(f"  problem: {problem}")


def _entry(component: Component, with_options: bool) -> dict[str, str]:
    entry = {"name": component.name, "summary": component.summary, "missing": component.missing()}
    if with_options and not entry["missing"] and not _load_failure(component):
        parameters = component.load().option_parameters().values()
        entry["options"] = ", ".join(
            p.name if p.default is p.empty else f"{p.name}={p.default}" for p in parameters
        )
    return entry


def _load_failure(component: Component) -> str:
    try:
        component.load()
    except MissingExtraError:
        return ""
    except PluginError as error:
        return str(error)
    return ""
