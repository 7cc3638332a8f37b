"""Which format a file is in: inputs by their content, outputs by their suffix."""

import re
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

from otmap.errors import FileError
from otmap.io.formats import arrays, delimited, excel, fcs, h5ad, netcdf, parquet, zarr_store
from otmap.io.formats.fcs_segments import MAGIC as FCS_MAGIC
from otmap.io.output.atomic import PathLike
from otmap.io.output.stores import is_store
from otmap.io.tables.options import ReadOptions
from otmap.io.tables.table import Batches, Table, reading
from otmap.io.text.encoding import COMPRESSED, opener_of

Writer = Callable[[Path, list[str] | None, Batches], None]

_TABLES: dict[str, Callable[[Path, ReadOptions], Table]] = {
    "text": delimited.TextTable,
    ".npy": arrays.NpyTable,
    ".npz": arrays.NpzTable,
    ".parquet": parquet.ParquetTable,
    ".xlsx": excel.SheetTable,
    ".h5ad": h5ad.AnnDataTable,
    ".zarr": zarr_store.ZarrTable,
    ".fcs": fcs.FcsTable,
    ".nc": netcdf.NetcdfTable,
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
_SYNONYMS = {".pq": ".parquet", ".tab": ".tsv", ".nc4": ".nc", ".netcdf": ".nc"}
_ZIP = b"PK\x03\x04"
_MAGIC = {
    rb"\x93NUMPY": ".npy",
    rb"PAR1\x15": ".parquet",
    rb"\x89HDF": ".h5ad",
    FCS_MAGIC: ".fcs",
    rb"CDF[\x01\x02\x05]": ".nc",
}
_UNREAD = {
    rb"\xd0\xcf\x11\xe0": "an old or encrypted Excel file. Save it as .xlsx or CSV",
    rb"(?s)\x89PNG|\xff\xd8\xff|GIF8[79]a|RIFF....WEBP|II\*\0|MM\0\*|\0\0\0.ftyp": (
        "a picture. For pictures, use otmap color"
    ),
    rb"ARROW1|FEA1": "an Arrow or Feather file. Save it as Parquet",
    rb"PARE": "an encrypted Parquet file. Save it without encryption",
    rb"RD[AX][23]\n|X\n\0\0\0": "an R object. Save it with write.csv",
    rb"MATLAB \d": "a MATLAB file. Save it with writetable",
    rb"\x80[\x02-\x05]": "a pickle, which is never opened. Save it as Parquet, CSV or .npy",
    rb"SQLite format 3": "a database. Export a table as CSV",
    rb"\$FL[23]@|<stata_dta>": "an SPSS or Stata file. Export it as CSV",
    rb"GRIB\0|GRIB\xff|\x0e\x03\x13\x01": "a GRIB or HDF4 file. Convert it to NetCDF",
    rb"%PDF-": "a PDF. Export its table as CSV",
    rb"\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a": "compressed with zstd, 7-Zip or RAR. Unpack it first",
    rb'(?s)...\0{5}\{"': "a map, not a table. Check the order of the arguments",
}
ARRAYS = (".npy", ".npz")


def open_table(path: PathLike, options: ReadOptions | None = None) -> Table:
    path = Path(path)
    with reading(path, "a table"):
        if not path.exists():
            raise FileError(f"There is no file {path}. Check the name and the folder.")
        if not (path.is_file() or is_store(path)):
            what = "a folder" if path.is_dir() else "a pipe or a device"
            raise FileError(f"{path} is {what}. Give the name of a file.")
        found = format_of(path)
    with reading(path, found):
        return _TABLES[found](path, options or ReadOptions())


def format_of(path: Path) -> str:
    if is_store(path):
        return ".zarr"
    with (opener := opener_of(path))(path, "rb") as file:
        start = file.read(16)
    if opener is not open and any(re.match(magic, start) for magic in (*_MAGIC, _ZIP)):
        raise FileError(f"{path} is compressed, and is not text inside. Unpack it first.")
    if start.startswith(_ZIP):
        with zipfile.ZipFile(path) as archive:
            names = archive.namelist()
        if "content.xml" in names or "xl/workbook.bin" in names:
            raise FileError(f"{path} is an .ods or .xlsb workbook. Save it as .xlsx or CSV.")
        if any(name.endswith(("zarr.json", ".zgroup")) for name in names):
            raise FileError(f"{path} is a Zarr store in a zip file. Unpack it first.")
        return ".xlsx" if "xl/workbook.xml" in names else ".npz"
    for magic, what in _UNREAD.items():
        if re.match(magic, start):
            raise FileError(f"{path} is {what}.")
    found = next((suffix for magic, suffix in _MAGIC.items() if re.match(magic, start)), None)
    suffix = path.suffix.lower()
    if found == ".h5ad" and suffix != ".h5ad":  # both are HDF5
        with path.open("rb") as file:
            marked = re.search(rb"_NCProperties|_Netcdf4Dimid|DIMENSION_SCALE", file.read(1 << 20))
        found = ".nc" if marked or suffix_of(path) == ".nc" else found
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
