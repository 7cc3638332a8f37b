"""The figure that methods are ranked by, and how it is printed."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import pandas as pd

#: Each error's heading, and the factor and the unit that it is printed with.
ERRORS = {
    "rel_l2": ("relative L2 error (%)", 100, "%"),
    "l2_uvp": ("L2-UVP (%)", 1, "% L2-UVP"),
    "draw_error": ("error of the draws (%)", 1, "% in draws"),
    "energy_distance": ("energy distance", 1, "ED"),
}


@dataclass(frozen=True)
class Measure:
    """`best` is "lowest", "highest", or the number to be nearest to."""

    name: str
    best: Any = "lowest"

    @classmethod
    def for_cells(cls, cells: pd.DataFrame, wanted: str | None, best: Mapping[str, Any]) -> Self:
        """The wanted one; failing that an error against the truth, and then the energy distance."""
        choices = wanted, "rel_l2", "draw_error"
        names = (name for name in choices if name in cells and cells[name].notna().any())
        name = next(names, None) or "energy_distance"
        return cls(name, best.get(name, "lowest"))

    @classmethod
    def badness_of(cls, metrics: Mapping[str, Any], wanted: str | None) -> float:
        """That of one run. It is NaN for a run that failed."""
        measure = cls.for_cells(pd.DataFrame([metrics]), wanted, metrics.get("best", {}))
        return measure.badness(metrics.get(measure.name, math.nan))

    def badness(self, value: float) -> float:
        if isinstance(self.best, str):
            return -value if self.best == "highest" else value
        return abs(value - self.best)


def heading(name: str) -> str:
    return ERRORS[name][0] if name in ERRORS else name


def factor(name: str) -> float:
    return ERRORS[name][1] if name in ERRORS else 1


def unit(name: str) -> str:
    return ERRORS[name][2] if name in ERRORS else name


def with_spread(mean: float, deviation: float) -> str:
    """The deviation to two digits, or one if it starts with 3 or more, and the mean to match.

    A mean without a spread gets three digits, and none gets more than five.
    """
    if not math.isfinite(mean):
        return "-"
    size = math.floor(math.log10(abs(mean))) if mean else 0
    if not deviation > 0:
        return _rounded(mean, 2 - size)
    place = math.floor(math.log10(deviation))
    decimals = min(-place + (deviation < 2.95 * 10**place), 4 - size)
    return f"{_rounded(mean, decimals)} ± {_rounded(deviation, decimals)}"


def _rounded(value: float, decimals: int) -> str:
    return f"{round(value, decimals) + 0.0:.{max(decimals, 0)}f}"
