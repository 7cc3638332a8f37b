"""The limits that a column keeps within, as the user gives them or as a sample shows them."""

from collections.abc import Mapping, Sequence
from fnmatch import fnmatchcase
from itertools import starmap, zip_longest
from numbers import Integral, Real
from typing import Any

import numpy as np

from otmap.errors import SpecError, did_you_mean, require
from otmap.io.tables.table import tidy
from otmap.metadata.units import MapUnits, has_arbitrary_zero, same_units
from otmap.samples.wide import WideSample

#: "auto", None, one (low, high) for all columns, or one for each named column; or as `--bounds`.
BoundsChoice = str | Mapping[Any, Any] | Sequence[float | None] | None

#: One value that this share of a column has, in at least so many rows, is a spike.
SPIKE_SHARE, SPIKE_ROWS = 0.02, 3
_LEAST_ROWS = 10
#: Zero is a bound if the values come within this many standard deviations of it.
_NEAR = 2.0


def choose_bounds(
    choice: BoundsChoice,
    x: np.ndarray | WideSample,
    y: np.ndarray | WideSample,
    names: Sequence[str] | None,
    units: MapUnits | None = None,
) -> np.ndarray | None:
    """Shape (2, 2, columns): the lows and highs of the target, then those of the source."""
    if choice is None or choice is False or (isinstance(choice, str) and choice.lower() == "none"):
        return None
    source, target = (
        side if isinstance(side, WideSample) else WideSample.of(side) for side in (x, y)
    )
    given, units = _given(choice, names, target.dim), units or MapUnits()
    bounds, reach = np.empty((2, 2, target.dim)), np.empty((2, target.dim))
    for some, values in target.columns():
        bounds[0, :, some] = natural_bounds(values, units.gives[some])
    for some, values in source.columns():
        bounds[1, :, some] = natural_bounds(values, units.takes[some])
        reach[:, some] = values.min(0), values.max(0)
    for column, (low, high) in given.items():
        bounds[0, :, column] = low, high
        if low <= reach[0, column] and reach[1, column] <= high:
            bounds[1, :, column] = low, high
    return bounds


def natural_bounds(points: np.ndarray, units: Sequence[str] = ()) -> np.ndarray:
    """The lower and upper bounds that the columns of `points` suggest, infinite where none.

    If their `units` are known, 0 does not bound degrees Celsius, nor 1 a length.

    Examples:
        >>> import numpy as np, otmap.toolkit
        >>> lows, highs = otmap.toolkit.natural_bounds(np.arange(20.0)[:, None])
    """
    columns = list(zip_longest(points.T, units, fillvalue=""))
    return np.array([[*starmap(end, columns)] for end in (_natural_low, _natural_high)]) + 0.0


def _natural_low(values: np.ndarray, unit: str) -> float:
    least = values.min()
    if len(values) < _LEAST_ROWS or least == values.max():
        return -np.inf
    if is_spike(values, least) and not (least > 0 and _whole(values)):
        return least
    if has_arbitrary_zero(unit):
        return -np.inf
    return 0.0 if least >= 0 and (least <= _NEAR * values.std() or _whole(values)) else -np.inf


def _natural_high(values: np.ndarray, unit: str) -> float:
    least, most = values.min(), values.max()
    if len(values) < _LEAST_ROWS or least == most:
        return np.inf
    # The largest of a few small counts often repeats, but more rarely than the one below it.
    below = values[values < most]
    if is_spike(values, most) and (values == most).sum() > (below == below.max()).sum():
        return most
    if has_arbitrary_zero(unit):
        return np.inf
    if most <= 0:
        return 0.0 if -most <= _NEAR * values.std() else np.inf
    if least >= 0 and 0.5 < most <= 1 and not _whole(values) and same_units(unit or "1", "1"):
        return 1.0
    crowded = least >= 0 and most <= 100 and (values > 99).sum() >= max(3, len(values) / 200)
    return 100.0 if crowded else np.inf


def _whole(values: np.ndarray) -> bool:
    return bool((values == values.round()).all())


def is_spike(values: np.ndarray, at: float) -> bool:
    """Whether at least 2% of `values`, and at least three, equal `at`.

    Examples:
        >>> import numpy as np, otmap.toolkit
        >>> otmap.toolkit.is_spike(np.array([0, 0, 0, 1.5]), 0)
        True
    """
    return bool((values == at).sum() >= max(SPIKE_ROWS, SPIKE_SHARE * len(values)))


def spikes(values: np.ndarray, bounds: Sequence[float]) -> list[float]:
    """The point masses of `values`: those on `bounds`, and one at 0 that rounding cannot explain.

    Examples:
        >>> import numpy as np, otmap.toolkit
        >>> otmap.toolkit.spikes(np.array([0.2, 1, 1, 1]), (0, 1))
        [1.0]
    """
    found = [float(at) for at in bounds if is_spike(values, at)]
    if 0 not in found and is_spike(values, 0) and values.any():
        others = np.unique(values[values != 0], return_counts=True)[1].max()
        found += [0.0] if (values == 0).sum() >= 3 * others else []
    return found


def _given(choice: Any, names: Sequence[str] | None, dim: int) -> dict[int, tuple[float, float]]:
    if choice is True or (isinstance(choice, str) and choice.lower() == "auto"):
        return {}
    if isinstance(choice, str):
        choice = _parsed(choice)
    if not isinstance(choice, Mapping):
        return dict.fromkeys(range(dim), _interval(choice, "every column"))
    return {
        column: _interval(interval, repr(key))
        for key, interval in choice.items()
        for column in _columns(key, names, dim)
    }


def _parsed(text: str) -> dict[str, list[float | None]]:
    parsed = {}
    for item in text.split(","):
        name, _, interval = item.rpartition("=")
        try:
            low, high = (float(end) if end.strip() else None for end in interval.split(":"))
        except ValueError:
            raise SpecError(
                f"Cannot read the bounds '{item}'. Write auto, none, or such as pr=0:,share=0:1."
            ) from None
        parsed[name.strip() or "*"] = [low, high]
    return parsed


def _columns(key: Any, names: Sequence[str] | None, dim: int) -> list[int]:
    """An integer counts from 0, as in Python. Text is a name, a pattern, or a place from 1."""
    own = [tidy(name) for name in names or map(str, range(1, dim + 1))]
    if isinstance(key, Integral) and not (names and str(key) in own):
        require(
            0 <= int(key) < dim, f"There is no column {key} to bound: count from 0 to {dim - 1}."
        )
        return [int(key)]
    wanted = tidy(str(key))
    found = [j for j, name in enumerate(own) if name == wanted]
    found = found or [j for j, name in enumerate(own) if fnmatchcase(name.lower(), wanted.lower())]
    require(bool(found), f"No transported column '{key}' to bound. {did_you_mean(wanted, own)}")
    return found


def _interval(given: Any, what: str) -> tuple[float, float]:
    ends = [None, None] if given is None else list(given) if np.iterable(given) else []
    require(
        len(ends) == 2 and all(end is None or isinstance(end, Real) for end in ends),
        f"The bounds of {what} must be (low, high), with None for an open end, not {given!r}.",
    )
    low, high = (
        sign * np.inf if end is None else end for end, sign in zip(ends, (-1, 1), strict=True)
    )
    require(low < high, f"The lower bound of {what}, {low:g}, must be below the upper, {high:g}.")
    return float(low), float(high)
