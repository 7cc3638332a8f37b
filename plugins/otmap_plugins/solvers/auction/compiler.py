"""The old place of these names."""

from otmap.toolkit import kernel
from otmap_plugins.solvers.vectors import LANES, lanes_below, lowest_bit

__all__ = ["LANES", "kernel", "lanes_below", "lowest_bit"]
