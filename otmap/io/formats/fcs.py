"""Flow cytometry's FCS, 2.0 to 3.2. Values are on the linear scale, and compensated."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from otmap.errors import FileError
from otmap.io.columns.roles import role_by_name
from otmap.io.formats.fcs_events import Events
from otmap.io.formats.fcs_output import write_copy
from otmap.io.formats.fcs_segments import DataSet, read_data_sets
from otmap.io.formats.spillover import read_spillover
from otmap.io.tables.options import ReadOptions
from otmap.io.tables.table import MEASUREMENT, Chunk, Mapped, Table, tidy
from otmap.metadata.channels import (
    CLOCK,
    channel_roles,
    marker_key,
    marker_of,
    pulse_feature,
)
from otmap.metadata.column import IDENTIFIER, LABEL

_SPECTRAL = re.compile("aurora|northern lights|id7000|spectral|discover", re.IGNORECASE)
_CONTENTS = {"time": CLOCK, "classification": LABEL, "index": IDENTIFIER}


class FcsTable(Table):
    """FlowIO would load the events whole, and misreads mixed types and some widths."""

    kind = "FCS"
    row_word = "event"

    def __init__(self, path: Path, options: ReadOptions) -> None:
        super().__init__(path)
        with path.open("rb") as file:
            self.data_set = found = self._choose(read_data_sets(file), options.key)
            self.events = Events(file, found, path, self.notes, options.offsets)
        channels = self.events.channels
        self.name_columns([channel.name for channel in channels], len(channels))
        markers = [tidy(channel.description) for channel in channels]
        self.aliases = {m: j for j, m in enumerate(markers) if m and markers.count(m) == 1}
        self.roles = {
            j: role_by_name(name or "channel", j) or MEASUREMENT
            for j, name in enumerate(self.names)
        }
        self.roles |= channel_roles(self.names, list(map(marker_of, self.names, markers)))
        for j, channel in enumerate(channels):
            self.roles |= {j: _CONTENTS[channel.content]} if channel.content in _CONTENTS else {}
            self.units |= {j: "s"} if channel.content == "time" and "timestep" in found.text else {}
        if options.markers and any(named := _markers(self.names, markers)):
            self.markers = named
        spectral = _SPECTRAL.search(found.text.get("cyt", ""))
        if self.instrument != "mass":
            self.instrument = "spectral" if spectral else "flow"
        self.spillover = None
        if options.compensate:
            self.spillover = read_spillover(found.text, self.names, path, self.notes)
        self.gains = np.array([channel.gain for channel in channels])

    def _choose(self, data_sets: list[DataSet], key: str | None) -> DataSet:
        count = len(data_sets)
        if key is None or not key.isdecimal():  # a map may remember the array of an .npz
            if count > 1:
                self.notes.append(
                    f"{self.path} holds {count} data sets: read the first. --key N reads another."
                )
            return data_sets[0]
        if not 1 <= int(key) <= count:
            raise FileError(f"{self.path} has no data set {key}. Give --key from 1 to {count}.")
        return data_sets[int(key) - 1]

    def _chunks(self) -> Iterator[Chunk]:
        start = 1
        with self.path.open("rb") as file:
            for raw in self.events.chunks(file):
                with np.errstate(invalid="ignore"):
                    scaled = raw / self.gains
                if self.spillover is not None:
                    scaled = self.spillover.compensated(scaled)
                yield Chunk(np.arange(start, start + len(raw)), scaled, raw=raw)
                start += len(raw)

    def rewrite(self, path: Path, columns: list[int], results: Iterator[Mapped]) -> None:
        changed = columns if self.spillover is None else self.spillover.reached(columns)
        dtype = self.events.floats or self._float_type(changed)

        def parts() -> Iterator[np.ndarray]:
            for result in results:
                events, values = result.chunk.raw.astype(dtype), result.chunk.matrix.copy()
                values[:, columns] = result.values
                if self.spillover is not None:
                    values = self.spillover.recorded(values)
                places = np.ix_(result.done, np.array(changed))
                events[places] = values[places] * self.gains[changed]
                yield events

        with self.path.open("rb") as old, path.open("wb") as new:
            write_copy(old, new, self.data_set, self.events, parts(), dtype, changed)

    def _float_type(self, changed: list[int]) -> np.dtype:
        """Integers cannot hold mapped values. The type that takes their place alters no other."""
        kept = (np.delete(chunk.raw, changed, axis=1) for chunk in self.chunks())
        with np.errstate(over="ignore"):
            single = all(np.array_equal(v.astype(np.float32), v, equal_nan=True) for v in kept)
        dtype = np.dtype("<f4" if single else "<f8")
        self.notes.append(f"{self.path} holds integers. The output has linear {dtype.name} values.")
        return dtype


def _markers(channels: list[str], descriptions: list[str]) -> list[str]:
    """A marker on several channels, as on an area and its height, is the area's or no one's."""
    markers = list(map(marker_of, channels, descriptions))
    keys = list(map(marker_key, markers))
    for j, (channel, key) in enumerate(zip(channels, keys, strict=True)):
        if key and keys.count(key) > 1:
            same_marker = [name for name, other in zip(channels, keys, strict=True) if other == key]
            if [n for n in same_marker if pulse_feature(n)[1] not in ("H", "W")] != [channel]:
                markers[j] += f" ({channel})"
    return markers
