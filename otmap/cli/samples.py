"""What `fit` and `evaluate` share: two sample files, and a picture of them."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from otmap.errors import FileError, require
from otmap.io.output.atomic import check_output

SourceFile = Annotated[Path, typer.Argument(help="The sample to move: one point a row.")]
BatchName = Annotated[str | None, typer.Option(help="Which batch of a map from `correct`.")]
TargetFile = Annotated[Path | None, typer.Argument(help="Where it should go. Omit with --group.")]


def sample_arguments(pair: Any) -> dict[str, Any]:
    """The samples that `read_pair` found, as keyword arguments of `fit` and `evaluate`."""
    roles = ("source_condition", "target_condition", "source_weights", "target_weights")
    labels = ("source_labels", "target_labels")
    return {name: getattr(pair, name) for name in ("x", "y", *roles, *labels)}


def with_units(pair: Any) -> dict[str, Any]:
    """Those of the two samples that state units, as frames that hold them."""
    import pandas as pd

    frames = {}
    for side, units in zip("xy", pair.units, strict=True):
        if units:
            frames[side] = pd.DataFrame(getattr(pair, side), copy=False)
            frames[side].attrs["units"] = dict(enumerate(units))
    return frames


def check_picture(picture: Path | None, others: Sequence[Path | None]) -> None:
    if picture is None:
        return
    from otmap.evaluation.pictures import check_picture_format

    check_picture_format(picture)
    check_output(picture, others)
    if picture in others:
        raise FileError(f"{picture} is named twice. Give the picture a name of its own.")


def one_map(loaded: Any, batch: str | None) -> Any:
    """A single map as it is, or one batch's out of those that `correct` saved."""
    if not hasattr(loaded, "batches"):
        require(batch is None, "This map is not one of batches. Leave out --batch.")
        return loaded
    require(
        batch is not None,
        f"Choose one of the map's batches with --batch: {', '.join(loaded.batches)}.",
    )
    loaded[batch].reading = loaded.reading
    return loaded[batch]
