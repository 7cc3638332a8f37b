"""`otmap apply`: send a file's points through a saved map."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from otmap.cli.option_groups import option_groups
from otmap.cli.output import JsonFlag, note, print_json, say
from otmap.cli.samples import one_map
from otmap.cli.table_options import ReadFlags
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
    batch: Annotated[
        str | None,
        typer.Option(metavar="NAME|COLUMN", help="For a map from `correct`: the file's batch."),
    ] = None,
    all_rows: Annotated[
        bool, typer.Option("--all-rows", help="Also move rows outside the group that was fitted.")
    ] = False,
    as_json: JsonFlag = False,
    draws: Annotated[
        int | None,
        typer.Option(min=1, metavar="N", help="Write N random images of each row, not their mean."),
    ] = None,
    seed: Annotated[int, typer.Option(min=0, help="The seed of the draws.")] = 0,
) -> None:
    """Move a file's points with a saved map. Every other cell stays as it is."""
    check_output(output, [map_path])
    check_output(output, [input_path], overwrite_input, "table")
    if shared_mass is not None:
        check_output(shared_mass, [map_path, input_path], kind="list of shared masses")
        require(shared_mass.resolve() != output.resolve(), "Two outputs have one name.")
    import otmap
    from otmap.io.columns.lookup import Names
    from otmap.io.formats.detect import open_table
    from otmap.io.formats.images import is_image, read_image, write_image
    from otmap.transport.applying import apply_to_table
    from otmap.transport.transport_map import OUTSIDE_SHARE

    transport = otmap.load(map_path, device=device)
    if is_image(input_path):
        from otmap.color import recolor

        require(draws is None, "An image takes each colour's mean image. Leave out --draws.")
        picture = read_image(input_path)
        write_image(output, recolor(picture, one_map(transport, batch), inverse=inverse, t=t))
        print_json({"output": str(output)}) if as_json else say(f"Wrote {output}.")
        return
    table = open_table(input_path, reading.options(transport.reading))
    if isinstance(transport, otmap.BatchMap):
        sources, fixed = _read_batch(batch, condition or [], transport, Names(table))
    else:
        require(batch is None, "This map is not one of batches. Leave out --batch.")
        sources, fixed = _read_conditions(condition or [], transport.condition_names, Names(table))
    with _each_warning_once():
        done = apply_to_table(
            transport,
            table,
            output,
            sources=sources,
            fixed=fixed,
            inverse=inverse,
            t=t,
            columns=columns,
            drop_missing=drop_missing,
            all_rows=all_rows,
            listing=shared_mass,
            draws=draws or 0,
            seed=seed,
        )
    for sentence in done.notes:
        note(sentence)
    if not draws and isinstance(transport, otmap.TransportMap) and transport.can_draw:
        note("These are means, which are narrower than the target. --draws 1 gives draws instead.")
    if done.outside > OUTSIDE_SHARE * done.mapped:
        warnings.warn(
            f"{done.outside:,} of {done.mapped:,} rows lie far outside the data that the map was "
            "fitted on, where it is a guess. Check the file's units and the direction (--inverse).",
            OtmapWarning,
            stacklevel=1,
        )
    if as_json:
        counts = ("columns", "rows", "mapped", "unmapped", "others", "outside", "unshared")
        print_json({"output": str(output)} | {name: getattr(done, name) for name in counts})
        return
    rows = _count(done.mapped, "row")
    each = f", with {_count(draws, 'draw')} of each" if draws else ""
    say(f"Mapped {rows} in {_count(len(done.columns), 'column')} to {output}{each}.")
    if done.others:
        say(f"Left {_count(done.others, 'row')} of other groups as they are.")
    if done.unshared:
        first = ", ".join(map(str, done.first_unshared))
        more = " and so on" * (done.unshared > len(done.first_unshared))
        say(
            f"No counterpart, so moved only as their neighbours: {done.unshared:,} of the rows "
            f"({first}{more}).{' --shared-mass FILE lists every row.' * (shared_mass is None)}"
        )
    if done.unmapped:
        say(f"Kept {_count(done.unmapped, 'row')} with missing values in place, unmapped.")


@contextmanager
def _each_warning_once() -> Iterator[None]:
    """Each chunk would repeat it with its own figures."""
    with warnings.catch_warnings(record=True, action="always", category=OtmapWarning) as caught:
        yield
    kinds = {re.sub(r"(?<!\w)-?\d[\d.,e+-]*", "", str(w.message)): w.message for w in caught or ()}
    for message in kinds.values():
        warnings.warn(message, stacklevel=1)


def _read_batch(
    given: str | None, conditions: list[str], batches: Any, table: "Names"
) -> tuple[dict[str, str], dict[str, str]]:
    """The batch's columns, or else its name: as given, or as the file was known to `correct`."""
    from otmap.correction.sheet import batch_name, stem_of
    from otmap.io.columns.lookup import split_lists

    path, keys = table.table.path, batches.provenance.batch_columns
    given = given or next((item.rpartition("=")[2] for item in conditions), None)
    if given is not None:
        keys = split_lists(given, [table])
        if batch_name(given) in batches.batches or not (keys and all(map(table.all, keys))):
            return {}, {"batch": batches.known(given)}
    if keys and all(map(table.all, keys)):
        return {key: key for key in keys}, {}
    name = batches.provenance.files.get(path.name, stem_of(path))
    choices = ", ".join(batches.batches)
    require(name in batches.batches, f"Say which batch {path} is of, with --batch: {choices}.")
    note(f"{path} is of the batch '{name}', by its name. --batch says otherwise.")
    return {}, {"batch": name}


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
