"""The one description of a column, whichever format or library holds it."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

MEASUREMENT, COORDINATE, TIME = "measurement", "coordinate", "time"
LABEL, IDENTIFIER = "label", "identifier"
ROLES = MEASUREMENT, COORDINATE, TIME, LABEL, IDENTIFIER

# Section 4 of the CF conventions.
_DEGREES = re.compile(r"degrees?_?(north|east|N|E)")
_PLACES = re.compile(
    r"(grid_)?(latitude|longitude)|projection_[xy]_coordinate|(surface_)?altitude|depth|height"
    r"|cell_area|realization"
)


@dataclass(frozen=True)
class Column:
    """What the data itself states. Without a role, the column's name and values decide."""

    role: str = ""
    units: str = ""

    @classmethod
    def of(cls, attributes: Mapping[str, Any]) -> Self:
        """From attributes in the CF conventions, in which `role` may also be stated outright."""
        units, name, axis, role = (
            str(attributes.get(key) or "").strip()
            for key in ("units", "standard_name", "axis", "role")
        )
        if role in ROLES:
            return cls(role, units)
        if " since " in units or name in ("time", "forecast_period") or axis == "T":
            return cls(TIME, units)
        is_vertical = "positive" in attributes and units in ("m", "km") and not name
        is_place = _DEGREES.fullmatch(units) or _PLACES.fullmatch(name) or is_vertical
        if is_place or axis in ("X", "Y", "Z"):
            return cls(COORDINATE, units)
        if "cf_role" in attributes:
            return cls(IDENTIFIER, units)
        if {"flag_meanings", "flag_masks", "flag_values"} & attributes.keys():
            return cls(LABEL, units)
        # Identifiers are often given the units '1' too.
        return cls(MEASUREMENT if units and (name or units != "1") else "", units)


def column_in(attrs: Mapping[str, Any], label: Any) -> Column:
    """A pandas frame has its columns' `units` and `roles` as two dictionaries in its `attrs`."""
    units, role = (
        each.get(label) if isinstance(each := attrs.get(key), Mapping) else None
        for key in ("units", "roles")
    )
    stated = Column.of({"units": units})
    return Column(str(role or stated.role), stated.units)


def described(frame: Any, columns: Mapping[Any, Column]) -> Any:
    """The same frame, with those descriptions in its `attrs`."""
    for key, field in (("units", "units"), ("roles", "role")):
        if new := {label: text for label, own in columns.items() if (text := getattr(own, field))}:
            old = frame.attrs.get(key)
            frame.attrs = {**frame.attrs, key: {**old, **new} if isinstance(old, Mapping) else new}
    return frame
