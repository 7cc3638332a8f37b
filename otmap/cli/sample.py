"""`otmap sample`."""

from pathlib import Path
from typing import Annotated

import typer

from otmap.cli.output import JsonFlag, print_json, say
from otmap.io.output.folders import check_folder, output_folder
from otmap.registry import create


def sample(
    problem: Annotated[str, typer.Argument(help="Such as square or `w2bench[dim=8]`.")],
    out: Annotated[Path, typer.Option("--out", "-o", help="The folder to write into.")],
    samples: Annotated[int, typer.Option("--samples", "-n", help="Points a side.")] = 10_000,
    suffix: Annotated[str, typer.Option("--format", help="csv, tsv, npy or parquet.")] = "csv",
    seed: Annotated[int, typer.Option(min=0)] = 0,
    as_json: JsonFlag = False,
) -> None:
    """Write a problem's source and target samples as files, to try `fit` on."""
    check_folder(out)
    import pandas as pd

    from otmap.io import write_points
    from otmap.samples.problem_data import draw_samples

    chosen = create("problem", problem)
    pairs = 1 if chosen.condition_range is None else chosen.conditions
    columns = [f"x{axis + 1}" for axis in range(chosen.dim)]
    files = {}
    with output_folder(out) as staged:
        for side in draw_samples(chosen, samples, pairs, seed):
            name = f"{side.label}.{suffix.lstrip('.')}"
            conditions = None if side.condition is None else pd.DataFrame(side.condition)
            write_points(staged / name, side.points, columns, conditions)
            files[side.label] = str(out / name)
    if as_json:
        print_json(files)
    else:
        say(f"Wrote {' and '.join(files.values())}.")
