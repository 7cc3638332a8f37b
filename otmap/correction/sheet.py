"""Which file is of which batch, and which are controls: from the files' names, or a sheet."""

import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from otmap.errors import DataError, FileError
from otmap.io.formats.detect import format_of, suffix_of
from otmap.io.output.stores import is_store
from otmap.io.tables.numbers import NumberStyle, count_marks, marks_of, proved_style, with_point
from otmap.io.tables.table import extra, listed, quoted, reading, tidy
from otmap.io.text.encoding import COMPRESSED, TextFile, to_utf8
from otmap.samples.labels import spellings

_YES = {"yes", "y", "true", "t", "1", "x", "control", "ctrl", "anchor", "ref", "reference", "wahr"}
_NO = {"", "no", "n", "false", "f", "0", "-", "sample", "other", "falsch"}
_CONTROL = re.compile(r"(is[ _.-]?)?(controls?|ctrl)\??")
_TABLES = (".fcs", ".csv", ".tsv", ".parquet", ".h5ad", ".zarr", ".npy", ".xlsx")


@dataclass(frozen=True)
class Entry:
    path: Path
    #: None where a column of the file says.
    batch: str | None
    control: bool = True
    #: What else a sample sheet says of the file, by its headings in lower case.
    about: Mapping[str, str] = field(default_factory=dict)


def is_control(mark: str, place: str) -> bool:
    if (word := batch_name(mark).lower()) not in _YES | _NO:
        raise DataError(
            f"{place}: {quoted(mark)} does not say if this is a control. Write yes or no."
        )
    return word in _YES


def batch_name(text: object) -> str:
    """A tuple or a list stands for a combination of several keys."""
    keys = list(text) if isinstance(text, tuple | list) else [text]
    return " / ".join(spellings([key], 1, "batch", "names")[1][0] for key in keys)


def no_batch(value: object) -> str:
    return f"the batch is missing ({quoted(str(value))} counts as no value). Give it a name."


def from_files(paths: Sequence[Path], by_column: bool) -> list[Entry]:
    """One batch a file. A folder stands for the tables in it."""
    files = [file for path in paths for file in ([path] if _is_table(path) else _tables_in(path))]
    return _distinct([Entry(file, None if by_column else stem_of(file)) for file in files])


def stem_of(path: Path) -> str:
    return batch_name((path.with_suffix("") if path.suffix.lower() in COMPRESSED else path).stem)


def from_sheet(
    sheet: Path, encoding: str | None = None, note: Callable[[str], None] | None = None
) -> list[Entry]:
    """A file's path counts from the sheet's folder, or else from the current one."""
    if not sheet.is_file():
        raise FileError(f"There is no sample sheet {sheet}. Check the name and the folder.")
    with reading(sheet, "a sample sheet"):
        everything = _rows(sheet, encoding)
    rows = [(line, cells) for line, cells in everything if not cells[0].startswith("#")]
    start = next((k for k, (_, cells) in enumerate(rows) if _is_header(cells)), None)
    if start is None:
        raise FileError(
            f"{sheet} needs a header with the columns file and batch, and maybe control."
        )
    header, entries = [cell.lower() for cell in rows[start][1]], []
    marks = [name for name in header if _CONTROL.fullmatch(name)]
    if len(marks) > 1 and marks.count("control") != 1:
        raise DataError(f"{sheet} has several columns of controls: {listed(marks)}. Keep one.")
    mark = marks[0] if len(marks) == 1 else "control"
    style = proved_style(count_marks(cell for _, row in rows[start + 1 :] for cell in row)[0])
    for line, cells in rows[start + 1 :]:
        row, place = dict(zip(header, cells, strict=False)), f"{sheet}, line {line}"
        if not row.get("file") or not row.get("batch"):
            raise DataError(f"{place}: the file or its batch is missing. Fill it in.")
        if not batch_name(row["batch"]):
            raise DataError(f"{place}: {no_batch(row['batch'])}")
        path = Path(row["file"])
        tried = [sheet.parent / path, sheet.parent / row["file"].replace("\\", "/"), path]
        path = next((each for each in tried if each.exists()), tried[0])
        control = is_control(row.get(mark, ""), place)
        about = {name: _plain(row.get(name, ""), style) for name in header}
        entries.append(Entry(path, batch_name(row["batch"]), control, about))
    # Such a row may have been switched off, or may be that of a sample called '#1'.
    full = [row for row in everything if row[0] > rows[start][0] and len(row[1]) == len(header)]
    if note and (off := [str(row[0]) for row in full if row not in rows]):
        note(
            f"{sheet}, line{'s' * (len(off) > 1)} {listed(off)}: left out, since # starts a "
            "comment. If it is part of a name, put the column 'file' first."
        )
    if not entries:
        raise DataError(f"{sheet} lists no files.")
    if not any(entry.control for entry in entries):
        entries = [replace(entry, control=True) for entry in entries]
    return _distinct(entries)


def unused_headings(entries: Sequence[Entry], covariates: Sequence[str]) -> list[str]:
    used = {"", "file", "batch", *map(str.lower, covariates)}
    return [name for name in entries[0].about if name not in used and not _CONTROL.fullmatch(name)]


def _plain(cell: str, style: NumberStyle | None) -> str:
    """A number keeps its digits, since 1.1 and 1.10 may be labels. A doubtful 1,250 stays."""
    marks = marks_of(cell)
    if len(marks) == 1:
        return with_point(cell, marks)
    if marks and "," not in cell and "." not in cell:
        return with_point(cell, ".")
    return with_point(cell, style.decimal) if marks and style and style.certain else cell


def _is_header(cells: Sequence[str]) -> bool:
    return {"file", "batch"} <= {cell.lower() for cell in cells}


def _rows(sheet: Path, encoding: str | None) -> list[tuple[int, list[str]]]:
    """The rows that hold anything, with their lines. The table readers expect numbers."""
    if format_of(sheet) == ".xlsx":
        with sheet.open("rb") as file:
            book = extra("openpyxl", "excel", sheet).load_workbook(file, data_only=True)
        tables = [
            [["" if v is None else str(v) for v in row] for row in own.values] for own in book
        ]
    else:
        text = to_utf8(b"".join(TextFile(sheet, encoding).pieces(1 << 20)))[0].decode()
        lines = io.StringIO(text, newline=None).readlines()
        tables = [list(csv.reader(lines, delimiter=d, skipinitialspace=True)) for d in ",;\t| "]
    tidied = [[[cell.strip("\ufeff").strip() for cell in row] for row in rows] for rows in tables]
    rows = next((each for each in tidied if any(map(_is_header, each))), [])
    return [(k, row) for k, row in enumerate(rows, 1) if any(row)]


def _is_table(path: Path) -> bool:
    return is_store(path) or not path.is_dir()


def _tables_in(folder: Path) -> list[Path]:
    files = [f for f in sorted(folder.iterdir()) if _is_table(f) and not f.name.startswith(".")]
    for suffix in _TABLES:
        if found := [file for file in files if suffix_of(file) == suffix]:
            return found
    raise FileError(f"The folder {folder} holds no tables.")


def _distinct(entries: list[Entry]) -> list[Entry]:
    names = Counter(tidy(entry.path.name).casefold() for entry in entries)
    if twice := [str(e.path) for e in entries if names[tidy(e.path.name).casefold()] > 1]:
        raise FileError(
            f"These would have one name among the outputs: {listed(twice)}. Rename them."
        )
    return entries
