"""One sample of a fit, collected in bounded memory."""

from collections.abc import Sequence

import numpy as np

from otmap.errors import DataError
from otmap.io.columns.categories import read_labels
from otmap.io.columns.roles import check_still_text
from otmap.io.reading.reservoir import Reservoir
from otmap.io.tables.options import Selection
from otmap.io.tables.table import Chunk, Table, no_value

MAX_ROWS = 1_000_000
MAX_VALUES = 16_000_000  # a side: 128 MB


class Side:
    """Collects one sample as its table streams past."""

    def __init__(
        self,
        title: str,
        table: Table,
        columns: list[int],
        weights: list[int],
        conditions: list[int],
        populations: Sequence[int] = (),
    ) -> None:
        self.title, self.table, self.columns = title, table, columns
        self.weight_columns, self.conditions = weights, conditions
        #: The column of known populations, if there is one.
        self.population_columns = populations
        self.dropped = 0
        self.notes: list[str] = []

    def start(self, selection: Selection, rng: np.random.Generator, texts: list[int]) -> None:
        self.texts = texts
        default = min(MAX_ROWS, max(1000, MAX_VALUES // len(self.columns)))
        self.reservoir = Reservoir(selection.max_rows or default, rng)
        self.drop_missing = selection.drop_missing

    def add(self, chunk: Chunk, wanted: np.ndarray) -> None:
        check_still_text(self.table, chunk, self.texts)
        columns = self.columns + self.weight_columns
        values, kept = self.table.points(chunk, columns, self.drop_missing, wanted)
        self.dropped += int(wanted.sum() - kept.sum())
        if self.weight_columns and (negative := kept & (values[:, -1] < 0)).any():
            place = self.table.place(chunk.rows[negative.argmax()], columns[-1])
            raise DataError(f"{place}: the weight is negative. Weights must be 0 or more.")
        labels = [
            read_labels(self.table, chunk, j)[kept]
            for j in (*self.population_columns, *self.conditions)
        ]
        self.reservoir.add(values[kept], chunk.rows[kept], *labels)

    def finish(self) -> None:
        self.values, self.rows, *self.labels = self.reservoir.take()
        self.populations = self.labels.pop(0) if self.population_columns else None
        if self.reservoir.seen > len(self.rows):
            self.notes.append(
                f"{self.title}: using a random subsample of {len(self.rows):,} of its "
                f"{self.reservoir.seen:,} rows. Use --max-rows to change that."
            )

    def check(self) -> None:
        """Deal with missing conditions, then see that enough is left."""
        kept = np.ones(len(self.rows), bool)
        for column, labels in zip(self.conditions, self.labels, strict=True):
            kept &= labels != ""
            if not (self.drop_missing or kept.all()):
                place = self.table.place(self.rows[kept.argmin()], column)
                raise DataError(f"{place}: {no_value('')}")
        if not kept.all():
            self.dropped += int((~kept).sum())
            self.populations = None if self.populations is None else self.populations[kept]
            self.values, self.rows, *self.labels = (
                array[kept] for array in (self.values, self.rows, *self.labels)
            )
        if self.dropped:
            count = f"{self.dropped:,} row{'s' * (self.dropped > 1)}"
            self.notes.append(f"{self.title}: left out {count} with missing values.")
        if len(self.rows) < 2:
            raise DataError(
                f"{self.title} has {'only 1' if len(self.rows) else 'no'} "
                f"{'complete ' * bool(self.dropped)}row of data. "
                "A sample needs at least 2 rows, one for each point."
            )
        if self.weight_columns and not self.values[:, -1].any():
            raise DataError(f"{self.title}: every weight is 0. Give some rows a positive weight.")

    def points(self) -> np.ndarray:
        return np.ascontiguousarray(self.values[:, : len(self.columns)])

    def weights(self) -> np.ndarray | None:
        return self.values[:, -1].copy() if self.weight_columns else None
