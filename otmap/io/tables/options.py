"""How to read a file, and what to take from it. Standard library only."""

from dataclasses import dataclass
from typing import Any

from otmap.errors import require

# Where the points are in a file. Unlike a dialect, this carries over to a map's later files.
STORED = ("layer", "obsm", "key", "sheet", "key_added")


@dataclass(frozen=True)
class ReadOptions:
    """What a file does not say about itself. None means: work it out."""

    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None
    skip_rows: int | None = None
    sheet: str | None = None
    key: str | None = None
    layer: str | None = None
    obsm: str | None = None
    #: Undo an FCS file's spillover with its own matrix, and pair its channels by marker.
    compensate: bool = True
    markers: bool = True
    #: In AnnData, write the result under this new key, beside the matrix that was read.
    key_added: str | None = None

    def __post_init__(self) -> None:
        require(self.decimal in (None, ".", ","), "--decimal must be '.' or ','.")
        require(
            self.delimiter is None
            or (
                len(self.delimiter.encode(errors="replace")) == 1 and self.delimiter not in '"\r\n'
            ),
            "--delimiter must be one ASCII character, 'tab' or 'space'.",
        )
        require((self.skip_rows or 0) >= 0, "--skip-rows must be 0 or more.")
        require(not (self.layer and self.obsm), "Give --layer or --obsm, not both.")

    def stored(self) -> dict[str, Any]:
        """The options that a map remembers."""
        return {name: getattr(self, name) for name in STORED if getattr(self, name) is not None}


@dataclass(frozen=True)
class Selection:
    """Which columns and rows make the two samples. A column is a name, a position or a pattern."""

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
