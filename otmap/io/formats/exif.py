"""A photograph's EXIF tags, on their way to a new file."""

from contextlib import suppress
from typing import Any

import numpy as np
from PIL import ExifTags, Image

#: Tags that say how a TIFF stores its pixels, which Pillow reads as EXIF.
_STORAGE_TAGS = (*range(254, 267), 273, *range(277, 282), 284, 317, *range(320, 342), 347, 34675)
_GROUPS = (ExifTags.IFD.Exif, ExifTags.IFD.GPSInfo, ExifTags.IFD.Interop)


def writable_exif(image: Image.Image) -> Image.Exif:
    """Cameras and editors write tags of the wrong type. Those are left out, and the rest kept."""
    kept = Image.Exif()
    with suppress(Exception):  # Pillow raises all sorts on such tags
        old = image.getexif()
        tags = {tag: old[tag] for tag in old if tag not in _STORAGE_TAGS}
        kept.load(_packed(_writable(old, tags, ())))
    return kept


def _writable(exif: Image.Exif, tags: dict[int, Any], groups: tuple[int, ...]) -> dict[int, Any]:
    kept = {}
    for tag, value in tags.items():
        with suppress(Exception):
            if tag in _GROUPS and tag not in groups:
                value = _writable(exif, exif.get_ifd(tag), (*groups, tag))
            alone = {tag: value}
            for group in reversed(groups):
                alone = {group: alone}
            (again := Image.Exif()).load(_packed(alone))
            again.tobytes()
            kept[tag] = value
    return kept


def _packed(tags: dict[int, Any]) -> bytes:
    exif = Image.Exif()
    exif.update(tags)
    return exif.tobytes()


def bring_up_to_date(exif: Image.Exif, pixels: np.ndarray, swap: bool, to_srgb: bool) -> bool:
    """Says whether any tag is left."""
    tag = ExifTags.Base
    if swap and tag.XResolution in exif and tag.YResolution in exif:
        exif[tag.XResolution], exif[tag.YResolution] = exif[tag.YResolution], exif[tag.XResolution]
    new = {tag.ExifImageWidth: pixels.shape[1], tag.ExifImageHeight: pixels.shape[0]}
    for tags in (exif, exif.get_ifd(ExifTags.IFD.Exif)) if ExifTags.IFD.Exif in exif else (exif,):
        tags.update({key: value for key, value in new.items() if key in tags})
        if to_srgb:
            tags.update({tag.ColorSpace: 1} if tag.ColorSpace in tags else {})
            for each in (
                tag.Gamma,
                tag.WhitePoint,
                tag.PrimaryChromaticities,
                ExifTags.IFD.Interop,
            ):
                tags.pop(each, None)
    return bool(exif)
