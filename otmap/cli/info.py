"""`otmap info`."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

import otmap
from otmap.cli.correct import print_batches
from otmap.cli.output import JsonFlag, print_json, say
from otmap.cli.samples import BatchName, one_map
from otmap.cli.training_options import print_bounds, print_method


def info(
    map_file: Annotated[Path, typer.Argument(metavar="MAP", help="A .otmap file.")],
    as_json: JsonFlag = False,
    batch: BatchName = None,
) -> None:
    """Describe a saved map: what it takes, how it was made, and its diagnosis."""
    transport = otmap.load(map_file)
    if batch is None and isinstance(transport, otmap.BatchMap):
        _describe_batches(transport, as_json)
        return
    transport = one_map(transport, batch)
    header = transport.header() | {"format_version": transport.format_version}
    if as_json:
        abilities = {"has_inverse": transport.has_inverse, "can_draw": transport.can_draw}
        print_json(header.pop("info") | header | abilities)
        return
    directions = "with" if transport.has_inverse else "without"
    say(f"A map in {transport.dim} dimensions, {directions} an inverse.")
    if transport.can_draw:
        say("It can draw: a point has many possible images.")
    say(f"Columns: {', '.join(transport.columns) if transport.columns else 'by position'}.")
    for condition in transport.conditions.columns:
        values = ", ".join(condition.categories) or condition.range
        if condition.period:
            values = f"{values}, " * condition.has_range
            values += f"periodic, with period {condition.period:g}"
        say(f"Condition {condition.name}: {values}.")
    for name, (source, target) in transport.units.items():
        say(f"Units of {name}: {source or 'unknown'} to {target or 'unknown'}.")
    say(f"Transform: {header['transform']}. Scale: {header['scale']}.")
    if transport.components:
        say(f"Learnt in {transport.components} principal components.")
    print_bounds(transport)
    print_method(transport.info)
    say(f"Seed {transport.info['seed']}, format version {header['format_version']}.")
    if transport.diagnosis:
        say(str(transport.diagnosis))


def _describe_batches(maps: "otmap.BatchMap", as_json: bool) -> None:
    from otmap.correction.learning import summary

    choices = asdict(maps.provenance.choices)
    if as_json:
        shown = {"columns": maps.columns, "reference": maps.reference, **choices}
        print_json(shown | {"batches": summary(maps)})
        return
    say(f"Maps of {len(maps.batches)} batches in {maps.dim} dimensions.")
    columns = ", ".join(maps.columns or ["by position"])
    say(f"Columns: {columns}. Transform: {choices['transform'] or 'none'}.")
    print_batches(summary(maps), maps.verdict)
