"""The place of a date in its year or its day, in any calendar."""

import re
from typing import Any

import numpy as np

from otmap._runtime.host import imported

#: The conditions that any column of dates offers, with their periods.
CYCLES = {"dayofyear": 365.0, "hour": 24.0}
_DATE = re.compile(r"-?\d{1,5}-(0[1-9]|1[0-2])-([0-3]\d)(?:[T ](\d\d):(\d\d).*)?")
_DAYS = np.array([31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])


def is_date(value: Any) -> bool:
    """A date of any library, or its text in the order of ISO 8601."""
    return bool(_DATE.fullmatch(str(value).strip()))


def places_in_cycle(cycle: str, values: Any) -> np.ndarray:
    """Every year has 365 days here, so that calendars agree. A value that is no date stays."""
    codes, distinct = imported("pandas").factorize(values)
    return np.array([*(_place(cycle, each) for each in distinct), np.nan], object)[codes]


def _place(cycle: str, value: Any) -> Any:
    if not (date := _DATE.fullmatch(str(value).strip())):
        return value
    month, day, hour, minute = (int(part or 0) for part in date.groups())
    if cycle == "hour":
        return hour + minute / 60
    return float(_DAYS[: month - 1].sum() + min(day, _DAYS[month - 1]))
