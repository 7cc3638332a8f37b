"""Photographs: PNG and JPEG, grey or colour, with alpha, 16 bits or an EXIF rotation."""

import io
import struct
import warnings
import zlib
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from PIL import ExifTags, Image, ImageCms

from otmap.errors import FileError, LimitError
from otmap.io.output.atomic import atomic_output
from otmap.limits import MAX_PIXELS, check_limit

FORMATS = {".png": "PNG", ".jpg": "JPEG", ".jpeg": "JPEG"}
_SHRINK = "Scale the image down first."
#: For each EXIF orientation: swap the axes, then mirror the rows, then the columns.
_ORIENTATIONS = {
    2: (False, False, True),
    3: (False, True, True),
    4: (False, True, False),
    5: (True, False, False),
    6: (True, False, True),
    7: (True, True, True),
    8: (True, True, False),
}


@dataclass(frozen=True)
class Picture:
    """Upright pixels, uint8 or uint16: `color` is (height, width, 1 or 3)."""

    color: np.ndarray
    alpha: np.ndarray | None = None
    #: EXIF, resolution and colour profile, as arguments of Pillow's `save`.
    metadata: dict[str, Any] = field(default_factory=dict)

    @property
    def white(self) -> int:
        return int(np.iinfo(self.color.dtype).max)


def is_image(path: str | PathLike[str]) -> bool:
    return Path(path).suffix.lower() in FORMATS


def check_image_output(path: str | PathLike[str], picture: Picture) -> None:
    if not is_image(path):
        raise FileError(f"Cannot write an image as {path}. End its name in .png or .jpg.")
    transparent = picture.alpha is not None and picture.alpha.min() < picture.white
    if transparent and FORMATS[Path(path).suffix.lower()] == "JPEG":
        raise FileError(f"The image has transparency, which {path} would lose. Write a .png.")


def read_image(path: str | PathLike[str]) -> Picture:
    """An 8-bit image with a colour profile is converted to sRGB; a 16-bit one keeps its profile."""
    if not Path(path).is_file():
        raise FileError(f"There is no image at {path}. Check the path.")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Pillow's notes on large images and odd EXIF
            return _read(Path(path))
    except Image.DecompressionBombError as error:
        raise LimitError(f"{path} has more than {MAX_PIXELS:,} pixels. {_SHRINK}") from error
    except (OSError, SyntaxError, ValueError, struct.error) as error:
        raise FileError(
            f"{path} is damaged, or is not a PNG or JPEG image. Save it again as one of those."
        ) from error


def write_image(path: str | PathLike[str], picture: Picture) -> None:
    check_image_output(path, picture)
    kind, pixels = FORMATS[Path(path).suffix.lower()], picture.color
    if picture.alpha is not None and kind == "PNG":
        pixels = np.dstack([pixels, picture.alpha])
    with atomic_output(path, _reopen) as temporary:
        if pixels.dtype == np.uint16 and kind == "PNG":
            _write_deep_png(temporary, pixels, picture.metadata)
            return
        if pixels.dtype == np.uint16:
            pixels = (np.minimum(pixels, 65535 - 128) + 128) // 257
        image = Image.fromarray(
            pixels.astype(np.uint8, copy=False).squeeze(2 if pixels.shape[2] == 1 else ())
        )
        quality = {"quality": 95, "subsampling": 0} if kind == "JPEG" else {"compress_level": 3}
        image.save(temporary, kind, **quality, **picture.metadata)


def _reopen(path: Path) -> None:
    with warnings.catch_warnings(action="ignore"), Image.open(path) as image:
        image.verify() if image.format == "PNG" else image.load()


