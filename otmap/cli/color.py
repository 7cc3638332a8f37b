"""`otmap color`."""

from pathlib import Path
from typing import Annotated, Any

import typer

import otmap
from otmap.cli.option_groups import option_groups
from otmap.cli.output import JsonFlag, print_json, say
from otmap.cli.samples import one_map
from otmap.cli.training_options import INTERRUPTED, TrainFlags
from otmap.errors import require
from otmap.io.output.atomic import check_output

CUBE_SIZE = 33


@option_groups
def color(
    source: Annotated[Path, typer.Argument(help="The photograph to recolour.")],
    output: Annotated[Path, typer.Option("--output", "-o", "--out", help="The image to write.")],
    training: TrainFlags,
    style: Annotated[Path | None, typer.Argument(help="The image whose palette to take.")] = None,
    saved: Annotated[
        Path | None, typer.Option("--map", help="Use a saved map, not a style.")
    ] = None,
    t: Annotated[float, typer.Option("--t", help="How far to go, from 0 to 1.")] = 1.0,
    inverse: Annotated[
        bool,
        typer.Option("--inverse", help="Go the other way: recolour the style like the source."),
    ] = False,
    reverse: Annotated[
        Path | None, typer.Option(help="Also write the style, recoloured like the source.")
    ] = None,
    save_map: Annotated[Path | None, typer.Option(help="Keep the map, for other images.")] = None,
    cube: Annotated[Path | None, typer.Option(help="Also write a .cube look-up table.")] = None,
    dither: Annotated[
        bool, typer.Option("--dither", help="Hide steps in 8-bit gradients.")
    ] = False,
    objective: Annotated[
        str | None, typer.Option(help="Default: semidual.", metavar="SPEC")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Give a photograph the palette of another."""
    require((style is None) != (saved is None), "Give either a style image or --map.")
    require(
        reverse is None or (saved is None and not inverse),
        "--reverse needs a style image, and no --inverse.",
    )
    require(0 <= t <= 1, f"--t must lie between 0 and 1, not {t}.")
    outputs = [path for path in (output, reverse, save_map, cube) if path is not None]
    require(len({path.resolve() for path in outputs}) == len(outputs), "Two outputs have one name.")
    for path in outputs:
        kind: Any = {save_map: "map", cube: "look-up table"}.get(path)
        check_output(path, [source, style, saved], kind=kind)
    from otmap.color import fit_palette, lookup_table, read_image, recolor, write_cube, write_image
    from otmap.color.palette import DEFAULT_OBJECTIVE
    from otmap.io.formats.images import check_image_output

    pictures = [read_image(path) for path in (source, style) if path is not None]
    jobs = [(output, pictures[-1 if inverse else 0], inverse)]
    jobs += [(reverse, pictures[1], True)] if reverse is not None else []
    for path, picture, _ in jobs:
        check_image_output(path, picture)
    if saved is not None:
        transport = one_map(otmap.load(saved, training.device), None)
    else:
        # The default objective learns the inverse anyway, so a saved map may as well have it.
        both = inverse or reverse is not None or objective in (None, DEFAULT_OBJECTIVE)
        method = objective or ("dpot" if training.preset == "paper" else DEFAULT_OBJECTIVE)
        transport = fit_palette(
            pictures[0], pictures[1], method, inverse=both, **training.arguments()
        )
    for path, picture, backward in jobs:
        write_image(path, recolor(picture, transport, inverse=backward, t=t, dither=dither))
    if save_map is not None:
        transport.save(save_map)
    if cube is not None:
        write_cube(cube, lookup_table(transport, CUBE_SIZE, inverse=inverse, t=t))
    if as_json:
        shown = {name: transport.info[name] for name in ("objective", "arch", "seconds")}
        print_json({"outputs": [str(path) for path in outputs]} | shown)
    else:
        say(f"Wrote {', '.join(map(str, outputs))}.")
    if saved is None and transport.provenance.interrupted:
        raise typer.Exit(INTERRUPTED)
