"""Turn users' conditions, numbers or categories, into the vectors that networks take."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd
import torch

from otmap._runtime.limits import MAX_CATEGORIES, check_limit
from otmap.errors import DataError, OtmapWarning, did_you_mean, require
from otmap.metadata.dates import CYCLES, is_date, places_in_cycle

#: The period of the only condition, or those of some conditions by name.
Periods = float | Mapping[str, float] | None

_HARMONICS = 3
#: The harmonics bridge a gap up to this share of the period, or multiple of the next widest.
BRIDGED_GAP, _GAP_RATIO = 1 / 8, 2


@dataclass(frozen=True)
class Condition:
    """One column: categories, encoded one-hot, or numbers, scaled from `low..high` to -1..1.

    Numbers with a `period` are encoded as the cosines and sines of their first harmonics. If they
    cover only an arc of the circle, that is `low..high`, and other numbers count as its nearer end.
    """

    name: str
    categories: Sequence[str] = ()
    low: float = 0.0
    high: float = 0.0
    period: float = 0.0

    @property
    def width(self) -> int:
        return len(self.categories) or (2 * _HARMONICS if self.period else 1)

    def encode(self, values: pd.Series) -> np.ndarray:
        if values.isna().any():
            row = int(values.isna().to_numpy().argmax()) + 1
            raise DataError(
                f"The condition '{self.name}' is missing in row {row}. Give it a value."
            )
        return self._one_hot(values) if self.categories else self._scaled(values)

    def _one_hot(self, values: pd.Series) -> np.ndarray:
        text = values.astype(str)
        codes = pd.Index(self.categories).get_indexer(text)
        if (codes < 0).any():
            unknown = text[codes < 0].iloc[0]
            raise DataError(
                f"The map was not trained on {self.name} = '{unknown}'. "
                + did_you_mean(unknown, self.categories)
            )
        return np.eye(self.width)[codes]

    def numbers(self, values: pd.Series) -> np.ndarray:
        """Finite ones, and within one period if there is one."""
        if self.period and self.name in CYCLES:
            values = pd.Series(places_in_cycle(self.name, values))
        numbers = pd.to_numeric(values, errors="coerce").to_numpy(float)
        if not np.isfinite(numbers).all():
            wrong = values[~np.isfinite(numbers)].iloc[0]
            raise DataError(f"The condition '{self.name}' must be a finite number, not '{wrong}'.")
        if not self.period:
            return numbers
        # Rounded, so that 0 and a whole period are one value.
        return (np.round(numbers / self.period, 12) % 1).round(12) * self.period

    def _scaled(self, values: pd.Series) -> np.ndarray:
        numbers = self.numbers(values)
        placed = self._around_arc(numbers) if self.period else numbers
        slack = 1e-6 * max(abs(self.low), abs(self.high))
        if self.has_range and ((placed < self.low - slack) | (placed > self.high + slack)).any():
            warnings.warn(
                f"The condition '{self.name}' lies outside the trained range, {self.range}: the "
                "map is extrapolating.",
                OtmapWarning,
                stacklevel=2,
            )
        if self.period:
            return self.features(torch.tensor(numbers)[:, None]).numpy()
        return self.scale(numbers)[:, None]

    @property
    def has_range(self) -> bool:
        return not self.period or self.low < self.high

    @property
    def range(self) -> str:
        return f"{self.low:g} to {self.high - self.period * (self.high > self.period):g}"

    def _around_arc(self, numbers: Any) -> Any:
        """The same places on the circle, within half a period of the arc's middle."""
        turns = (numbers - (self.low + self.high) / 2) / self.period
        return numbers - self.period * turns.round()

    def features(self, numbers: torch.Tensor) -> torch.Tensor:
        """Shape (rows, width), from a column of a numeric condition."""
        if not self.period:
            return self.scale(numbers)
        if self.has_range:  # harmonics that were fitted to an arc can do anything beyond it
            numbers = self._around_arc(numbers).clamp(self.low, self.high)
        # Each harmonic changes more slowly than the first, so that near codes mean near values.
        angles, orders = numbers * (2 * math.pi / self.period), range(1, _HARMONICS + 1)
        return torch.cat([f(k * angles) / k**2 for k in orders for f in (torch.cos, torch.sin)], 1)

    def spell(self, encoded: Any) -> str:
        if self.categories:
            return self.categories[int(encoded.argmax())]
        if self.period:
            turns = round(math.atan2(encoded[1], encoded[0]) / (2 * math.pi), 6) % 1
            return f"{turns * self.period:.4g}"
        return f"{self.low + (float(encoded[0]) + 1) / 2 * (self.high - self.low):g}"

    def scale(self, numbers: Any) -> Any:
        """Arrays or tensors of this numeric condition, as the networks take them."""
        half_range = (self.high - self.low) / 2
        return (numbers - (self.low + self.high) / 2) * (1 / half_range if half_range else 0)


