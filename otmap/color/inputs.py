"""The forms in which a caller may hold a picture."""

from os import PathLike
from typing import Any

import numpy as np
from PIL import Image

from otmap.errors import DataError
from otmap.io.formats.images import Picture, from_pillow, read_image, to_pillow


def as_picture(image: Any) -> Picture:
    """From a path, a Pillow image, or an array: 8 or 16 bits, or floats from 0 to 1."""
    if isinstance(image, Picture):
        return image
    if isinstance(image, str | PathLike):
        return read_image(image)
    if isinstance(image, Image.Image):
        return from_pillow(image)
    pixels = np.asarray(image)
    if pixels.ndim not in (2, 3) or not pixels.size or np.atleast_3d(pixels).shape[2] > 4:
        raise DataError(
            f"A picture has shape (height, width, 1 to 4 channels), not {pixels.shape}."
        )
    pixels = np.atleast_3d(pixels)
    if pixels.dtype not in (np.uint8, np.uint16):
        white = 1 if pixels.dtype.kind == "f" else 255
        if pixels.dtype.kind not in "fiu" or not 0 <= pixels.min() <= pixels.max() <= white * 1.001:
            raise DataError(f"A picture of {pixels.dtype} must have values from 0 to {white}.")
        deep = white == 1
        pixels = (
            np.rint(pixels.astype("f4").clip(0, 1) * 65535).astype("u2")
            if deep
            else pixels.astype("u1")
        )
    if pixels.shape[2] in (2, 4):
        return Picture(pixels[..., :-1], pixels[..., -1])
    return Picture(pixels)


def like(image: Any, picture: Picture) -> Any:
    """The picture in the form that `image` has; a path gives a `Picture`."""
    if isinstance(image, Picture | str | PathLike):
        return picture
    pixels = picture.color if picture.alpha is None else np.dstack([picture.color, picture.alpha])
    if isinstance(image, Image.Image):
        result = to_pillow(pixels)
        result.info.update(picture.metadata)
        return result
    old = np.asarray(image)
    new = (pixels / picture.white if old.dtype.kind == "f" else pixels).astype(old.dtype)
    if picture.alpha is not None:
        new[..., -1] = old[..., -1]
    return new[..., 0] if old.ndim == 2 and new.shape[2] == 1 else new
