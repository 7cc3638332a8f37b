"""`otmap evaluate`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

import otmap
from otmap.cli.option_groups import option_groups
from otmap.cli.output import JsonFlag, note, print_json, say
from otmap.cli.samples import (
    BatchName,
    SourceFile,
    TargetFile,
    check_picture,
    one_map,
    sample_arguments,
)
from otmap.cli.table_options import ReadFlags, SelectFlags
from otmap.cli.training_options import BalancerFlag, CostFlag, MetricFlags


@option_groups
def evaluate(
    map_file: Annotated[Path, typer.Argument(metavar="MAP", help="A .otmap file.")],
    source: SourceFile,
    reading: ReadFlags,
    selection: SelectFlags,
    target: TargetFile = None,
    picture: Annotated[
        Path | None,
        typer.Option("--picture", "--out", "-o", help="An image of the samples, before and after."),
    ] = None,
    seed: Annotated[int, typer.Option(min=0, help="Picks the points of a large file.")] = 0,
    batch: BatchName = None,
    as_json: JsonFlag = False,
    balancer: BalancerFlag = None,
    metrics: MetricFlags = None,
    cost: CostFlag = None,
) -> None:
    """Diagnose a map on two samples, best ones that it was not fitted on."""
    check_picture(picture, [map_file, source, target])
    from otmap.io import Fitted, read_pair

    transport = one_map(otmap.load(map_file), batch)
    wanted = replace(selection, condition=selection.condition or transport.condition_names)
    stored = transport.reading
    fitted = Fitted(transport.columns, transport.dim, stored)
    pair = read_pair(
        source, target, reading.options(stored), wanted.selection(), seed, fitted=fitted
    )
    for line in pair.notes:
        note(line)
    for inverse, (found, path) in enumerate(
        zip(pair.units, (source, target or source), strict=True)
    ):
        names = pair.columns or range(1, 1 + transport.dim)
        transport.provenance.units(bool(inverse)).check(found, names, str(path))
    diagnosis = otmap.evaluate(
        transport,
        **sample_arguments(pair),
        picture=picture,
        seed=seed,
        balancer=balancer,
        metrics=metrics or (),
        cost=cost,
    )
    if as_json:
        print_json(diagnosis.to_json())
    else:
        say(str(diagnosis))
