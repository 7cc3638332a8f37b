"""Write a copy of an FCS file in which one data set has new events."""

import math
import re
import shutil
import time
from collections.abc import Iterable, Sequence
from typing import BinaryIO

import numpy as np

from otmap.io.formats.fcs_events import Events
from otmap.io.formats.fcs_segments import DataSet, Keywords, Span, join_keywords, plain

_MOST_IN_HEADER = 99_999_999
#: Room for the digits that offsets, and each channel's range, may gain.
_SPARE, _SPARE_PER_CHANNEL = 512, 128
_NUMBER = r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?"
_MONTHS = "JAN FEB MAR APR MAY JUN JUL AUG SEP OCT NOV DEC".split()  # noqa: SIM905


def write_copy(
    old: BinaryIO,
    new: BinaryIO,
    found: DataSet,
    events: Events,
    parts: Iterable[np.ndarray],
    dtype: np.dtype,
    changed: Sequence[int],
) -> None:
    """`parts` are the new events, of that type. Ranges are widened for the `changed` channels."""
    old.seek(0)
    new.write(old.read(found.start))
    keywords = _updated(found.keywords, _layout(found, events, dtype))
    others = [span for span in found.spans[3:] if found.holds(span)]
    text_at = 58 + 16 * len(others)
    spare = _SPARE + _SPARE_PER_CHANNEL * len(changed)
    data_at = text_at + len(join_keywords(keywords, found.delimiter)) + spare
    new.write(b" " * data_at)
    tops = np.full(len(changed), -np.inf)
    for part in parts:
        new.write(part.tobytes())
        own = part[:, changed]
        tops = np.maximum(tops, np.where(np.isfinite(own), own, -np.inf).max(0))
    data = data_at, new.tell() - found.start - 1

    def copied(*choices: Span) -> Span:
        if (span := next(filter(found.holds, choices), None)) is None:
            return 0, 0
        first = new.tell() - found.start
        return first, first + new.write(found.read(old, span)) - 1

    analysis = copied(found.spans[2], found.declared("analysis"))
    segments = {"DATA": data, "ANALYSIS": analysis, "STEXT": copied(found.declared("stext"))}
    spans = [data, analysis, *map(copied, others)]
    new.write(b"0" * 8)  # the standard's way to say that there is no checksum
    follows = found.end < old.seek(0, 2)
    changes = {"$NEXTDATA": str((new.tell() - found.start) * follows)}
    old.seek(found.end)
    shutil.copyfileobj(old, new)
    for name, (first, last) in segments.items():
        changes |= {f"$BEGIN{name}": str(first), f"$END{name}": str(last)}
    ranges = {plain(key): value for key, value in keywords}
    for channel, top in zip((events.channels[j] for j in changed), tops.tolist(), strict=True):
        name = f"${channel.prefix.upper()}R"
        if top >= (float(ranges[f"{channel.prefix}r"]) if channel.decades else channel.range):
            changes[name] = str(math.floor(top) + 1) if top < 1e15 else f"{1.01 * top:.3g}"
            if f"flowcore_{name.lower()}max" in ranges:
                changes[f"flowCore_{name}max"] = changes[name]
    text = join_keywords(_updated(keywords, changes), found.delimiter)
    spans = [span if span[1] <= _MOST_IN_HEADER else (0, 0) for span in spans]
    version = max(found.version, "3.0") if data[1] > _MOST_IN_HEADER else found.version
    offsets = (f"{at:8}" for span in [(text_at, text_at + len(text) - 1), *spans] for at in span)
    new.seek(found.start)
    new.write(f"FCS{version}    {''.join(offsets)}".encode() + text)


def _layout(found: DataSet, events: Events, dtype: np.dtype) -> dict[str, str | None]:
    """The keywords that describe the new events, and any that readers need and the file lacked."""
    changes: dict[str, str | None] = {"$ORIGINALITY": "DataModified"}
    if "last_modifier" in found.text:
        changes["$LAST_MODIFIER"] = "otmap"
    if "last_modified" in found.text:
        month = _MONTHS[time.localtime().tm_mon - 1]
        changes["$LAST_MODIFIED"] = time.strftime(f"%d-{month}-%Y %H:%M:%S")
    for name, number in (("PAR", len(events.channels)), ("TOT", events.count)):
        if found.text.get(name.lower()) != str(number):
            changes[f"${name}"] = str(number)
    changes |= {"$MODE": "L", "$DATATYPE": "F" if dtype.itemsize == 4 else "D"}
    changes["$BYTEORD"] = "4,3,2,1" if dtype.str[0] == ">" else "1,2,3,4"
    for channel in events.channels:
        own = f"${channel.prefix.upper()}"
        changes |= {f"{own}B": str(8 * dtype.itemsize), f"{own}DATATYPE": None}
        old = {letter: found.text.get(channel.prefix + letter) for letter in "erg"}
        if channel.decades:
            changes[f"{own}R"] = str(math.ceil(channel.lowest * 10**channel.decades))
        elif not re.fullmatch(_NUMBER, old["r"] or ""):
            changes[f"{own}R"] = str(math.ceil(channel.range) or 262_144)
        if channel.decades or not re.fullmatch(f"{_NUMBER}, ?{_NUMBER}", old["e"] or ""):
            changes[f"{own}E"] = "0,0"
        if old["g"] is not None and (channel.decades or not re.fullmatch(_NUMBER, old["g"])):
            changes[f"{own}G"] = str(1.0 if channel.content == "time" else channel.gain)
        if not found.text.get(f"{channel.prefix}n"):
            changes[f"{own}N"] = channel.name
    return changes


def _updated(keywords: Keywords, changes: dict[str, str] | dict[str, str | None]) -> Keywords:
    """In their old order and spelling. None removes a keyword."""
    new = {key.encode().upper(): value for key, value in changes.items()}
    present = {key.strip().upper() for key, _ in keywords}
    result = []
    for key, old in [*keywords, *((key, b"") for key in new if key not in present)]:
        if (name := key.strip().upper()) not in new:
            result.append((key, old))
        elif (value := new[name]) is not None:
            result.append((key, value.encode()))
    return result
