"""The header and the keywords of each data set in an FCS file, as instruments write them."""

import re
from dataclasses import dataclass, field
from functools import cached_property
from typing import BinaryIO

HEADER_BYTES = 58
_MOST_TEXT_BYTES, _MOST_DATA_SETS = 64 << 20, 10_000
MAGIC = rb"FCS[1-3]\.\d[ \d\0]{4}"

Keywords = list[tuple[bytes, bytes]]
#: A segment's first and last byte, counted from the start of its data set.
Span = tuple[int, int]


@dataclass
class DataSet:
    start: int
    #: Where the next one starts, or the file ends.
    end: int
    version: str
    delimiter: bytes
    keywords: Keywords
    #: As the header has them: text, data, analysis, and any others.
    spans: list[Span]
    supplement: Keywords = field(default_factory=list)

    @cached_property
    def text(self) -> dict[str, str]:
        """By keyword in lower case, without its $."""
        pairs = sorted(self.supplement + self.keywords, key=lambda pair: pair[0][:1] == b"$")
        return {plain(key): _decoded(value).strip() for key, value in pairs}

    def number(self, keyword: str) -> int | None:
        found = re.fullmatch(r"\+?(\d{1,20})(\.0*)?", self.text.get(keyword, ""))
        return int(found[1]) if found else None

    def declared(self, name: str) -> Span:
        return self.number(f"begin{name}") or 0, self.number(f"end{name}") or 0

    def holds(self, span: Span) -> bool:
        """Whether a segment lies in the file, and is not the text over again."""
        inside = HEADER_BYTES <= span[0] < span[1] <= self.end - self.start
        return inside and span[0] != self.spans[0][0]

    def read(self, file: BinaryIO, span: Span) -> bytes:
        file.seek(self.start + span[0])
        return file.read(min(span[1] + 1, self.end - self.start) - span[0])


def plain(keyword: bytes) -> str:
    return _decoded(keyword).strip().lower().removeprefix("$")


def read_data_sets(file: BinaryIO) -> list[DataSet]:
    size = file.seek(0, 2)
    found: list[DataSet] = []
    start: int | None = 0
    while start is not None and len(found) < _MOST_DATA_SETS:
        found.append(last := _read_data_set(file, start, size))
        step = last.number("nextdata") or 0
        # Some count from the start of the file, and some point to nothing.
        places = [at for at in (last.start + step, step) if last.start < at < size]
        start = next((at for at in places if _begins_at(file, at)), None)
        last.end = start or size
    return found


def _begins_at(file: BinaryIO, at: int) -> bool:
    file.seek(at)
    return bool(re.match(MAGIC, file.read(10)))


def _read_data_set(file: BinaryIO, start: int, size: int) -> DataSet:
    file.seek(start)
    header = file.read(1024)
    text = _span(header, 10)
    if not HEADER_BYTES <= text[0] < text[1] <= min(size - start, text[0] + _MOST_TEXT_BYTES):
        raise EOFError(f"its keywords should lie at bytes {text[0]:,} to {text[1]:,} of {size:,}")
    spans = [_span(header, at) for at in range(10, min(text[0], len(header)) - 15, 16)]
    file.seek(start + text[0])
    segment = file.read(text[1] - text[0] + 1)
    found = DataSet(start, size, header[3:6].decode(), segment[:1], split_keywords(segment), spans)
    more = found.declared("stext")
    usable = found.holds(more) and more[1] - more[0] < _MOST_TEXT_BYTES
    if usable and (segment := found.read(file, more))[:1] == found.delimiter:  # some keep XML there
        found.supplement = split_keywords(segment)
        del found.text
    return found


def _span(header: bytes, at: int) -> Span:
    first, last = (header[k : k + 8].strip(b" \0") for k in (at, at + 8))
    return (int(first) if first.isdigit() else 0), (int(last) if last.isdigit() else 0)


def split_keywords(segment: bytes) -> Keywords:
    """A doubled delimiter stands for itself. But many instruments write an empty value that way."""
    delimiter = segment[:1]
    parts = re.split(b"(" + re.escape(delimiter) + b"+)", segment[1:])
    readings = [_pairs(parts, delimiter, empty_values) for empty_values in (False, True)]
    # Out of step, the standard keywords would be values, or parts of longer words.
    return max(readings, key=lambda pairs: sum(bool(re.fullmatch(rb"\$\w+", k)) for k, _ in pairs))


def _pairs(parts: list[bytes], delimiter: bytes, empty_values: bool) -> Keywords:
    words: list[bytes] = []
    word = bytearray()
    for piece, run in zip(parts[::2], [*map(len, parts[1::2]), 0], strict=True):
        word += piece
        in_key = len(words) % 2 == 0
        if in_key and run and (run % 2 or empty_values):
            words += [bytes(word)] if run % 2 else [bytes(word), b""]
            word = bytearray(delimiter * (run // 2 if run % 2 else 0))
            continue
        word += delimiter * (run // 2)
        if run % 2:
            words.append(bytes(word))
            word = bytearray()
    words.append(bytes(word).rstrip(b" \0"))  # the last delimiter may be missing
    return [(key, value) for key, value in zip(words[::2], words[1::2], strict=False) if key]


def join_keywords(keywords: Keywords, delimiter: bytes) -> bytes:
    words = (word.replace(delimiter, 2 * delimiter) or b" " for pair in keywords for word in pair)
    return delimiter + delimiter.join(words) + delimiter


def _decoded(text: bytes) -> str:
    try:
        return text.decode()
    except UnicodeDecodeError:
        return text.decode("latin-1")
