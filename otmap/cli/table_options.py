"""The flags that say how to read tables and what to take from them."""

from dataclasses import asdict, dataclass
from typing import Annotated, Any

import typer

from otmap.io.tables.options import STORED, ReadOptions, Selection

_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


def _reading(flag: str, text: str, metavar: str | None = None) -> Any:
    panel = "Reading files (worked out from the file unless given)"
    return typer.Option(flag, help=text, metavar=metavar, rich_help_panel=panel, show_default=False)


def _choosing(flag: str, text: str, metavar: str | None = None) -> Any:
    panel = "Columns and rows"
    return typer.Option(flag, help=text, metavar=metavar, rich_help_panel=panel, show_default=False)


@dataclass(frozen=True)
class ReadFlags:
    delimiter: Annotated[
        str | None, _reading("--delimiter", "A character, 'tab' or 'space'.", "CHAR")
    ] = None
    decimal: Annotated[str | None, _reading("--decimal", "'.' or ','.", "CHAR")] = None
    encoding: Annotated[
        str | None, _reading("--encoding", "Such as cp1252 or shift_jis.", "NAME")
    ] = None
    header: Annotated[
        bool | None, _reading("--header/--no-header", "Whether the first row names the columns.")
    ] = None
    skip_rows: Annotated[
        int | None, _reading("--skip-rows", "Lines above the table and its header.", "N")
    ] = None
    sheet: Annotated[str | None, _reading("--sheet", "The sheet of an .xlsx file.", "NAME")] = None
    key: Annotated[
        str | None,
        _reading(
            "--key",
            "The array of an .npz, data set of an FCS, or grid or group of a NetCDF file.",
            "NAME",
        ),
    ] = None
    layer: Annotated[str | None, _reading("--layer", "The layer of AnnData, or X.", "NAME")] = None
    obsm: Annotated[
        str | None, _reading("--obsm", "The embedding of AnnData, such as X_pca.", "KEY")
    ] = None
    compensate: Annotated[
        bool | None, _reading("--compensate/--no-compensate", "Use an FCS file's spillover matrix.")
    ] = None
    markers: Annotated[
        bool | None,
        _reading("--markers/--no-markers", "Pair FCS channels by marker, not detector."),
    ] = None
    offsets: Annotated[
        str | None,
        _reading("--offsets", "Which to believe if an FCS file's disagree.", "header|text"),
    ] = None

    def options(self, stored: dict[str, Any] | None = None) -> ReadOptions:
        """The flags that were given, over what a map remembers of its training files."""
        given = {name: value for name, value in asdict(self).items() if value is not None}
        if self.delimiter is not None:
            given["delimiter"] = _DELIMITERS.get(self.delimiter.lower(), self.delimiter)
        overridden = ("layer", "obsm", "key_added") if self.layer or self.obsm else ()
        remembered: dict[str, Any] = {
            name: value
            for name, value in (stored if isinstance(stored, dict) else {}).items()
            if name in STORED and name not in overridden and isinstance(value, str)
        }
        if isinstance(stored, dict) and stored.get("compensate") is False:
            remembered["compensate"] = False
        return ReadOptions(**(remembered | given))


@dataclass(frozen=True)
class SelectFlags:
    columns: Annotated[
        list[str] | None,
        _choosing("--columns", "Transport only these: a,b or 'CD*' or positions 2-9.", "LIST"),
    ] = None
    ignore: Annotated[
        list[str] | None, _choosing("--ignore", "Leave these columns alone.", "LIST")
    ] = None
    weights: Annotated[
        str | None, _choosing("--weights", "The column with each row's weight.", "COLUMN")
    ] = None
    condition: Annotated[
        list[str] | None,
        _choosing("--condition", "Columns that the map depends on: numbers or categories.", "LIST"),
    ] = None
    group: Annotated[
        str | None, _choosing("--group", "The column that splits one table in two.", "COLUMN")
    ] = None
    from_group: Annotated[str | None, _choosing("--from", "The source's group.", "VALUE")] = None
    to_group: Annotated[
        str | None, _choosing("--to", "The target's group. Default: all other rows.", "VALUE")
    ] = None
    drop_missing: Annotated[
        bool, _choosing("--drop-missing", "Leave out rows with missing values.")
    ] = False
    max_rows: Annotated[
        int | None, _choosing("--max-rows", "Subsample each side to this many rows.", "N")
    ] = None
    labels: Annotated[
        str | None,
        _choosing("--labels", "The column of known populations; gaps are fine.", "COLUMN"),
    ] = None

    def selection(self) -> Selection:
        lists = {"ignore": self.ignore or (), "condition": self.condition or ()}
        return Selection(**(asdict(self) | lists | {"columns": self.columns or None}))
