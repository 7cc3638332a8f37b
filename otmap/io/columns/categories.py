"""Columns that describe rows rather than measure them: groups and conditions."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from otmap.errors import DataError
from otmap.io.tables.numbers import NumberStyle, as_text, parse, spell
from otmap.io.tables.table import Chunk, Table, listed, quoted, tidy

# Fewer than for numbers: 'none' and '-' are common names for a control.
BLANKS = frozenset({"", "NA", "N/A", "n/a", "NaN", "nan", "<NA>", "#N/A", "NULL", "null"})
_MAX_SHOWN = 30


def read_labels(table: Table, chunk: Chunk, column: int) -> np.ndarray:
    """A column as strings: '' for no value, and numbers with a decimal point."""
    coded = pc.dictionary_encode(as_text(chunk.cells(column)))
    labels = [tidy(label) for label in coded.dictionary.to_pylist()]
    values, _ = parse(coded.dictionary, table.style)
    for i, label in enumerate(labels):
        if label in BLANKS:
            labels[i] = ""
        elif np.isfinite(values[i]) and not label.isdigit() and table.style.decimal == ",":
            labels[i] = spell(values[i : i + 1])[0].as_py()
    return np.array(labels, object)[coded.indices.to_numpy()]


class Groups:
    """Splits rows by the value in one column, and remembers the values it saw."""

    def __init__(self, table: Table, column: int) -> None:
        self.table, self.column = table, column
        self.seen: dict[str, None] = {}
        self._spellings: dict[str, set[str]] = defaultdict(set)

    def read(self, chunk: Chunk) -> np.ndarray:
        labels = read_labels(self.table, chunk, self.column)
        if len(self.seen) <= _MAX_SHOWN:
            self.seen |= dict.fromkeys(label for label in pd.unique(labels) if label)
        return labels

    def members(self, labels: np.ndarray, value: str) -> np.ndarray:
        """Rows whose label is the value. 1 and 1.0 are the same; 007 and 7 are not."""
        value = tidy(value)
        distinct = pd.unique(labels)
        numbers, _ = parse(pa.array([value, *distinct], pa.string()), NumberStyle())
        same = [
            label
            for label, number in zip(distinct, numbers[1:], strict=True)
            if label == value or (number == numbers[0] and not (label + value).isdigit())
        ]
        self._spellings[value].update(same)
        return pd.Series(labels).isin(same).to_numpy()

    def notes(self) -> list[str]:
        """1.1 and 1.10 are one dose, but may be two clusters."""
        return [
            f"{listed(sorted(map(quoted, same)))} in {self.table.label(self.column)} count as "
            "one number. Rename one if they are different groups."
            for same in self._spellings.values()
            if len(same) > 1
        ]

    def absent(self, value: str | None) -> DataError:
        which = "another value" if value is None else f"the value {quoted(value)}"
        return DataError(
            f"{self.table.path} has no row with {which} in {self.table.label(self.column)}. "
            f"Choose --from and --to among: {listed(list(self.seen), _MAX_SHOWN)}."
        )


@dataclass
class Labels:
    """One side's values of one condition."""

    table: Table
    column: int
    rows: np.ndarray
    values: np.ndarray


def typed_condition(sides: list[Labels]) -> list[np.ndarray]:
    """Each side's values: float64 if they are numbers on every side, or else strings."""
    text = pa.array(np.concatenate([side.values for side in sides]), pa.string())
    numbers, _ = parse(text, NumberStyle(certain=True))
    odd = ~np.isfinite(numbers)
    ends = np.cumsum([len(side.values) for side in sides])
    if 0 < odd.sum() <= max(1, len(odd) // 200) and len(odd) >= 10:
        k = int(np.searchsorted(ends, odd.argmax(), side="right"))
        side, i = sides[k], odd.argmax() - ends[k]
        raise DataError(
            f"{side.table.place(side.rows[i], side.column)}: {quoted(side.values[i])} is not a "
            "number, though nearly all other values of this condition are. Correct or empty it."
        )
    if odd.any() or pc.any(pc.match_substring_regex(text, "^0[0-9]+$")).as_py():
        return [side.values for side in sides]
    return np.split(numbers.copy(), ends[:-1])