def _read(path: Path) -> Picture:
    with Image.open(path, formats=["PNG", "JPEG"]) as image:
        check_limit(f"Pixels in {path}", image.width * image.height, MAX_PIXELS, _SHRINK)
        layout = image.tile[0][3] if image.format == "PNG" else ""
        metadata = {key: image.info[key] for key in ("dpi", "icc_profile") if image.info.get(key)}
        if isinstance(layout, str) and layout.endswith(";16B"):
            pixels = _deep_pixels(path, layout)
            if isinstance(key := image.info.get("transparency"), int | tuple):
                opaque = (pixels != np.array(key)).any(2)
                pixels = np.dstack([pixels, opaque.astype(np.uint16) * 65535])
        else:
            pixels = _srgb_pixels(image, metadata.pop("icc_profile", None))
        exif = image.getexif()
        orientation = exif.pop(ExifTags.Base.Orientation, 1)
        if exif:
            metadata["exif"] = exif.tobytes()
    swap, mirror_rows, mirror_columns = _ORIENTATIONS.get(orientation, (False, False, False))
    pixels = pixels.swapaxes(0, 1) if swap else pixels
    pixels = pixels[:: -1 if mirror_rows else 1, :: -1 if mirror_columns else 1]
    if pixels.shape[2] in (2, 4):
        return Picture(pixels[..., :-1], pixels[..., -1], metadata)
    return Picture(pixels, None, metadata)


def _srgb_pixels(image: Image.Image, profile: bytes | None) -> np.ndarray:
    mode = "L" if image.mode in ("1", "L", "LA") else "RGB"
    mode += "A" if image.has_transparency_data else ""
    if image.mode != "CMYK":
        image = image.convert(mode)
    if profile and mode.startswith("RGB"):
        try:
            srgb = ImageCms.createProfile("sRGB")
            own = ImageCms.ImageCmsProfile(io.BytesIO(profile))
            image = ImageCms.profileToProfile(image, own, srgb, outputMode=mode) or image
        except (OSError, ImageCms.PyCMSError):
            pass  # viewers also ignore a profile that they cannot use
    return np.atleast_3d(np.asarray(image if image.mode == mode else image.convert(mode)))


def _deep_pixels(path: Path, layout: str) -> np.ndarray:
    """Pillow keeps only the high bytes of 16-bit colour, so decode again for the low ones."""

    def decode(as_layout: str) -> np.ndarray:
        with Image.open(path) as image:
            image.tile = [tile._replace(args=as_layout) for tile in image.tile]
            return np.atleast_3d(np.asarray(image))

    if layout == "I;16B":
        return decode(layout).astype(np.uint16)
    if layout == "LA;16B":
        return decode("RGBA").view(">u2").astype(np.uint16)
    pixels = decode(layout).astype(np.uint16)
    pixels <<= 8
    pixels |= decode(layout.replace("16B", "16L"))
    return pixels


def _write_deep_png(path: Path, pixels: np.ndarray, metadata: dict[str, Any]) -> None:
    """Pillow cannot write 16-bit colour."""
    height, width, channels = pixels.shape
    with path.open("wb") as file:

        def chunk(name: bytes, data: bytes) -> None:
            file.write(struct.pack(">I", len(data)) + name + data)
            file.write(struct.pack(">I", zlib.crc32(name + data)))

        file.write(b"\x89PNG\r\n\x1a\n")
        color_type = {1: 0, 2: 4, 3: 2, 4: 6}[channels]
        chunk(b"IHDR", struct.pack(">IIBBBBB", width, height, 16, color_type, 0, 0, 0))
        if "icc_profile" in metadata:
            chunk(b"iCCP", b"ICC profile\0\0" + zlib.compress(metadata["icc_profile"]))
        if "dpi" in metadata:
            chunk(
                b"pHYs", struct.pack(">IIB", *(round(dots / 0.0254) for dots in metadata["dpi"]), 1)
            )
        if "exif" in metadata:
            chunk(b"eXIf", metadata["exif"].removeprefix(b"Exif\0\0"))
        compressor = zlib.compressobj(1)
        for row in pixels:
            if data := compressor.compress(b"\0" + row.astype(">u2").tobytes()):
                chunk(b"IDAT", data)
        chunk(b"IDAT", compressor.flush())
        chunk(b"IEND", b"")
