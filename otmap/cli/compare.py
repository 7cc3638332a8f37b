"""`otmap compare`."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import otmap
from otmap.cli.option_groups import option_groups
from otmap.cli.output import JsonFlag, note, print_json, print_table, say
from otmap.cli.training_options import INTERRUPTED
from otmap.errors import require
from otmap.registry import Spec
from otmap.suites.cell import AXES
from otmap.suites.suite import OPTIONS, load_suite

if TYPE_CHECKING:
    from otmap.suites.comparison import Comparison


def _axis(text: str, metavar: str = "SPEC") -> Any:
    return typer.Option(help=text, metavar=metavar, rich_help_panel="Axes (repeat a flag to add)")


def _option(text: str, *names: str, metavar: str | None = None) -> Any:
    panel = "Options of `run` (repeat a flag, or list values as 1000,3000, to make an axis)"
    return typer.Option(*names, help=text, metavar=metavar, rich_help_panel=panel)


def _study(text: str, *names: str, metavar: str | None = None) -> Any:
    return typer.Option(*names, help=text, metavar=metavar, rich_help_panel="The whole suite")


_Values = list[str] | None


@dataclass(frozen=True)
class SuiteFlags:
    objective: Annotated[_Values, _axis("Default: `*`, all that are installed.")] = None
    arch: Annotated[_Values, _axis("Default: each objective's choice.")] = None
    solver: Annotated[_Values, _axis("Default: auction.")] = None
    problem: Annotated[_Values, _axis("Default: square.")] = None
    seed: Annotated[_Values, _axis("Default: 0.", "N")] = None
    device: Annotated[_Values, _axis("Default: cpu.", "auto|cpu|cuda|mps")] = None
    steps: Annotated[_Values, _option("Steps of all training. Default: 1000.", metavar="N")] = None
    time: Annotated[_Values, _option("Seconds, instead of steps.", metavar="SECONDS")] = None
    samples: Annotated[_Values, _option("Training points a side.", metavar="N")] = None
    batch_size: Annotated[_Values, _option("Points in a batch.", metavar="N")] = None
    eval_points: Annotated[_Values, _option("Fresh points to measure on.", metavar="N")] = None
    preset: Annotated[_Values, _option("'paper' uses the DPOT paper's settings.")] = None
    inverse: Annotated[bool | None, _option("Learn both directions.", "--inverse")] = None
    threads: Annotated[_Values, _option("Threads of a cell. Default: 1.", metavar="N")] = None
    timeout: Annotated[float | None, _study("Seconds until a cell counts as hung.")] = None
    pictures: Annotated[bool | None, _study("Draw each map.", "--pictures/--no-pictures")] = None
    unbalanced: Annotated[
        bool | None, _option("Default: as each problem needs.", "--unbalanced/--balanced")
    ] = None
    learning_rate: Annotated[_Values, _option("The optimiser's peak rate.", metavar="RATE")] = None
    precondition: Annotated[
        bool | None, _option("Start at the Gaussian map.", "--precondition/--no-precondition")
    ] = None
    fresh: Annotated[bool | None, _option("Draw new points throughout.", "--fresh")] = None
    same_arch: Annotated[
        bool | None, _option("Give every objective exactly the same network.", "--same-arch")
    ] = None
    balancer: Annotated[_Values, _option("What finds the shared mass.", metavar="SPEC")] = None
    cost: Annotated[_Values, _option("Default: each problem's own.", metavar="SPEC")] = None
    axis: Annotated[
        _Values, _option("Any option, as in precondition=true,false.", metavar="NAME=VALUES")
    ] = None
    tune: Annotated[
        _Values, _study("Tune each method, as in learning_rate=0.001,0.01.", metavar="NAME=VALUES")
    ] = None
    tuning_seeds: Annotated[int | None, _study("Seeds for each tuning trial. Default: 1.")] = None
    metrics: Annotated[
        _Values, _study("A metric to add as a column.", "--metric", "--metrics", metavar="SPEC")
    ] = None
    measure: Annotated[
        str | None, _study("The column to rank by, such as l2_uvp.", metavar="NAME")
    ] = None
    curves: Annotated[bool | None, _study("Measure in training.", "--curves/--no-curves")] = None
    corrector: Annotated[_Values, _axis("Rank correctors instead. `*` is all of them.")] = None
    experiment: Annotated[
        _Values, _axis("For correctors: simulated, or a table with batch and cell_type columns.")
    ] = None

    def settings(self) -> dict[str, Any]:
        """As keyword arguments of `otmap.compare`."""
        given = {name: value for name, value in asdict(self).items() if value not in (None, [])}
        for name in given.keys() & {"seed", *OPTIONS}:
            if isinstance(given[name], list):
                given[name] = _values(",".join(map(str, given[name])))
        if "tune" in given:
            given["tune"] = dict(map(_named_values, given["tune"]))
        axes = dict(map(_named_values, given.pop("axis", ())))
        return given | axes


def _values(text: str) -> list[Any]:
    return Spec.parse(f"option[values=[{text}]]").options["values"]


def _named_values(text: str) -> tuple[str, list[Any]]:
    name, _, values = text.partition("=")
    require(bool(values), f"Cannot read '{text}'. Write it as in learning_rate=0.001,0.01.")
    listed = values[1:-1] if values.startswith("[") else values
    return name.strip().replace("-", "_"), _values(listed)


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
    settings = flags.settings()
    place: dict[str, Any] = {"out": out, "workers": workers, "scheduler": scheduler}
    if stored:
        result = otmap.load_comparison(out, load_suite(suite, measure=flags.measure).measure)
    else:
        result = otmap.compare(suite, dry_run=dry_run, progress=note, **place, **settings)
    statuses = set(result.frame.status)
    if not isinstance(result, otmap.Comparison):
        _print_correctors(result, out, as_json)
        raise typer.Exit(int(statuses != {"ok"}))
    if as_json:
        tables = {"cells": result.frame, "ranking": result.ranking, "trials": result.trials}
        rows = {name: table.to_dict("records") for name, table in tables.items()}
        print_json(rows | {"reused": result.reused})
    elif dry_run:
        _print_cells(result)
    else:
        _print_ranking(result)
        if not stored:
            say(f"Wrote report.html, with its tables and figures, to {out}.")
    if dry_run or stored:
        return
    if "missing" in statuses:
        note("Interrupted. Run the same command again to finish.")
        raise typer.Exit(INTERRUPTED)
    if statuses - {"skipped"} != {"ok"}:
        raise typer.Exit(1)


def _print_correctors(result: "otmap.CorrectorComparison", out: Path, as_json: bool) -> None:
    frame = result.frame
    if as_json:
        print_json(
            {"cells": frame.to_dict("records"), "ranking": result.ranking.to_dict("records")}
        )
        return
    say(str(result))
    for row in frame[frame.status != "ok"].to_dict("records"):
        say(f"Failed: {row['corrector']} on {row['experiment']}: {row['verdict']}")
    say(f"Wrote correctors.csv and correctors-ranking.csv to {out}.")


def _print_cells(result: "Comparison") -> None:
    plans = {"ok": "stored", "missing": "to run"}
    rows = [
        [
            *(str(row[axis]) or "-" for axis in AXES),
            ", ".join(filter(None, (row["task"], row["options"]))) or "-",
            plans.get(row["status"], f"skip: {row['reason']}"),
        ]
        for row in result.frame.to_dict("records")
    ]
    print_table([*AXES, "options", "plan"], rows)
    counts = result.frame.status.replace(plans).value_counts()
    say("Cells: " + ", ".join(f"{count} {name}" for name, count in counts.items()) + ".")
    if result.trial_cells:
        say(f"Tuning trials, which come first: {len(result.trial_cells)}.")


def _print_ranking(result: "Comparison") -> None:
    from otmap.suites.tables import LEGEND, header, text_rows

    frame = result.frame
    if len(result.ranking):
        print_table(header(result.ranking), text_rows(result.ranking))
        say(LEGEND)
    for reason, count in frame[frame.status == "skipped"].reason.value_counts().items():
        say(f"Skipped {count}: {reason}")
    for cell in (*result.trial_cells, *result.cells):
        record = result.records[cell.key]
        if record["status"] not in ("ok", "skipped", "missing"):
            say(f"{record['status'].capitalize()}: {cell}: {record['reason']}")
    counts = ", ".join(f"{count} {name}" for name, count in frame.status.value_counts().items())
    say(f"Cells: {counts}; {result.reused} from an earlier run.")
