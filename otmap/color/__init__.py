"""Colour transfer: give one photograph the palette of another."""

from otmap.color.lookup import lookup_table, recolor, write_cube
from otmap.color.palette import fit_palette, sample_colors
from otmap.io.formats.images import Picture, read_image, write_image

__all__ = [
    "Picture",
    "fit_palette",
    "lookup_table",
    "read_image",
    "recolor",
    "sample_colors",
    "write_cube",
    "write_image",
]
