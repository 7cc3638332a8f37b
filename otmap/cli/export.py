"""`otmap export`."""

from pathlib import Path
from typing import Annotated

import typer

import otmap
from otmap.cli.color import CUBE_SIZE
from otmap.cli.output import JsonFlag, print_json, say
from otmap.cli.samples import BatchName, one_map
from otmap.errors import require
from otmap.io.output.atomic import check_output


def export(
    map_file: Annotated[Path, typer.Argument(metavar="MAP", help="A .otmap file.")],
    output: Annotated[Path, typer.Option("--output", "-o", "--out", help="A .onnx or .cube file.")],
    inverse: Annotated[bool, typer.Option("--inverse", help="Export the inverse.")] = False,
    t: Annotated[float, typer.Option("--t", help="How far to go, from 0 to 1.")] = 1.0,
    size: Annotated[int, typer.Option(help="Points along each edge of a .cube.")] = CUBE_SIZE,
    as_json: JsonFlag = False,
    batch: BatchName = None,
) -> None:
    """Write a map as ONNX, or a colour map as a .cube look-up table."""
    suffix = output.suffix.lower()
    require(suffix in (".onnx", ".cube"), f"Cannot export as {output}. End it in .onnx or .cube.")
    check_output(output, [map_file])
    transport = one_map(otmap.load(map_file), batch)
    if suffix == ".cube":
        from otmap.color import lookup_table, write_cube

        write_cube(output, lookup_table(transport, size, inverse=inverse, t=t))
    else:
        from otmap.transport.export import export_onnx

        export_onnx(transport, output, inverse=inverse, t=t)
    if as_json:
        print_json({"output": str(output)})
    else:
        say(f"Wrote {output}.")
