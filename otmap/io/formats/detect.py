"""Which format a file is in: inputs by their content, outputs by their suffix."""

import re
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

from otmap.errors import FileError
from otmap.io.formats import arrays, delimited, excel, fcs, h5ad, parquet
from otmap.io.output.atomic import PathLike
from otmap.io.tables.options import ReadOptions
from otmap.io.tables.table import Batches, Table, reading
from otmap.io.text.encoding import COMPRESSED

Writer = Callable[[Path, list[str] | None, Batches], None]

_TABLES: dict[str, Callable[[Path, ReadOptions], Table]] = {
    "text": delimited.TextTable,
    ".npy": arrays.NpyTable,
    ".npz": arrays.NpzTable,
    ".parquet": parquet.ParquetTable,
    ".xlsx": excel.SheetTable,
    ".h5ad": h5ad.AnnDataTable,
    ".fcs": fcs.FcsTable,
}
_WRITERS: dict[str, Writer] = {
    ".csv": delimited.write,
    ".tsv": partial(delimited.write, delimiter="\t"),
    ".txt": partial(delimited.write, delimiter="\t"),
    ".npy": arrays.write_npy,
    ".npz": arrays.write_npz,
    ".parquet": parquet.write,
    ".xlsx": excel.write,
}
_SYNONYMS = {".pq": ".parquet", ".tab": ".tsv"}
_MAGIC = {
    rb"\x93NUMPY": ".npy",
    rb"PAR1\x15": ".parquet",
    rb"\x89HDF": ".h5ad",
    rb"FCS\d\.\d  ": ".fcs",
}
_UNREAD = {
    rb"\xd0\xcf\x11\xe0": "an old or encrypted Excel file. Save it as .xlsx or CSV",
    rb"\x89PNG|\xff\xd8\xff": "a picture. For pictures, use otmap color",
    rb'(?s)...\0{5}\{"': "a map, not a table. Check the order of the arguments",
}
ARRAYS = (".npy", ".npz")


def open_table(path: PathLike, options: ReadOptions | None = None) -> Table:
    path = Path(path)
    with reading(path, "a table"):
        if not path.exists():
            raise FileError(f"There is no file {path}. Check the name and the folder.")
        if not path.is_file():
            what = "a folder" if path.is_dir() else "a pipe or a device"
            raise FileError(f"{path} is {what}. Give the name of a file.")
        found = format_of(path)
    with reading(path, found):
        return _TABLES[found](path, options or ReadOptions())


def format_of(path: Path) -> str:
    with path.open("rb") as file:
        start = file.read(16)
    if start.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(path) as archive:
            return ".xlsx" if "xl/workbook.xml" in archive.namelist() else ".npz"
    for magic, what in _UNREAD.items():
        if re.match(magic, start):
            raise FileError(f"{path} is {what}.")
    found = next((suffix for magic, suffix in _MAGIC.items() if re.match(magic, start)), None)
    suffix = path.suffix.lower()
    if found is None and start and suffix in _TABLES:
        raise FileError(
            f"{path} is not a {suffix} file inside. Export it again, or name text .csv."
        )
    return found or "text"


def suffix_of(path: Path) -> str:
    """The suffix that names the format, under any compression."""
    suffix = (path.with_suffix("") if path.suffix.lower() in COMPRESSED else path).suffix.lower()
    return _SYNONYMS.get(suffix, suffix)


def find_writer(output: Path, table: Table | None = None) -> Writer | None:
    """What writes the output as a new file, or None if it keeps the table's own format."""
    suffix = suffix_of(output)
    if output.suffix.lower() in COMPRESSED and suffix in _TABLES:
        raise FileError(f"Cannot write {output}: only text is compressed. Drop {output.suffix}.")
    if isinstance(table, delimited.TextTable):
        tabs = table.delimiter in "\t "
        fits = {".csv": not tabs, ".tsv": table.delimiter == "\t"}.get(suffix, True)
        if suffix == suffix_of(table.path) or (
            fits and suffix in (".csv", ".tsv", ".txt", ".dat", "")
        ):
            return None
    elif table is not None and (
        type(table) is _TABLES.get(suffix)
        or (suffix == suffix_of(table.path) and suffix not in _WRITERS)
    ):
        return None
    if suffix not in _WRITERS:
        raise FileError(
            f"Cannot write {output}: end its name with {'the same suffix or ' * bool(table)}"
            f"one of {', '.join(_WRITERS)}."
        )
    return _WRITERS[suffix]
