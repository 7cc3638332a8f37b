"""Choose and find the columns of DataFrames, by the rules that hold for files."""

import re
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from otmap.errors import DataError, OtmapWarning
from otmap.io.columns.choice import locate, match_columns
from otmap.io.columns.lookup import Names
from otmap.io.columns.roles import find_roles, without_batch_effect
from otmap.io.formats.frame import FrameTable
from otmap.io.tables.options import Selection
from otmap.io.tables.table import listed
from otmap.metadata.column import MEASUREMENT, column_in
from otmap.metadata.dates import CYCLES, is_date


def is_named(points: Any) -> bool:
    return isinstance(points, pd.DataFrame) and list(points) != list(range(points.shape[1]))


def choose_columns(
    frames: Mapping[str, pd.DataFrame],
    columns: Sequence[str] | None,
    ignore: Sequence[str],
    to_correct: bool = False,
) -> tuple[list[str], dict[str, str]]:
    """The first frame's names of the columns to transport, and why the others are left alone.

    A column of numbers that is left alone unasked, or corrected in doubt, earns a warning.
    """
    tables = [Names(FrameTable(frame, f"the {label}")) for label, frame in frames.items()]
    for table in (names.table for names in tables if to_correct):
        table.roles |= without_batch_effect(table, range(len(table.names)))
    selection = Selection(columns, ignore if columns is None else ())  # type: ignore[arg-type]
    match = match_columns(tables, selection, [set() for _ in tables])
    left_alone: dict[str, str] = {}
    numeric: dict[str, None] = {}
    for frame, reasons in zip(frames.values(), match.left_alone, strict=True):
        for j, why in reasons.items():
            left_alone[name := str(frame.columns[j])] = why
            if frame.dtypes.iloc[j].kind in "iuf":
                numeric[f"{name} ({why})"] = None
    doubts = match.doubts if to_correct and not ignore else []
    remarks = [re.sub(r"--(ignore|columns)", r"\1=[...]", doubt) for doubt in doubts]
    if numeric:
        remarks.append(
            f"Left alone: {listed(list(numeric))}. Choose otherwise with columns=[...], or "
            "confirm with ignore=[...]."
        )
    for remark in remarks:
        warnings.warn(remark, OtmapWarning, stacklevel=5)
    first = next(iter(frames.values()))
    return [str(first.columns[j]) for j in match.columns[0]], left_alone


def select_columns(frame: pd.DataFrame, names: Sequence[str], label: str) -> list[Any]:
    """The frame's own labels for the named columns, in the order of `names`."""
    own = [str(column) for column in frame.columns]
    exact: dict[str, list[int]] = {}
    for j, name in enumerate(own):
        exact.setdefault(name, []).append(j)
    found = [exact.get(name, []) for name in names]
    if not all(found):
        lookup = Names(FrameTable(frame.iloc[:0], label))
        taken = {j for places in found for j in places}
        found = [
            places or [j for j in lookup.all(name) if j not in taken]
            for name, places in zip(names, found, strict=True)
        ]
    if missing := [name for name, places in zip(names, found, strict=True) if not places]:
        raise DataError(
            f"The {label} lacks the column{'s' * (len(missing) > 1)} {', '.join(missing)}. "
            f"Its columns are {', '.join(own)}."
        )
    if repeated := [name for name, places in zip(names, found, strict=True) if len(places) > 1]:
        raise DataError(f"The {label} has several columns named '{repeated[0]}'. Rename them.")
    return [frame.columns[j] for (j,) in found]


def with_cycles(frame: Any, names: Sequence[str]) -> Any:
    """A frame's dates, in a column or its index, also serve as the day of the year or the hour."""
    if not isinstance(frame, pd.DataFrame) or not len(frame):
        return frame
    if not (wanted := [name for name in names if name in CYCLES and name not in frame]):
        return frame
    levels = map(frame.index.get_level_values, range(frame.index.nlevels))
    columns = [*(values for _, values in frame.items()), *levels]
    dates = next((each.array for each in columns if is_date(each.array[0])), None)
    return frame if dates is None else frame.assign(**dict.fromkeys(wanted, dates))


def units_of(points: Any, labels: Sequence[Any]) -> list[str]:
    attrs = points.attrs if isinstance(points, pd.DataFrame) else {}
    return [column_in(attrs, label).units for label in labels]


def columns_by_position(frame: pd.DataFrame, dim: int, reserved: Sequence[str]) -> list[Any]:
    """The labels of the columns that a map without names takes."""
    numeric = [name for name in frame.select_dtypes("number") if str(name) not in reserved]
    if len(numeric) <= dim or not is_named(frame):
        return numeric
    taken = {j for j, name in enumerate(frame.columns) if str(name) in reserved}
    places, _ = locate(Names(FrameTable(frame, "the frame")), None, dim, taken, None)
    return list(frame.columns[places])


def measurement_columns(frame: pd.DataFrame) -> list[str]:
    """The columns of one frame that `fit` would transport."""
    table = FrameTable(frame, "the frame")
    roles = find_roles(table, range(frame.shape[1]))
    return [str(frame.columns[j]) for j, role in roles.items() if role.name == MEASUREMENT]
