"""Flow cytometry's FCS, through FlowIO. Values are on the linear scale, and compensated."""

import os
import re
import shutil
import warnings
from array import array
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from otmap.errors import FileError
from otmap.io.columns.channels import channel_roles, is_metal, marker_key, marker_of
from otmap.io.columns.roles import role_by_name
from otmap.io.formats.spillover import read_spillover
from otmap.io.tables.options import ReadOptions
from otmap.io.tables.table import MEASUREMENT, Chunk, Mapped, Table, extra, row_ranges, tidy

_SPECTRAL = re.compile("aurora|northern lights|id7000|spectral|discover", re.IGNORECASE)


class FcsTable(Table):
    """Floating-point events stream, and are replaced inside a copy of the file.

    Integer events cannot hold mapped values, so they are loaded whole and written as float32.
    """

    kind = "FCS"
    row_word = "event"

    def __init__(self, path: Path, options: ReadOptions) -> None:
        super().__init__(path)
        self.flowio = extra("flowio", "fcs", path)
        self.flow = flow = self._load(only_text=True)
        self.channels = [flow.channels[k + 1] for k in range(flow.channel_count)]
        self.name_columns([channel["pnn"] for channel in self.channels], len(self.channels))
        markers = [tidy(channel["pns"]) for channel in self.channels]
        self.aliases = {m: j for j, m in enumerate(markers) if m and markers.count(m) == 1}
        self.roles = {
            j: role_by_name(name or "channel", j) or MEASUREMENT
            for j, name in enumerate(self.names)
        }
        self.roles |= channel_roles(self.names, list(map(marker_of, self.names, markers)))
        if options.markers and any(found := _markers(self.names, markers)):
            self.markers = found
        spectral = _SPECTRAL.search(flow.text.get("cyt", ""))
        self.instrument = (
            "mass" if any(map(is_metal, self.names)) else "spectral" if spectral else "flow"
        )
        self.spillover = None
        if options.compensate:
            self.spillover = read_spillover(flow.text, self.names, path, self.notes)
        self.gains = np.array([channel["png"] or 1.0 for channel in self.channels])
        size = {"F": 4, "D": 8}.get(flow.data_type.strip().upper())
        self.dtype = None
        if size:
            order = {"1,2,3,4": "<", "1,2": "<", "4,3,2,1": ">", "2,1": ">"}
            self.dtype = np.dtype(f"{order[flow.text['byteord'].strip()]}f{size}")
            self.start = flow.header["data_start"] or int(flow.text["begindata"])
            self.stop = self.start + flow.event_count * len(self.names) * size
            declared = flow.header["data_stop"] or int(flow.text["enddata"])
            if flow.event_count and not (
                abs(declared - self.stop) <= 1 and self.stop <= path.stat().st_size
            ):
                raise ValueError("the number of events does not fit the size of the data")

    def _load(self, only_text: bool) -> Any:
        try:
            with self.path.open("rb") as file, warnings.catch_warnings(action="ignore"):
                # Many instruments declare the end of the data one byte too late.
                return self.flowio.FlowData(file, ignore_offset_error=True, only_text=only_text)
        except self.flowio.exceptions.MultipleDataSetsError as error:
            raise FileError(
                f"{self.path} holds several data sets. Export each as its own FCS file."
            ) from error

    def _chunks(self) -> Iterator[Chunk]:
        width = len(self.names)
        events = self._linear_events() if self.dtype is None else None
        with self.path.open("rb") as file:
            for start, stop in row_ranges(self.flow.event_count, width):
                if events is not None:
                    raw = events[start:stop]
                else:
                    assert self.dtype is not None
                    file.seek(self.start + start * width * self.dtype.itemsize)
                    data = file.read((stop - start) * width * self.dtype.itemsize)
                    raw = np.frombuffer(data, self.dtype).reshape(-1, width)
                with np.errstate(invalid="ignore"):
                    scaled = raw / self.gains
                if self.spillover is not None:
                    scaled = self.spillover.compensated(scaled)
                yield Chunk(np.arange(start, stop) + 1, scaled, raw=raw)

    def _linear_events(self) -> np.ndarray:
        stored = self._load(only_text=False).events
        events = np.array(stored, np.float64).reshape(self.flow.event_count, len(self.names))
        for j, channel in enumerate(self.channels):
            decades, lowest = channel["pne"]
            if decades > 0:
                events[:, j] = lowest * 10 ** (decades * events[:, j] / channel["pnr"])
        return events

    def rewrite(self, path: Path, columns: list[int], results: Iterator[Mapped]) -> None:
        def parts() -> Iterator[bytes]:
            for result in results:
                events = result.chunk.raw.astype(self.dtype or np.float32)
                values, changed = result.chunk.matrix.copy(), columns
                values[:, columns] = result.values
                if self.spillover is not None:
                    values, changed = (
                        self.spillover.recorded(values),
                        self.spillover.reached(columns),
                    )
                places = np.ix_(result.done, np.array(changed))
                events[places] = values[places] * self.gains[changed]
                yield events.tobytes()

        if self.dtype is None:
            self._write_as_floats(path, array("f", b"".join(parts())))
            return
        shutil.copyfile(self.path, path)
        with path.open("rb+") as file:
            file.seek(self.start)
            file.writelines(parts())
            checksum_at = file.seek(-8, os.SEEK_END)
            if checksum_at >= self.stop and file.read().isdigit():
                file.seek(checksum_at)
                file.write(b"0" * 8)  # the standard's way to say that there is none

    def _write_as_floats(self, path: Path, events: "array[float]") -> None:
        keywords = self.flow.text | {"datatype": "F"}
        for k, channel in enumerate(self.channels, 1):
            decades, lowest = channel["pne"]
            keywords[f"p{k}e"] = "0,0"
            if decades > 0:
                keywords[f"p{k}r"] = str(int(np.ceil(lowest * 10**decades)))
        self.notes.append(
            f"{self.path} holds integers. The output is FCS 3.1 with linear float32 values."
        )
        with path.open("wb") as file:
            flow = self.flow
            self.flowio.create_fcs(file, events, flow.pnn_labels, flow.pns_labels, keywords)


def _markers(channels: list[str], descriptions: list[str]) -> list[str]:
    """A marker on several channels, as on an area and its height, is the area's or no one's."""
    markers = list(map(marker_of, channels, descriptions))
    keys = list(map(marker_key, markers))
    for j, (channel, key) in enumerate(zip(channels, keys, strict=True)):
        if key and keys.count(key) > 1:
            twins = [name for name, other in zip(channels, keys, strict=True) if other == key]
            if [name for name in twins if not name.endswith(("-H", "-W"))] != [channel]:
                markers[j] += f" ({channel})"
    return markers
