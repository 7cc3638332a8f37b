"""Apply a colour map through a look-up table, whose cost does not grow with the picture."""

from os import PathLike
from typing import Any

import numpy as np
import torch
from torch.nn.functional import grid_sample

from otmap.color.inputs import as_picture, like
from otmap.errors import DataError, require
from otmap.io.formats.images import Picture
from otmap.io.output.atomic import atomic_output
from otmap.transport.transport_map import TransportMap

TABLE_SIZE = 65
_PIXELS_PER_BLOCK = 2**19


def lookup_table(
    transport: TransportMap, size: int = TABLE_SIZE, *, inverse: bool = False, t: float = 1.0
) -> np.ndarray:
    """A colour map's RGB values from 0 to 1 on a grid, indexed by blue, then green, then red.

    The grid has `size` levels a channel. The other arguments are those of `recolor`.

    Examples:
        >>> import numpy as np, otmap.color
        >>> x, y = np.random.default_rng(0).random((2, 300, 3))
        >>> otmap.color.lookup_table(otmap.fit(x, y, "gaussian"), 5).shape
        (5, 5, 5, 3)
    """
    require(2 <= size <= 256, f"The table's size must be from 2 to 256, not {size}.")
    require(0 <= t <= 1, f"t must lie between 0 and 1, not {t}.")
    if transport.dim != 3 or transport.condition_names:
        raise DataError(
            f"This is not a colour map: it has {transport.dim} dimensions and "
            f"{len(transport.condition_names)} conditions, where RGB has 3 and none. "
            "Make one with `otmap color --save-map`."
        )
    grid = np.stack(np.meshgrid(*[np.linspace(0, 1, size)] * 3, indexing="ij")[::-1], -1)
    moved = transport.transport(grid, inverse=inverse, warn_outside=False)
    if _gives_grey(transport, inverse):
        moved = moved.mean(-1, keepdims=True)
    return grid + t * (moved.clip(0, 1) - grid)


def recolor(
    picture: Any,
    transport: TransportMap,
    *,
    inverse: bool = False,
    t: float = 1.0,
    dither: bool = False,
) -> Any:
    """The picture with its colours moved. Its type, depth, alpha and metadata stay.

    Args:
        picture: A `Picture`, a path, a Pillow image, or an array with its channels last.
        transport: A map of RGB values from 0 to 1, as `fit_palette` gives.
        inverse: Use the map from the style's colours to the source's.
        t: The strength, from 0 to 1.
        dither: Add noise of less than one level first, which hides banding in smooth gradients.

    Examples:
        >>> import numpy as np, otmap.color
        >>> photo, style = np.random.default_rng(0).integers(256, size=(2, 8, 8, 3), dtype="uint8")
        >>> result = otmap.color.recolor(photo, otmap.color.fit_palette(photo, style, "gaussian"))
    """
    given, picture = picture, as_picture(picture)
    table = torch.from_numpy(lookup_table(transport, inverse=inverse, t=t)).float()
    volume = table.permute(3, 0, 1, 2)[None].contiguous()
    height, width, channels = picture.color.shape
    kept = 1 if channels == 1 and _gives_grey(transport, inverse) else 3
    result = np.empty((height, width, kept), picture.color.dtype)
    rng, rows = np.random.default_rng(0), max(1, _PIXELS_PER_BLOCK // width)
    for top in range(0, height, rows):
        levels = picture.color[top : top + rows].astype(np.float32)
        if dither:
            levels += 0.98 * (rng.random(levels.shape, np.float32) - 0.5)
        places = (torch.from_numpy(levels) * (2 / picture.white) - 1).expand(-1, -1, 3)
        moved = grid_sample(volume, places[None, None], padding_mode="border", align_corners=True)
        result[top : top + rows] = (moved[0, :kept, 0].permute(1, 2, 0) * picture.white).round()
    metadata = dict(picture.metadata)
    if kept != channels:
        metadata.pop("icc_profile", None)  # a grey profile cannot describe colour
    return like(given, Picture(result, picture.alpha, metadata))


def write_cube(path: str | PathLike[str], table: np.ndarray) -> None:
    """Write a `table` from `lookup_table` to `path`, in the .cube format that editors read.

    Examples:
        >>> import numpy as np, otmap.color
        >>> otmap.color.write_cube("black.cube", np.zeros((2, 2, 2, 3)))
    """
    header = f'TITLE "otmap"\nLUT_3D_SIZE {len(table)}\nDOMAIN_MIN 0 0 0\nDOMAIN_MAX 1 1 1'
    with atomic_output(path, lambda new: np.loadtxt(new, skiprows=4)) as temporary:
        np.savetxt(temporary, table.reshape(-1, 3), "%.6f", header=header, comments="")


def _gives_grey(transport: TransportMap, inverse: bool) -> bool:
    return transport.provenance.grey_source if inverse else transport.provenance.grey_target
