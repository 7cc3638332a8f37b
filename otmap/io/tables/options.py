"""How to read a file, and what to take from it. Standard library only."""

from dataclasses import dataclass
from typing import Any

from otmap.errors import require

# Where the points are in a file. Unlike a dialect, this carries over to a map's later files.
STORED = ("layer", "obsm", "key", "sheet", "key_added")


@dataclass(frozen=True)
class ReadOptions:
    """How to read a file. What is None is worked out from the file.

    Attributes:
        delimiter: The character between the cells of a text file.
        decimal: The decimal mark, "." or ",".
        encoding: The encoding of a text file.
        header: Whether the first row holds names.
        skip_rows: Rows to skip at the top.
        sheet: The sheet of an Excel workbook.
        key: The array, data set, variable or group to read from a file that holds several.
        layer: The AnnData layer to read in place of X.
        obsm: The AnnData embedding to read in place of X.
        compensate: Undo an FCS file's spillover with its own matrix.
        markers: Pair the channels of FCS files by marker.
        key_added: In AnnData, write the result under this new key, beside the matrix that was read.
        offsets: Where an FCS file gives two places for its events, believe "header" or "text".

    Examples:
        >>> import otmap.io
        >>> options = otmap.io.ReadOptions(delimiter=";", decimal=",")
    """

    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None
    skip_rows: int | None = None
    sheet: str | None = None
    key: str | None = None
    layer: str | None = None
    obsm: str | None = None
    compensate: bool = True
    markers: bool = True
    key_added: str | None = None
    offsets: str | None = None

    def __post_init__(self) -> None:
        require(self.decimal in (None, ".", ","), "--decimal must be '.' or ','.")
        require(
            self.delimiter is None
            or (
                len(self.delimiter.encode(errors="replace")) == 1 and self.delimiter not in '"\r\n'
            ),
            "--delimiter must be one ASCII character, 'tab' or 'space'.",
        )
        require(self.offsets in (None, "header", "text"), "--offsets must be header or text.")
        require((self.skip_rows or 0) >= 0, "--skip-rows must be 0 or more.")
        require(not (self.layer and self.obsm), "Give --layer or --obsm, not both.")

    def stored(self) -> dict[str, Any]:
        """The options that a map remembers."""
        return {name: getattr(self, name) for name in STORED if getattr(self, name) is not None}


@dataclass(frozen=True)
class Selection:
    """Which columns and rows make the two samples. A column is a name, a position or a pattern.

    Attributes:
        columns: The columns to transport. By default they are chosen from the data.
        ignore: Columns to leave alone.
        weights: The column of the rows' weights.
        condition: The columns that the map is conditional on.
        group: The column that splits one file into the two samples.
        from_group: Its value in the source's rows.
        to_group: Its value in the target's rows. By default the target is all the other rows.
        drop_missing: Drop rows with missing values, instead of raising an error.
        max_rows: The most rows a side to keep, drawn at random.
        labels: The column that names each row's population.

    Examples:
        >>> import otmap.io
        >>> selection = otmap.io.Selection(group="batch", from_group="day2", to_group="day1")
    """

    columns: tuple[str, ...] | list[str] | None = None
    ignore: tuple[str, ...] | list[str] = ()
    weights: str | None = None
    condition: tuple[str, ...] | list[str] = ()
    group: str | None = None
    from_group: str | None = None
    to_group: str | None = None
    drop_missing: bool = False
    max_rows: int | None = None
    labels: str | None = None

    def __post_init__(self) -> None:
        require(
            (self.group is None) == (self.from_group is None)
            and (self.group is not None or self.to_group is None),
            "--group, --from and --to go together: --group COLUMN --from VALUE [--to VALUE].",
        )
        require(
            self.from_group is None or self.from_group != self.to_group,
            "--from and --to name the same group. Give two different values.",
        )
        require(self.max_rows is None or self.max_rows >= 2, "--max-rows must be 2 or more.")