@dataclass(frozen=True)
class Conditions:
    """All the condition columns of a map; none for a plain one."""

    columns: Sequence[Condition] = ()

    @classmethod
    def learn(cls, table: pd.DataFrame, periods: Periods = None) -> Self:
        columns, given = [], _periods_by_name(periods, [*map(str, table)])
        for name, values in table.items():
            # An hour that is a plain number may be the time since a treatment.
            is_cycle = name == "dayofyear" or (name in CYCLES and is_date(values.iloc[0]))
            if period := given.get(str(name), CYCLES[str(name)] if is_cycle else 0):
                places = Condition(str(name), period=period).numbers(values.dropna())
                columns.append(Condition(str(name), (), *_covered_arc(places, period), period))
                continue
            if pd.api.types.is_numeric_dtype(values) and not pd.api.types.is_bool_dtype(values):
                columns.append(Condition(str(name), (), float(values.min()), float(values.max())))
                continue
            categories = sorted(values.dropna().astype(str).unique())
            what = f"Categories of the condition '{name}'"
            check_limit(what, len(categories), MAX_CATEGORIES, "Is it an identifier?")
            columns.append(Condition(str(name), categories))
        return cls(columns)

    @classmethod
    def from_json(cls, stored: Sequence[Mapping[str, Any]]) -> Self:
        return cls([Condition(**column) for column in stored])

    def to_json(self) -> list[dict[str, Any]]:
        stored = map(asdict, self.columns)
        return [{k: v for k, v in each.items() if v or k != "period"} for each in stored]

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    @property
    def width(self) -> int:
        return sum(column.width for column in self.columns)

    @property
    def periodic(self) -> tuple[int, ...]:
        """The encoded columns that repeat."""
        return tuple(j for j, order in enumerate(self.harmonics) if order)

    @property
    def harmonics(self) -> tuple[int, ...]:
        """For each encoded column, which harmonic it is, or 0."""
        return tuple(j // 2 + 1 if c.period else 0 for c in self.columns for j in range(c.width))

    def encode_blindly(self, given: torch.Tensor) -> torch.Tensor:
        """From a tensor of numbers whose values cannot be read."""
        if not self.columns or any(column.categories for column in self.columns):
            raise DataError("Under vmap or export, only a numeric condition can be a tensor.")
        given = given.reshape(-1, len(self.columns))
        return torch.cat([c.features(given[:, j : j + 1]) for j, c in enumerate(self.columns)], 1)

    def encode(self, given: Any, rows: int) -> torch.Tensor | None:
        """A `(rows, width)` tensor from one value for all rows, or one for each."""
        if not self.columns:
            if given is not None:
                raise DataError("This map takes no condition: it was fitted without one.")
            return None
        if given is None:
            raise DataError(f"This map is conditional. Give a value of {', '.join(self.names)}.")
        parts = []
        for column, values in zip(self.columns, self._split(given), strict=True):
            if np.ndim(values) > 1 or np.size(values) not in (1, rows):
                raise DataError(
                    f"The condition '{column.name}' has {np.size(values)} values for {rows} "
                    "points. Give one value, or one for each point."
                )
            encoded = column.encode(pd.Series(np.atleast_1d(np.asarray(values))))
            parts.append(torch.from_numpy(encoded).expand(rows, -1))
        return torch.cat(parts, 1)

    def spell(self, encoded: np.ndarray | torch.Tensor | None) -> str:
        """One encoded condition in the user's words."""
        if encoded is None:
            return ""
        words, start = [], 0
        for column in self.columns:
            words.append(f"{column.name} = {column.spell(encoded[start : start + column.width])}")
            start += column.width
        return ", ".join(words)

    def _split(self, given: Any) -> list[Any]:
        if isinstance(given, pd.DataFrame | Mapping):
            named = {str(name): values for name, values in given.items()}
            if missing := [name for name in self.names if name not in named]:
                raise DataError(f"The condition lacks {', '.join(missing)}. Give each a value.")
            return [_on_host(named[name]) for name in self.names]
        given = _on_host(given)
        values = np.asarray(given, dtype=None if hasattr(given, "dtype") else object)
        if len(self.columns) == 1 and values.ndim < 2:
            return [values]
        if values.ndim not in (1, 2) or values.shape[-1] != len(self.columns):
            raise DataError(f"The condition needs one value for each of {', '.join(self.names)}.")
        return list(values.T)


def _covered_arc(places: np.ndarray, period: float) -> tuple[float, float]:
    """Its ends, if one gap is far wider than chance or a regular spacing leaves; or else zeros."""
    places = np.unique(places)
    if len(places) < 3:
        return 0.0, 0.0
    gaps = np.diff(places, append=places[0] + period)
    second, widest = np.argsort(gaps)[-2:]
    if gaps[widest] <= max(_GAP_RATIO * gaps[second], BRIDGED_GAP * period):
        return 0.0, 0.0
    start = places[(widest + 1) % len(places)]
    return float(start), float(start + period - gaps[widest])


def _periods_by_name(periods: Periods, names: Sequence[str]) -> dict[str, float]:
    if periods is None:
        return {}
    require(bool(names), "A period belongs to a condition, and there is none. Give one.")
    if not isinstance(periods, Mapping):
        require(len(names) == 1, f"Say whose period that is, by name: {', '.join(names)}.")
        periods = {names[0]: periods}
    for name, period in periods.items():
        require(name in names, f"There is no condition '{name}'. {did_you_mean(name, names)}")
        is_length = isinstance(period, Real) and 0 < float(period) < math.inf
        require(is_length, f"The period of '{name}' must be a positive number, not {period!r}.")
    return {name: float(period) for name, period in periods.items()}


def condition_table(given: Any, rows: int, label: str) -> pd.DataFrame:
    """Training conditions as a table with one row for each point."""
    given = _on_host(given)
    if isinstance(given, pd.Series):
        table = given.to_frame("condition" if given.name is None else given.name)
    elif isinstance(given, pd.DataFrame | Mapping):
        table = pd.DataFrame(given)
    elif np.ndim(given) in (1, 2):
        table = pd.DataFrame(given)
        several = table.shape[1] > 1
        table.columns = [f"condition{i + 1}" for i in table] if several else ["condition"]
    else:
        raise DataError(f"The {label}'s condition needs one value for each of its {rows} rows.")
    if len(table) != rows:
        raise DataError(f"The {label} has {rows} rows, but its condition has {len(table)}.")
    return table.rename(columns=str).reset_index(drop=True).infer_objects()


def _on_host(values: Any) -> Any:
    return values.detach().cpu().numpy() if isinstance(values, torch.Tensor) else values
