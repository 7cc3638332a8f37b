"""Keep an output from replacing a file of another kind, as it would if its name were forgotten."""

import re
from pathlib import Path
from typing import Literal, NamedTuple

from otmap.errors import FileError

Kind = Literal["map", "report", "look-up table", "list of shared masses", "table"]


class _Signs(NamedTuple):
    suffixes: tuple[str, ...]
    #: What the first bytes of such a file match.
    start: bytes


_SIGNS: dict[Kind, _Signs] = {
    "map": _Signs((".otmap", ".checkpoint"), rb'(?s)....\0{4}\{"'),
    "report": _Signs((".html", ".htm"), rb"(?i)\s*<(!doctype )?html"),
    "look-up table": _Signs((".cube",), rb"TITLE |LUT_3D_SIZE "),
    "list of shared masses": _Signs((), rb"row,shared_mass,"),
}


def check_kind(path: Path, kind: Kind) -> None:
    """Refuse to write a file of that kind over an existing file of another."""
    if not (path.is_dir() or (path.is_file() and path.stat().st_size)):
        return
    start = b""
    if path.is_file():
        with path.open("rb") as file:
            start = file.read(64)
    by_content = (name for name, signs in _SIGNS.items() if re.match(signs.start, start))
    by_name = (name for name, signs in _SIGNS.items() if path.suffix.lower() in signs.suffixes)
    found = next(by_content, None) or next(by_name, "table")
    if found != kind:
        raise FileError(
            f"{path} exists and is not a {kind}, so it would be lost. Is the {kind}'s own name "
            "missing from the command? Choose another name, or delete that file first."
        )


def check_name(path: Path) -> None:
    """An option whose value is forgotten takes the next option for it."""
    if str(path).startswith("--"):
        raise FileError(f"An output is named {path}. Is the name before that option missing?")
