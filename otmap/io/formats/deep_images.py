"""Colour with 16 bits a channel, of which Pillow reads only the high bytes, and writes none."""

import struct
import sys
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, TiffImagePlugin


def deep_layout(image: Any) -> str:
    """How the decoder lays out 16-bit pixels, such as "RGB;16B"; else ''."""
    arguments = image.tile[0][3] if image.format in ("PNG", "TIFF") and image.tile else ""
    layout = arguments if isinstance(arguments, str) else arguments[0]
    return layout if layout[-4:] in (";16B", ";16L", ";16N") and layout[0] in "RL" else ""


def read_deep(path: Path, layout: str) -> np.ndarray:
    """Decode a second time, with the bytes swapped, for the low ones."""

    def decode(as_layout: str) -> np.ndarray:
        image: Any
        with Image.open(path) as image:
            image.tile = [
                tile._replace(
                    args=as_layout if isinstance(tile[3], str) else (as_layout, *tile[3][1:])
                )
                for tile in image.tile
            ]
            return np.atleast_3d(np.asarray(image))

    if layout == "LA;16B":
        return decode("RGBA").view(">u2").astype(np.uint16)
    is_big = layout[-1] == "B" or (layout[-1], sys.byteorder) == ("N", "big")
    pixels = decode(layout).astype(np.uint16)
    pixels <<= 8
    pixels |= decode(layout[:-1] + ("L" if is_big else "B"))
    return pixels


def write_deep_tiff(path: Path, pixels: np.ndarray, metadata: dict[str, Any]) -> None:
    height, width, channels = pixels.shape
    tags = Image.Exif()
    tags.load(metadata.get("exif", b""))
    directory = TiffImagePlugin.ImageFileDirectory_v2(prefix=b"II")
    directory.update({tag: value for tag, value in tags.items() if isinstance(value, str)})
    directory.update({256: width, 257: height, 258: (16,) * channels, 259: 1, 273: 0})
    directory.update({262: 1 + (channels > 2), 277: channels, 278: height, 279: pixels.nbytes})
    if channels in (2, 4):
        directory[338] = 2  # the last channel is alpha
    if "icc_profile" in metadata:
        directory[34675] = metadata["icc_profile"]
    if "dpi" in metadata:
        directory.update({282: metadata["dpi"][0], 283: metadata["dpi"][1], 296: 2})
    with path.open("wb") as file:
        directory.save(file)  # which points the pixels' offset past itself
        file.writelines(row.astype("<u2").tobytes() for row in pixels)


def write_deep_png(path: Path, pixels: np.ndarray, metadata: dict[str, Any]) -> None:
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
