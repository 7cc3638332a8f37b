"""The bytes of a text file: compression, byte-order marks and encodings, in both directions."""

import bz2
import codecs
import gzip
import lzma
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from otmap.errors import FileError, SpecError

COMPRESSED = (".gz", ".bz2", ".xz")
_OPENERS: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_MARKS = {  # UTF-32 first: its little-endian mark starts with UTF-16's
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}


def opener_of(path: Path) -> Any:
    """`open`, or what stands for it with this file's compression."""
    with path.open("rb") as file:
        magic = file.read(8)
    return next((o for m, o in _OPENERS.items() if re.match(m, magic)), open)


class TextFile:
    """Text as UTF-8 bytes. With no known encoding, bytes pass through as they are."""

    def __init__(self, path: Path, encoding: str | None) -> None:
        self.path = path
        self._open = opener_of(path)
        with self._open(path, "rb") as file:
            start = file.read(4096)
        self.mark = next((mark for mark in _MARKS if start.startswith(mark)), b"")
        self.encoding = _MARKS.get(self.mark) or _checked(encoding) or _unmarked_utf16(start)
        if self.encoding == "utf-16":
            self.encoding = _unmarked_utf16(start) or "utf-16-le"

    def pieces(self, size: int) -> Iterator[bytes]:
        decoder = codecs.getincrementaldecoder(self.encoding)() if self.encoding else None
        with self._open(self.path, "rb") as file:
            file.read(len(self.mark))
            while True:
                piece = file.read(size)
                try:
                    text = decoder.decode(piece, not piece).encode() if decoder else piece
                except UnicodeError as error:
                    raise FileError(
                        f"{self.path} is not valid {self.encoding} text. "
                        "Name its encoding with --encoding, or save it again as UTF-8."
                    ) from error
                if b"\0" in text:
                    raise FileError(
                        f"{self.path} is not a table: it is damaged, or in a binary format that "
                        "otmap does not read. Save it as CSV, Parquet, xlsx, npy or h5ad."
                    )
                if not piece:
                    return
                yield text

    @contextmanager
    def writer(self, path: Path) -> Iterator[Callable[[bytes], Any]]:
        """Write what `pieces` gave, in this file's encoding."""
        with open_output(path) as file:
            file.write(self.mark)
            if self.encoding in (None, "utf-8"):
                yield file.write
            else:
                encoder = codecs.getincrementalencoder(self.encoding)()
                yield lambda data: file.write(encoder.encode(data.decode()))


@contextmanager
def open_output(path: Path) -> Iterator[Any]:
    """A binary file, compressed as its suffix says."""
    suffix = path.suffix.lower()
    with path.open("wb") as file:
        if suffix not in COMPRESSED:
            yield file
            return
        packed: Any
        if suffix == ".gz":  # no name or time inside, so that equal data gives equal files
            packed = gzip.GzipFile("", "wb", compresslevel=1, fileobj=file, mtime=0)
        else:
            packed = bz2.open(file, "wb") if suffix == ".bz2" else lzma.open(file, "wb", preset=1)  # noqa: SIM115
        with packed:
            yield packed


def to_utf8(data: bytes) -> tuple[bytes, str | None]:
    """Valid UTF-8, and the code page that gives the same bytes back if it was not.

    Numbers are the same in every code page, so a wrong guess can only garble how a name is shown.
    """
    if data.isascii():
        return data, None
    for page in ("utf-8", "cp1252"):
        try:
            text = data.decode(page)
        except UnicodeDecodeError:
            continue
        return (data, None) if page == "utf-8" else (text.encode(), page)
    return data.decode("latin-1").encode(), "latin-1"


def _checked(encoding: str | None) -> str | None:
    if encoding is None:
        return None
    try:
        "".encode(encoding)
    except (LookupError, ValueError) as error:
        raise SpecError(
            f"Unknown encoding {encoding!r}. Try utf-8, utf-16, cp1252, cp1251 or shift_jis."
        ) from error
    return codecs.lookup(encoding).name.removesuffix("-sig")


def _unmarked_utf16(start: bytes) -> str | None:
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) <= len(start) / 50:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None
