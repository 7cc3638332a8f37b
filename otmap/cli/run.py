"""`otmap run`."""

from pathlib import Path
from typing import Annotated, Any

import typer

import otmap
from otmap.cli.option_groups import option_groups
from otmap.cli.output import JsonFlag, print_json, print_table, say
from otmap.cli.training_options import (
    INTERRUPTED,
    BalancerFlag,
    CostFlag,
    MetricFlags,
    TrainFlags,
    print_method,
    print_timing,
)
from otmap.io.output.folders import check_folder


@option_groups
def run(
    objective: Annotated[str, typer.Argument(help="Such as dpot or `dpot[lam=0.1]`.")],
    training: TrainFlags,
    problem: Annotated[str, typer.Option(help="See `otmap list`.", metavar="SPEC")] = "square",
    samples: Annotated[int | None, typer.Option(help="Training points a side.")] = None,
    inverse: Annotated[bool, typer.Option("--inverse", help="Learn both directions.")] = False,
    out: Annotated[
        Path | None, typer.Option("--out", "-o", help="A folder for map, metrics and pictures.")
    ] = None,
    unbalanced: Annotated[
        bool | None, typer.Option("--unbalanced/--balanced", help="Default: as the problem needs.")
    ] = None,
    as_json: JsonFlag = False,
    fresh: Annotated[bool, typer.Option("--fresh", help="Draw new points throughout.")] = False,
    balancer: BalancerFlag = None,
    metrics: MetricFlags = None,
    same_arch: Annotated[
        bool, typer.Option("--same-arch", help="Use --arch exactly as given.")
    ] = False,
    cost: CostFlag = None,
) -> None:
    """Train a method on a test problem, and print its error beside two baselines."""
    if out is not None:
        check_folder(out)
    result = otmap.run(
        objective,
        problem,
        samples=samples,
        inverse=inverse,
        unbalanced=unbalanced,
        fresh=fresh,
        balancer=balancer,
        metrics=metrics or (),
        diagnose=bool(metrics),
        same_arch=same_arch,
        cost=cost,
        **training.arguments(),
    )
    if out is not None:
        result.save(out)
    if as_json:
        print_json(result.metrics)
    else:
        _print(result.metrics)
        if result.transport.diagnosis is not None:
            say(str(result.transport.diagnosis))
        if out is not None:
            say(f"Wrote the map, metrics, history and picture to {out}.")
    if result.metrics["interrupted"]:
        raise typer.Exit(INTERRUPTED)


def _print(metrics: dict[str, Any]) -> None:
    print_method(metrics)
    maps = {metrics["objective"]: metrics} | {
        f"{name} (baseline)": errors for name, errors in metrics["baselines"].items()
    }
    columns = {"rel_l2": ("relative error", "{:.2%}"), "l2_uvp": ("L2-UVP", "{:.3g}%")}
    if "draw_error" in metrics and metrics["rel_l2"] is None:
        columns = {"draw_error": ("error of the draws", "{:.3g}%")}
    columns["energy_distance"] = "energy distance", "{:.2g}"
    rows = [
        (
            name,
            *(
                "unknown" if errors[key] is None else form.format(errors[key])
                for key, (_, form) in columns.items()
            ),
        )
        for name, errors in maps.items()
    ]
    print_table((f"on {metrics['problem']}", *(title for title, _ in columns.values())), rows)
    figures = {name: value for name, value in metrics.items() if isinstance(value, float)}
    printed = {*metrics.get("best", ()), *columns, "seconds"}
    for name in sorted(figures.keys() - printed):
        say(f"{name.replace('_', ' ')}: {figures[name]:.3g}")
    timing = dict(metrics["timing"])
    around = timing.pop("sampling"), timing.pop("evaluation")
    print_timing(metrics["seconds"], timing)
    say("Besides: sampling {:.1f} s, evaluation {:.1f} s.".format(*around))
