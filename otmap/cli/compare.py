"""`otmap compare`."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import otmap
from otmap.cli.option_groups import option_groups
from otmap.cli.output import JsonFlag, note, print_json, print_table, say
from otmap.cli.training_options import INTERRUPTED
from otmap.suites.cell import AXES

if TYPE_CHECKING:
    from otmap.suites.compare import Comparison


def _axis(text: str, metavar: str = "SPEC") -> Any:
    return typer.Option(help=text, metavar=metavar, rich_help_panel="Axes (repeat a flag to add)")


def _term(text: str, *names: str) -> Any:
    return typer.Option(*names, help=text, rich_help_panel="Terms of every cell")


@dataclass(frozen=True)
class SuiteFlags:
    objective: Annotated[list[str] | None, _axis("Default: `*`, all that are installed.")] = None
    arch: Annotated[list[str] | None, _axis("Default: each objective's choice.")] = None
    solver: Annotated[list[str] | None, _axis("Default: auction.")] = None
    problem: Annotated[list[str] | None, _axis("Default: square.")] = None
    seed: Annotated[list[int] | None, _axis("Default: 0.", "N")] = None
    device: Annotated[list[str] | None, _axis("Default: cpu.", "auto|cpu|cuda|mps")] = None
    steps: Annotated[int | None, _term("Equal gradient steps. Default: 1000.")] = None
    time: Annotated[float | None, _term("Equal seconds, instead of equal steps.")] = None
    samples: Annotated[int | None, _term("Training points a side.")] = None
    batch_size: Annotated[int | None, _term("Points in a batch.")] = None
    eval_points: Annotated[int | None, _term("Fresh points to measure on.")] = None
    preset: Annotated[str | None, _term("'paper' uses the DPOT paper's settings.")] = None
    inverse: Annotated[bool | None, _term("Learn both directions.", "--inverse")] = None
    threads: Annotated[int | None, _term("Threads of a cell. Default: 1.")] = None
    timeout: Annotated[float | None, _term("Seconds until a cell counts as hung.")] = None
    pictures: Annotated[bool | None, _term("Draw each map.", "--pictures/--no-pictures")] = None
    unbalanced: Annotated[
        bool | None, _term("Default: as each problem needs.", "--unbalanced/--balanced")
    ] = None


@option_groups
def compare(
    flags: SuiteFlags,
    suite: Annotated[
        str | None,
        typer.Argument(help="A TOML file, or smoke, paper, populations, w2bench or all."),
    ] = None,
    out: Annotated[
        Path, typer.Option("--out", "-o", help="The folder for results. Reuse it to resume.")
    ] = Path("runs/compare"),
    workers: Annotated[int | None, typer.Option(help="Processes. Default: fill the cores.")] = None,
    scheduler: Annotated[
        str | None, typer.Option(help="Run on this Dask scheduler.", metavar="ADDRESS")
    ] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only list the cells.")] = False,
    stored: Annotated[
        bool, typer.Option("--stored", help="Only rank what --out holds, from any version.")
    ] = False,
    as_json: JsonFlag = False,
) -> None:
    """Rank methods on equal terms, over a grid such as `dpot[lam=[0.1,0.3]]`."""
    settings = {name: value for name, value in asdict(flags).items() if value != []}
    place: dict[str, Any] = {"out": out, "workers": workers, "scheduler": scheduler}
    if stored:
        result = otmap.load_comparison(out)
    else:
        result = otmap.compare(suite, dry_run=dry_run, progress=note, **place, **settings)
    statuses = set(result.frame.status)
    if as_json:
        tables = {"cells": result.frame, "ranking": result.ranking}
        rows = {name: table.to_dict("records") for name, table in tables.items()}
        print_json(rows | {"reused": result.reused})
    elif dry_run:
        _print_cells(result)
    else:
        _print_ranking(result)
        if not stored:
            say(f"Wrote results.csv, ranking.md, ranking.tex and report.html to {out}.")
    if dry_run or stored:
        return
    if "missing" in statuses:
        note("Interrupted. Run the same command again to finish.")
        raise typer.Exit(INTERRUPTED)
    if statuses - {"skipped"} != {"ok"}:
        raise typer.Exit(1)


def _print_cells(result: "Comparison") -> None:
    plans = {"ok": "stored", "missing": "to run"}
    rows = [
        [
            *(str(row[axis]) or "-" for axis in AXES),
            plans.get(row["status"], f"skip: {row['reason']}"),
        ]
        for row in result.frame.to_dict("records")
    ]
    print_table([*AXES, "plan"], rows)
    counts = result.frame.status.replace(plans).value_counts()
    say("Cells: " + ", ".join(f"{count} {name}" for name, count in counts.items()) + ".")


def _print_ranking(result: "Comparison") -> None:
    from otmap.suites.tables import HEADER, LEGEND, text_rows

    frame = result.frame
    if len(result.ranking):
        print_table(HEADER, text_rows(result.ranking))
        say(LEGEND)
    for reason, count in frame[frame.status == "skipped"].reason.value_counts().items():
        say(f"Skipped {count}: {reason}")
    for cell in result.cells:
        record = result.records[cell.key]
        if record["status"] not in ("ok", "skipped", "missing"):
            say(f"{record['status'].capitalize()}: {cell}: {record['reason']}")
    counts = ", ".join(f"{count} {name}" for name, count in frame.status.value_counts().items())
    say(f"Cells: {counts}; {result.reused} from an earlier run.")
