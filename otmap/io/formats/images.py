"""Photographs in whatever Pillow reads: grey or colour, with alpha, 16 bits or a rotation."""

import io
import re
import struct
from dataclasses import dataclass, field
from functools import cache
from importlib.util import find_spec
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from PIL import ExifTags, Image, ImageCms, UnidentifiedImageError

from otmap._runtime.host import imported, quiet
from otmap._runtime.limits import MAX_PIXELS, check_limit
from otmap.errors import FileError, LimitError, MissingExtraError, install_hint
from otmap.io.formats.deep_images import deep_layout, read_deep, write_deep_png, write_deep_tiff
from otmap.io.formats.exif import bring_up_to_date, writable_exif
from otmap.io.output.atomic import atomic_output

FORMATS = {".png": "PNG", ".jpg": "JPEG", ".jpeg": "JPEG"}
#: Formats that hold no photograph, or that Pillow leaves to another program.
_NOT_PHOTOGRAPHS = {"EPS", "WMF", "PDF", "BUFR", "GRIB", "HDF5", "MPEG", "ICO", "ICNS", "PALM"}
_WITH_ALPHA = {"PNG", "WEBP", "TIFF", "GIF", "AVIF", "HEIF", "TGA", "JPEG2000", "QOI", "DDS", "SGI"}
_DEEP_WRITERS = {"PNG": write_deep_png, "TIFF": write_deep_tiff}
_QUALITY: dict[str, dict[str, Any]] = {
    "JPEG": {"quality": 95, "subsampling": 0},
    "PNG": {"compress_level": 3},
    **{kind: {"quality": 95} for kind in ("WEBP", "AVIF", "HEIF")},
}
_UNSUPPORTED = "(?i)unsupported|unimplemented|not available|MAX_TEXT"
#: What PNG can hold. Some cameras write the largest integer, or 0/0, for no resolution.
_MOST_DPI = 1e8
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
    """An upright image of 8 or 16 bits a channel.

    Attributes:
        color: The pixels, uint8 or uint16, of shape (height, width, 1 or 3).
        alpha: Their opacity, of shape (height, width), or None.
        metadata: EXIF, resolution and colour profile, as arguments of Pillow's `save`.
    """

    color: np.ndarray
    alpha: np.ndarray | None = None
    metadata: dict[str, Any] = field(default_factory=dict)

    @property
    def white(self) -> int:
        """The highest level: 255 or 65,535."""
        return int(np.iinfo(self.color.dtype).max)


@cache
def _formats() -> dict[str, str]:
    """Each suffix's format, with HEIC if its extra is installed."""
    if find_spec("pillow_heif"):
        imported("pillow_heif").register_heif_opener()
    known = Image.registered_extensions().items()
    return {suffix: kind for suffix, kind in known if kind not in _NOT_PHOTOGRAPHS}


def is_image(path: str | PathLike[str]) -> bool:
    return Path(path).suffix.lower() in _formats()


def check_image_output(path: str | PathLike[str], picture: Picture) -> None:
    suffix = Path(path).suffix.lower()
    if (kind := _formats().get(suffix)) not in Image.SAVE:
        _require_library(path, suffix[1:])
        raise FileError(f"Cannot write an image as {path}. End its name in .png, .jpg or .tif.")
    transparent = picture.alpha is not None and picture.alpha.min() < picture.white
    if transparent and kind not in _WITH_ALPHA:
        raise FileError(f"The image has transparency, which {path} would lose. Write a .png.")


def read_image(path: str | PathLike[str]) -> Picture:
    """Read the image at `path`. 8 bits are converted to sRGB; 16 bits keep their colour profile.

    Examples:
        >>> import otmap.color, PIL.Image
        >>> PIL.Image.new("RGB", (4, 2)).save("small.png")
        >>> picture = otmap.color.read_image("small.png")
    """
    if not (path := Path(path)).is_file():
        raise FileError(f"There is no image at {path}. Check the path.")
    formats = [kind for kind in dict.fromkeys(_formats().values()) if kind in Image.OPEN]
    try:
        with quiet(), Image.open(path, formats=formats) as image:  # about size and odd EXIF
            check_limit(f"Pixels in {path}", image.width * image.height, MAX_PIXELS, _SHRINK)
            if getattr(image, "is_animated", False) and image.format not in ("MPO", "HEIF", "PSD"):
                raise FileError(f"{path} has several frames or pages. Save one of them alone.")
            layout = deep_layout(image)
            return from_pillow(image, read_deep(path, layout) if layout else None, str(path))
    except Image.DecompressionBombError as error:
        raise LimitError(f"{path} has more than {MAX_PIXELS:,} pixels. {_SHRINK}") from error
    except PermissionError as error:
        raise FileError(f"Cannot read {path}: permission denied. Make it readable.") from error
    except UnidentifiedImageError as error:
        with path.open("rb") as file:
            start = file.read(12)
        _require_library(path, start[8:].decode("latin-1") if start[4:8] == b"ftyp" else "")
        if start.startswith((b"\x89PNG", b"\xff\xd8\xff", b"GIF8")):
            raise FileError(f"{path} is damaged or cut short. Copy it again.") from error
        raise FileError(
            f"{path} is in no format that Pillow reads. Save it as PNG or JPEG."
        ) from error
    except (OSError, SyntaxError, ValueError, EOFError, RuntimeError, struct.error) as error:
        if re.search(_UNSUPPORTED, str(error)):
            raise FileError(
                f"{path} uses a feature that Pillow lacks ({error}). Save it as PNG or JPEG."
            ) from error
        raise FileError(f"{path} is damaged or cut short ({error}). Copy it again.") from error


