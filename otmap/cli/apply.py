"""`otmap apply`: send a file's points through a saved map."""

import re
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from otmap.cli.option_groups import option_groups
from otmap.cli.output import JsonFlag, note, print_json, say
from otmap.cli.table_options import ReadFlags
from otmap.cli.unshared import unshared_rows
from otmap.errors import OtmapWarning, SpecError, require
from otmap.io.output.atomic import check_output

if TYPE_CHECKING:
    from otmap.io.columns.lookup import Names


@option_groups
def apply(
    map_path: Annotated[Path, typer.Argument(metavar="MAP", help="A map from `otmap fit`.")],
    input_path: Annotated[Path, typer.Argument(metavar="INPUT", help="The points to move.")],
    output: Annotated[
        Path, typer.Option("--output", "-o", help="The new file. Another suffix converts.")
    ],
    reading: ReadFlags,
    inverse: Annotated[bool, typer.Option("--inverse", help="Map target to source.")] = False,
    t: Annotated[float, typer.Option("--t", help="How far to go: 0 stays, 1 arrives.")] = 1.0,
    condition: Annotated[
        list[str] | None,
        typer.Option(
            metavar="COLUMN|NAME=VALUE",
            help="A condition's column, or its value for all rows. Default: the trained column.",
        ),
    ] = None,
    columns: Annotated[
        list[str] | None,
        typer.Option(metavar="LIST", help="Take these columns, in order, for the map's own."),
    ] = None,
    drop_missing: Annotated[
        bool, typer.Option("--drop-missing", help="Keep rows with missing values, unmapped.")
    ] = False,
    overwrite_input: Annotated[
        bool, typer.Option("--overwrite-input", help="Let the output replace INPUT.")
    ] = False,
    device: Annotated[str, typer.Option(help="auto, cpu, cuda or mps.")] = "cpu",
    shared_mass: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Also write each row's shared mass, as CSV."),
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Move a file's points with a saved map. Every other cell stays as it is."""
    check_output(output, [map_path])
    check_output(output, [input_path], overwrite_input)
    if shared_mass is not None:
        check_output(shared_mass, [map_path, input_path])
        require(shared_mass.resolve() != output.resolve(), "Two outputs have one name.")
    import otmap
    from otmap.io.columns.lookup import Names
    from otmap.io.formats.detect import open_table
    from otmap.io.formats.images import is_image, read_image, write_image
    from otmap.io.mapping import map_file
    from otmap.transport.transport_map import OUTSIDE_SHARE

    transport = otmap.load(map_path, device=device)
    if is_image(input_path):
        from otmap.color import recolor

        write_image(output, recolor(read_image(input_path), transport, inverse=inverse, t=t))
        print_json({"output": str(output)}) if as_json else say(f"Wrote {output}.")
        return
    stored = transport.info.get("reading")
    stored = stored if isinstance(stored, dict) else {}
    table = open_table(input_path, reading.options(stored))
    sources, fixed = _read_conditions(condition or [], transport.condition_names, Names(table))
    outside = 0
    shown: set[str] = set()

    def move(points: Any, conditions: Any) -> Any:
        nonlocal outside
        given = (fixed or None) if conditions is None else conditions.assign(**fixed)
        with warnings.catch_warnings(record=True, action="always") as caught:
            moved = transport.transport(points, given, inverse=inverse, t=t, warn_outside=False)
        for warning in caught or ():
            # Each chunk would repeat it with its own figures.
            kind = re.sub(r"(?<!\w)-?\d[\d.,e+-]*", "", str(warning.message))
            if kind not in shown:
                shown.add(kind)
                warnings.warn(warning.message, stacklevel=1)
        outside += int(transport.outside(points, inverse=inverse).sum())
        lone.see(points, given)
        return moved

    with unshared_rows(transport, inverse, shared_mass) as lone:
        report = map_file(
            table,
            output,
            move,
            columns=transport.columns,
            dim=transport.dim,
            condition_columns=sources,
            drop_missing=drop_missing,
            reading=stored,
            chosen=columns,
            watch=lone.number,
        )
    for sentence in report.notes:
        note(sentence)
    mapped = report.rows - report.unmapped
    if outside > OUTSIDE_SHARE * mapped:
        warnings.warn(
            f"{outside:,} of {mapped:,} rows lie far outside the data that the map was fitted on, "
            "where it is a guess. Check the file's units and the direction (--inverse).",
            OtmapWarning,
            stacklevel=1,
        )
    if as_json:
        counts = {"rows": report.rows, "mapped": mapped, "unmapped": report.unmapped}
        print_json(
            {
                "output": str(output),
                "columns": report.columns,
                **counts,
                "outside": outside,
                "unshared": lone.count,
            }
        )
        return
    say(f"Mapped {_count(mapped, 'row')} in {_count(len(report.columns), 'column')} to {output}.")
    if lone.count:
        say(str(lone))
    if report.unmapped:
        say(f"Kept {_count(report.unmapped, 'row')} with missing values in place, unmapped.")


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _read_conditions(
    items: list[str], trained: list[str], table: "Names"
) -> tuple[dict[str, str], dict[str, str]]:
    """For each of the map's conditions, either its column or one value for all rows."""
    require(bool(trained) or not items, "This map has no conditions. Leave out --condition.")
    fixed, bare = {}, []
    for item in items:
        for part in item.split(",") if len(trained) > 1 and not table.all(item) else [item]:
            name, equals, value = (text.strip() for text in part.partition("="))
            if equals and name in trained:
                fixed[name] = value
            elif equals and len(trained) > 1:
                raise SpecError(f"No condition {name!r} in this map. Use: {', '.join(trained)}.")
            else:
                bare.append(part.strip())
    free = [name for name in trained if name not in fixed]
    sources = {name: name for name in free}
    bare, free = [b for b in bare if b not in free], [name for name in free if name not in bare]
    require(
        len(bare) in (0, len(free)),
        f"Give one column or value for each condition ({', '.join(trained)}), or write NAME=VALUE.",
    )
    for name, item in zip(free, bare, strict=False):
        # A bare number is a value, unless the map itself was fitted with a column's position.
        if table.all(item) and (table.table.named or name.isdigit()):
            sources[name] = item
        else:
            fixed[name] = item
            del sources[name]
    return sources, fixed
