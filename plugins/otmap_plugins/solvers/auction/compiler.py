"""The old place of `otmap_plugins.solvers.compiler`."""

from otmap_plugins.solvers.compiler import LANES, kernel, lanes_below, lowest_bit

__all__ = ["LANES", "kernel", "lanes_below", "lowest_bit"]