def _require_library(path: object, brand: str) -> None:
    if brand in ("heic", "heif", "heix", "hevc", "mif1", "msf1") and ".heic" not in _formats():
        raise MissingExtraError(f"{path} is HEIC, which needs: {install_hint('heic')}.")
    if brand in ("avif", "avis") and ".avif" not in _formats():
        raise MissingExtraError(f'{path} is AVIF, which needs: pip install "Pillow>=11.3".')


def write_image(path: str | PathLike[str], picture: Picture) -> None:
    """Write `picture` to `path`, in the format that the suffix names.

    Examples:
        >>> import numpy as np, otmap.color
        >>> otmap.color.write_image("black.png", otmap.color.Picture(np.zeros((2, 4, 3), "uint8")))
    """
    check_image_output(path, picture)
    kind, pixels = _formats()[Path(path).suffix.lower()], picture.color
    if picture.alpha is not None and kind in _WITH_ALPHA:
        pixels = np.dstack([pixels, picture.alpha])
    with atomic_output(path, _reopen) as temporary:
        if pixels.dtype == np.uint16 and kind in _DEEP_WRITERS:
            _DEEP_WRITERS[kind](temporary, pixels, picture.metadata)
            return
        try:
            to_pillow(pixels).save(temporary, kind, **_QUALITY.get(kind, {}), **picture.metadata)
        except (OSError, ValueError, KeyError, struct.error) as error:
            if getattr(error, "errno", None):  # the disk's fault, not the format's
                raise
            raise FileError(f"{kind} cannot hold this image ({error}). Write a .png.") from error


def to_pillow(pixels: np.ndarray) -> Image.Image:
    """Of 8 bits a channel."""
    if pixels.dtype == np.uint16:
        pixels = (np.minimum(pixels, 65535 - 128) + 128) // 257
    pixels = pixels.astype(np.uint8, copy=False)
    return Image.fromarray(pixels[..., 0] if pixels.shape[2] == 1 else pixels)


def _reopen(path: Path) -> None:
    with quiet(), Image.open(path) as image:
        image.verify() if image.format == "PNG" else image.load()


def from_pillow(
    image: Image.Image, deep: np.ndarray | None = None, name: str = "The image"
) -> Picture:
    """Upright, and with metadata that agrees. `deep` are its pixels, if Pillow loses bits."""
    metadata = {key: image.info[key] for key in ("dpi", "icc_profile") if image.info.get(key)}
    if not all(0 < dots < _MOST_DPI for dots in metadata.get("dpi", ())):
        del metadata["dpi"]
    if image.mode.startswith("I;16"):
        deep = np.atleast_3d(np.asarray(image)).astype(np.uint16)
    elif image.mode in ("I", "F"):
        raise FileError(f"{name} has 32-bit values, whose white is unknown. Save it with 8 or 16.")
    profile = metadata.pop("icc_profile", None) if deep is None else None
    pixels = _srgb_pixels(image, profile) if deep is None else deep
    if deep is not None and isinstance(key := image.info.get("transparency"), int | tuple):
        pixels = np.dstack([pixels, (pixels != np.array(key)).any(2).astype(np.uint16) * 65535])
    image.load()  # which turns a TIFF upright, and drops its tag
    exif = writable_exif(image)
    orientation = exif.pop(ExifTags.Base.Orientation, 1)
    swap, mirror_rows, mirror_columns = _ORIENTATIONS.get(orientation, (False, False, False))
    pixels = pixels.swapaxes(0, 1) if swap else pixels
    pixels = pixels[:: -1 if mirror_rows else 1, :: -1 if mirror_columns else 1]
    if swap and "dpi" in metadata:
        metadata["dpi"] = metadata["dpi"][::-1]
    if bring_up_to_date(exif, pixels, swap, to_srgb=bool(profile)):
        metadata["exif"] = exif.tobytes()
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
