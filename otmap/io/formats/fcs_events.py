"""Where a data set's events lie, and how their bytes become numbers."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import BinaryIO

import numpy as np

from otmap.errors import FileError
from otmap.io.formats.fcs_segments import HEADER_BYTES, DataSet
from otmap.io.tables.table import quoted, row_ranges

_FLOAT_BITS = {"F": 32, "D": 64}
_MOST_CHANNELS = 100_000
_CURE = "Export it again as FCS 3.1 in list mode."


@dataclass(frozen=True)
class Channel:
    #: The start of its keywords, as in "p3".
    prefix: str
    name: str
    description: str
    #: I, F, D or A, and the bits that a value takes; 0 for text of any length.
    kind: str
    bits: int
    range: float
    #: What a linear value is divided by. A clock's is its steps in a second.
    gain: float
    #: Of a logarithmic amplifier: its decades, and the value of 0.
    decades: float
    lowest: float
    #: What it records, as $PnTYPE says it, in lower case.
    content: str = ""


def read_channels(found: DataSet, path: Path) -> list[Channel]:
    text = found.text
    if (mode := text.get("mode", "L").upper()) not in ("L", ""):
        raise FileError(f"{path} holds histograms ($MODE is {quoted(mode)}), not events. {_CURE}")
    numbers = sorted({int(m[1]) for key in text if (m := re.fullmatch(r"p(\d{1,6})[bn]", key))})
    count = found.number("par") or len(numbers)
    if not 0 < count <= min(len(numbers), _MOST_CHANNELS):
        raise ValueError(f"it declares {count:,} channels, and describes {len(numbers):,}")
    return [_channel(found, f"p{number}", path) for number in numbers[:count]]


def _channel(found: DataSet, prefix: str, path: Path) -> Channel:
    def keyword(suffix: str) -> str:
        return found.text.get(prefix + suffix, "")

    kind = (keyword("datatype") or found.text.get("datatype", "")).upper()
    if kind not in ("I", "F", "D", "A"):
        raise FileError(f"{path} does not say how its values are stored ($DATATYPE). {_CURE}")
    bits = _FLOAT_BITS.get(kind) or (found.number(prefix + "b") or 0) * (8 if kind == "A" else 1)
    if kind == "I" and not 0 < bits <= 64:
        raise FileError(f"{path} has integers of {quoted(keyword('b'))} bits. {_CURE}")
    decades, _, lowest = keyword("e").partition(",")
    top = _real(keyword("r")) or (2.0**bits if kind == "I" else 0.0)
    name, content = keyword("n") or keyword("s") or prefix.upper(), keyword("type").lower()
    # The standard allows no logarithmic floats, so there the keyword is a leftover.
    span = min(_real(decades), 30) if kind in "IA" and top else 0.0
    gain = 1.0 if span else _real(keyword("g")) or 1.0
    if content == "time" or name.lower() == "time":
        content, gain = "time", 1 / (_real(found.text.get("timestep", "")) or 1.0)
    return Channel(
        *(prefix, name, keyword("s"), kind, bits, top, gain, span, _real(lowest) or 1.0, content)
    )


def _real(text: str) -> float:
    """0 for anything but a positive number."""
    try:
        value = float(text.replace(",", "."))
    except ValueError:
        return 0.0
    return value if 0 < value < 1e100 else 0.0


class Events:
    """`offsets` says whether the "header" or the "text" is to be believed, if not both."""

    def __init__(
        self, file: BinaryIO, found: DataSet, path: Path, notes: list[str], offsets: str | None
    ) -> None:
        self._found, self._path, self._notes = found, path, notes
        declared = {"header": found.spans[1], "text": found.declared("data")}
        self._spans = [span for name, span in declared.items() if offsets in (None, name)]
        self.channels = read_channels(found, path)
        self._widths = [channel.bits for channel in self.channels]
        self._text: np.ndarray | None = None
        if not all(self._widths):
            self._text = self._free_text(file)
            self.start, self.count = 0, len(self._text)
            return
        padded = [8 * (1 << math.ceil(math.log2(-(-bits // 8)))) for bits in self._widths]
        lengths = {end + 1 - start for start, end in self._spans}
        if any(bits % 8 for bits in self._widths):  # such widths often count only the bits in use
            sizes = {(found.number("tot") or 0) * sum(padded) // 8 + over for over in (0, 1)}
            self._widths = padded if sizes & lengths else self._widths
        self.start, self.count = self._located(file)

    @cached_property
    def byte_order(self) -> list[int]:
        order = [int(digit) for digit in re.findall(r"\d", self._found.text.get("byteord", ""))]
        if order in ([], [1]) and all(c.bits <= 8 or c.kind == "A" for c in self.channels):
            return [1, 2]
        mixed = sorted(order) == [1, 2, 3, 4] and set(self._widths) == {32}
        if len(order) < 2 or not (mixed or sorted(order) in (order, order[::-1])):
            raise FileError(f"{self._path} has no usable order of bytes ($BYTEORD). {_CURE}")
        return order

    @property
    def floats(self) -> np.dtype | None:
        """The one type of all the values, if that is a float in a usual order."""
        kinds, order = {channel.kind for channel in self.channels}, self.byte_order
        if kinds not in ({"F"}, {"D"}) or sorted(order) not in (order, order[::-1]):
            return None
        return np.dtype(f"{'<' if order[0] == 1 else '>'}f{self._widths[0] // 8}")

    def chunks(self, file: BinaryIO) -> Iterator[np.ndarray]:
        """Linear values before the gain: in their own type if all are floats, or else float64."""
        row_bits, width = sum(self._widths), len(self.channels)
        for start, stop in row_ranges(self.count, width):
            if self._text is not None:
                yield self._linear(self._text[start:stop].copy())
                continue
            file.seek(self._found.start + self.start + start * row_bits // 8)
            skip, bits = start * row_bits % 8, (stop - start) * row_bits
            data = np.frombuffer(file.read(-(-(skip + bits) // 8)), np.uint8)
            if self.floats is not None:
                yield data.view(self.floats).reshape(stop - start, width)
                continue
            if packed := any(each % 8 for each in self._widths):
                data = np.unpackbits(data, bitorder="little" if self.byte_order[0] == 1 else "big")
                data = data[skip : skip + bits]
            ends = np.cumsum(self._widths)[:-1] // (1 if packed else 8)
            fields = zip(
                self.channels, np.hsplit(data.reshape(stop - start, -1), ends), strict=True
            )
            with np.errstate(invalid="ignore"):  # signalling NaNs
                yield self._linear(np.column_stack([self._values(*f, packed) for f in fields]))

    def _values(self, channel: Channel, field: np.ndarray, packed: bool) -> np.ndarray:
        order = self.byte_order
        if channel.kind == "A":
            return np.ascontiguousarray(field).view(f"S{field.shape[1]}")[:, 0].astype(float)
        if sorted(order) not in (order, order[::-1]):
            field = field[:, np.argsort(order)]
        elif order[0] != 1:
            field = field[:, ::-1]
        field = np.packbits(field, axis=1, bitorder="little") if packed else field
        if channel.kind in _FLOAT_BITS:
            return np.ascontiguousarray(field).view(f"<f{field.shape[1]}")[:, 0].astype(float)
        whole = np.zeros((len(field), 8), np.uint8)
        whole[:, : field.shape[1]] = field
        # Bits beyond the range are the instrument's own flags.
        used = min(64, math.ceil(math.log2(max(channel.range, 2))))
        values = whole.view("<u8")[:, 0] & np.uint64(2**used - 1)
        if used > 53 and (values.astype(float).astype(np.uint64) != values).any():
            raise FileError(
                f"{self._path} has integers in {quoted(channel.name)} of more digits than a "
                "floating-point number keeps. Export it without that channel."
            )
        return values.astype(float)

    def _linear(self, values: np.ndarray) -> np.ndarray:
        for j, channel in enumerate(self.channels):
            if channel.decades:
                values[:, j] = channel.lowest * 10 ** (
                    channel.decades * values[:, j] / channel.range
                )
        return values

    def _free_text(self, file: BinaryIO) -> np.ndarray:
        found = self._found
        span = next(filter(found.holds, self._spans), (0, 0))
        words = found.read(file, span).replace(b",", b" ").split() if found.holds(span) else []
        return np.array(words, float).reshape(found.number("tot") or -1, len(self.channels))

    def _located(self, file: BinaryIO) -> tuple[int, int]:
        """The first byte and the number of events, from whichever of the declarations agree."""
        found, bits = self._found, sum(self._widths)
        room, total = found.end - found.start, found.number("tot")
        spans = list(dict.fromkeys(span for span in self._spans if any(span)))
        starts = list(dict.fromkeys(s for s, _ in spans if HEADER_BYTES <= s <= room))
        # 99999999 is some programs' way to say that the end does not fit in the header.
        ends = [end for _, end in spans if end and (end != 99_999_999 or len(spans) == 1)]
        size = -(-(total or 0) * bits // 8)
        if not starts and not total:
            return 0, 0
        ranks = {
            start: (start + size - 1 in ends, room - start - size in (0, 8), start + size in ends)
            for start in starts
            if total and start + size <= room
        }
        fitting = [start for start, rank in ranks.items() if rank == max(ranks.values())]
        if len(fitting) > 1:
            raise FileError(
                f"{self._path} says that its events start at byte {fitting[0]:,} and at "
                f"{fitting[1]:,}, and both would fit. Choose with --offsets header or "
                "--offsets text."
            )
        # One event more can look like a checksum, so the file's size alone proves nothing.
        if (
            total
            and fitting
            and (any(ranks[fitting[0]][::2]) or (ranks[fitting[0]][1] and room - 1 not in ends))
        ):
            if len(starts) > 1 or not any(ranks[fitting[0]][::2]):
                self._note(f"its offsets disagree. Read from byte {fitting[0]:,}, which fits")
            return fitting[0], total
        start = (fitting or starts or [room])[0]
        length = next(
            (end + 1 - start for end in ends if start < end <= room), 0 if ends else room - start
        )
        if total and fitting:
            surplus = found.read(file, (start + size, start + min(length, size + 4096) - 1))
            if length <= size or length * 8 % bits > 8 or not surplus.strip(b"\0 "):
                self._note(f"its offsets do not fit its {total:,} events. Read that many")
                return start, total
        if not length or length * 8 % bits > 8 or (total and not ends):
            raise EOFError(
                f"{total or 0:,} events need {size:,} bytes, and {room - start:,} are there"
            )
        self._note(f"read the {length * 8 // bits:,} events that it holds, whatever $TOT says")
        return start, length * 8 // bits

    def _note(self, text: str) -> None:
        self._notes.append(f"{self._path}: {text}.")
