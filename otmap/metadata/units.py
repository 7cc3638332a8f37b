"""Check the units that a map is given, and say which it returns. Values are never converted."""

import re
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from math import isclose
from typing import Any, NamedTuple

from otmap._runtime.host import imported, quiet
from otmap.errors import DataError


class UnitChange(NamedTuple):
    #: Empty if the input's units are unknown.
    old: str
    new: str

    @property
    def is_real(self) -> bool:
        """Whether values that keep the old units would be wrong under the new label."""
        return bool(self.old) and not same_units(self.old, self.new)


class MapUnits(NamedTuple):
    """Of each of a map's columns, in one direction. Unknown ones are empty."""

    takes: Sequence[str] = ()
    gives: Sequence[str] = ()

    def check(self, found: Sequence[str], names: Sequence[Any], place: str) -> None:
        for name, own, wanted in zip(names, found, self.takes, strict=False):
            if own and wanted and not same_units(own, wanted):
                raise DataError(
                    f"In {place}, {name!r} is in {own!r}, but the map takes it in {wanted!r}. "
                    "Convert it, or correct its label."
                )

    def unconfirmed(self, names: Sequence[Any]) -> str:
        """A warning, if some output will keep the label of the input for want of another."""
        both = zip(names, self.takes, [*self.gives] or [""] * len(self.takes), strict=False)
        if not (kept := [f"{name} in {own!r}" for name, own, new in both if own and not new]):
            return ""
        return (
            f"The source has {', '.join(kept[:5])}, but the target states no units. Outputs will "
            "keep that label, so state the target's units if they differ."
        )

    def changes(self, found: Sequence[str], t: float = 1.0) -> dict[int, UnitChange]:
        """By place, the columns whose label is not yet that of the output."""
        changes = {
            j: UnitChange(own or (self.takes[j] if self.takes else ""), new)
            for j, (own, new) in enumerate(zip(found, self.gives, strict=False))
            if new and not (own and same_units(own, new))
        }
        if t != 1 and (real := [change for change in changes.values() if change.is_real]):
            raise DataError(
                f"The map goes from {real[0].old!r} to {real[0].new!r}, so a point part of the way "
                "has no units. Convert the samples to the same units, and fit again."
            )
        return changes


@cache
def same_units(one: str, other: str) -> bool:
    """Whether two spellings, such as 'kg m-2 s-1' and 'kg/m^2/s', mean the same."""
    if one.split() == other.split():
        return True
    with suppress(ValueError):  # salinity is in '1e-3'
        return float(_for_pint(one)) == float(_for_pint(other))
    try:
        with quiet():
            own, wanted = (_registry().parse_units(_for_pint(text)) for text in (one, other))
            if own.dimensionality != wanted.dimensionality:
                return False
            ends = [_registry().Quantity(value, own).m_as(wanted) for value in (0.0, 1.0)]
    except Exception:  # Pint's parser raises all kinds, for units that it does not know
        return one.casefold().split() == other.casefold().split()
    return isclose(ends[0], 0, abs_tol=1e-9) and isclose(ends[1], 1)


def has_arbitrary_zero(unit: str) -> bool:
    return bool(unit) and _for_pint(unit) in ("degC", "degF")


def _for_pint(text: str) -> str:
    """From the spelling of UDUNITS, which the CF conventions use."""
    text = re.sub(r"(?i)^(deg(rees?)?[ _]?|[°º])?(c|celsius)$", "degC", text.strip())
    text = re.sub(r"(?i)^(deg(rees?)?[ _]?|°)?(k|kelvins?)$", "K", text)
    text = re.sub(r"(?i)^(deg(rees?)?[ _]?|°)?(f|fahrenheit)$", "degF", text)
    text = re.sub(r"(?i)^(\(?0 ?- ?1\)?|fraction|unitless)$", "1", text)
    text = re.sub(r"\b(Kg|Km|[A-Z][a-z]{3,})\b", lambda word: word[0].lower(), text)
    text = re.sub(r"(?<=[A-Za-z\d])\.(?=[A-Za-z])", " ", text).replace("%", "percent")
    return re.sub(r"\b([A-Za-z]+)(-?\d+)\b", r"\1**\2", re.sub(r"\bmb\b", "mbar", text))


@cache
def _registry() -> Any:
    """It takes a moment to build, which equal spellings are spared."""
    return imported("pint").UnitRegistry()
