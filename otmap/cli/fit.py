"""`otmap fit`."""

from pathlib import Path
from typing import Annotated

import typer

import otmap
from otmap.cli.option_groups import option_groups
from otmap.cli.output import JsonFlag, note, print_json, say
from otmap.cli.samples import SourceFile, TargetFile, check_picture, sample_arguments, with_units
from otmap.cli.table_options import ReadFlags, SelectFlags
from otmap.cli.training_options import (
    INTERRUPTED,
    BalancerFlag,
    ComponentsFlag,
    CostFlag,
    MetricFlags,
    TrainFlags,
    print_bounds,
    print_method,
    print_populations,
    print_timing,
)
from otmap.errors import SpecError
from otmap.io.output.atomic import check_output


@option_groups
def fit(
    source: SourceFile,
    output: Annotated[Path, typer.Option("--output", "-o", "--out", help="The .otmap file.")],
    training: TrainFlags,
    reading: ReadFlags,
    selection: SelectFlags,
    target: TargetFile = None,
    objective: Annotated[str, typer.Option(help="See `otmap list`.", metavar="SPEC")] = "auto",
    inverse: Annotated[bool, typer.Option("--inverse", help="Learn both directions.")] = False,
    transform: Annotated[
        str | None, typer.Option(help="log1p, `arcsinh[cofactor=5]` or logicle; undone on output.")
    ] = None,
    scale: Annotated[
        str | None, typer.Option(help="'standard' makes all columns count alike in the cost.")
    ] = None,
    picture: Annotated[
        Path | None, typer.Option(help="An image of the samples, before and after.")
    ] = None,
    resume: Annotated[
        bool, typer.Option("--resume", help="Go on from the checkpoint of the same command.")
    ] = False,
    unbalanced: Annotated[
        bool | None,
        typer.Option(
            "--unbalanced/--balanced",
            help="Let populations differ in size, or be missing. Default: only with --labels.",
        ),
    ] = None,
    resolution: Annotated[
        float, typer.Option(help="Above 1, finer populations are told apart.")
    ] = 1.0,
    bounds: Annotated[
        str, typer.Option(help="auto, none, or a list such as pr=0:,share=0:1.", metavar="BOUNDS")
    ] = "auto",
    as_json: JsonFlag = False,
    balancer: BalancerFlag = None,
    metrics: MetricFlags = None,
    validate: Annotated[
        bool, typer.Option(help="Look for clusters, and screen the candidates. Off is quicker.")
    ] = True,
    cost: CostFlag = None,
    components: ComponentsFlag = "auto",
    period: Annotated[
        list[str] | None,
        typer.Option(metavar="[NAME=]LENGTH", help="A condition repeats after so long: angle=360."),
    ] = None,
) -> None:
    """Learn the map from one sample to another, diagnose it, and save it."""
    checkpoint = output.with_name(output.name + ".checkpoint")
    check_output(output, [source, target], kind="map")
    check_picture(picture, [source, target, output])
    from otmap.io import read_pair
    from otmap.samples.scales import by_column_name, usual_transform

    pair = read_pair(source, target, reading.options(), selection.selection(), training.seed)
    for line in pair.notes:
        note(line)
    transform = by_column_name(transform, pair.columns, pair.reading.get("markers"))
    if transform is None and (usual := usual_transform(pair.x, pair.columns, pair.instrument)):
        note(
            f"Advice: these look like {usual[1]}, which are compared with --transform '{usual[0]}'."
        )
    if resume and not checkpoint.exists():
        note(f"There is no {checkpoint}, so the fit starts afresh.")
    samples = sample_arguments(pair)
    transport = otmap.fit(
        **samples | with_units(pair),
        objective=objective,
        columns=pair.columns,
        inverse=inverse,
        transform=transform,
        scale=scale,
        checkpoint=checkpoint,
        resume=resume,
        unbalanced=unbalanced,
        resolution=resolution,
        bounds=bounds,
        balancer=balancer,
        metrics=metrics or (),
        validate=validate,
        cost=cost,
        components=components,  # type: ignore[arg-type]
        period=_periods(period),
        **training.arguments(),
    )
    info = transport.info
    transport.reading = info["reading"] = pair.reading
    transport.save(output)
    if picture is not None:
        from otmap.evaluation.evaluate import save_picture

        save_picture(picture, transport, **samples)
    if as_json:
        shown = {name: value for name, value in info.items() if name != "history"}
        print_json(
            {
                "map": str(output),
                "dim": transport.dim,
                "columns": pair.columns,
                "bounds": transport.bounds,
            }
            | shown
        )
    else:
        print_bounds(transport)
        print_populations(info)
        print_method(info)
        print_timing(info["seconds"], info["timing"])
        say(str(transport.diagnosis or "Too few points to hold any out: the map is unchecked."))
        if transport.diagnosis and info["refitted"]:
            say("The saved map was then fitted on all points, the held-out ones too.")
        say(f"Saved {output}.")
    if transport.provenance.interrupted:
        note("Repeat the command with --resume to finish the fit.")
        raise typer.Exit(INTERRUPTED)


def _periods(given: list[str] | None) -> float | dict[str, float] | None:
    parts = [part.rpartition("=") for item in given or () for part in item.split(",")]
    try:
        periods = {name.strip(): float(length) for name, _, length in parts}
    except ValueError:
        raise SpecError("Give --period as a number, or as NAME=NUMBER.") from None
    return periods[""] if [*periods] == [""] else periods or None
