"""The results of a suite, as frames, maps and files."""

import base64
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from otmap.errors import DataError, require
from otmap.io.output.folders import output_folder
from otmap.suites import tables
from otmap.suites.cell import Cell, Record
from otmap.suites.results import curve_frame, rank, tidy_frame
from otmap.suites.store import Store
from otmap.suites.summary import Summary, summarise
from otmap.transport.transport_map import TransportMap


@dataclass(frozen=True, repr=False)
class Comparison:
    """The result of `otmap.compare`.

    Attributes:
        cells: The reported runs: one for each combination of the suite's axes.
        records: Each cell's status and metrics, by its key.
        reused: How many results an earlier run had stored.
        measure: The column that methods are ranked by. None means the relative error.
        trial_cells: The runs that tuned the methods.
        store: Where the trained maps are.

    Examples:
        >>> import otmap
        >>> study = otmap.compare(objective="dpot", learning_rate=[1e-3, 1e-2], dry_run=True)
        >>> study.frame.learning_rate.tolist()
        [0.001, 0.01]
    """

    cells: Sequence[Cell]
    records: dict[str, Record]
    reused: int
    measure: str | None = None
    trial_cells: Sequence[Cell] = ()
    store: Store = field(default_factory=lambda: Store(None))

    @cached_property
    def frame(self) -> pd.DataFrame:
        """One row for each cell, with its options, its figures, versions and hardware."""
        return tidy_frame(self.cells, self.records)

    @cached_property
    def trials(self) -> pd.DataFrame:
        """The same for each run that tuned a method."""
        return tidy_frame(self.trial_cells, self.records)

    @cached_property
    def curves(self) -> pd.DataFrame:
        """The errors during training, with the columns `cell`, `step` and `seconds`."""
        return curve_frame(self.frame, self.records)

    @cached_property
    def ranking(self) -> pd.DataFrame:
        """One row for each problem and method, with the spread over seeds."""
        return rank(self.frame, self.measure, self._best)

    @property
    def table(self) -> pd.DataFrame:
        """The table for a paper, as text: methods down, task by task, and problems across."""
        return self._summary.frame

    def load(self, cell: str | Cell) -> TransportMap:
        """The trained map of a `cell`, given as a value of the column `frame.cell`."""
        key = cell.key if isinstance(cell, Cell) else cell
        require(key in self.records, f"There is no cell {key!r}. Give a value of frame.cell.")
        if (transport := self.store.map(key)) is None:
            status = self.records[key]["status"]
            why = "no map was stored for it" if status == "ok" else f"its status is '{status}'"
            raise DataError(f"The cell {key} has no map: {why}.")
        return transport

    def save(self, folder: str | PathLike[str]) -> None:
        """Write the tables, the figures and report.html to `folder`."""
        from otmap.suites.report import to_html

        Store(Path(folder)).create()
        summary = self._summary if len(self.ranking) else None
        texts = {
            "results.csv": tables.to_csv(self.frame),
            "curves.csv": tables.to_csv(self.curves),
            "ranking.md": tables.to_markdown(self.ranking),
            "ranking.tex": tables.to_latex(self.ranking),
            "report.html": to_html(
                self.frame, self.ranking, self.records, summary, self._save_plots(Path(folder))
            ),
        }
        if summary is not None:
            texts["table.md"] = tables.summary_markdown(summary)
            texts["table.tex"] = tables.summary_latex(summary)
        if self.trial_cells:
            texts["tuning.csv"] = tables.to_csv(self.trials)
        with output_folder(Path(folder)) as staged:
            for name, text in texts.items():
                (staged / name).write_text(text, "utf-8")

    def __repr__(self) -> str:
        return f"Comparison({self.frame.status.value_counts().to_dict()})"

    @cached_property
    def _best(self) -> dict[str, Any]:
        listed = (record.get("metrics", {}).get("best", {}) for record in self.records.values())
        return {name: best for own in listed for name, best in own.items()}

    @cached_property
    def _summary(self) -> Summary:
        return summarise(self.frame, self.ranking, self._best)

    def _save_plots(self, folder: Path) -> list[tuple[str, str, str]]:
        from otmap.drawing.page import encoded, save_pdf
        from otmap.suites.figures import plots

        shown = []
        with output_folder(folder / "figures") as staged:
            for plot in plots(self.frame, self.ranking, self.curves):
                shown.append((plot.problem, png := encoded(plot.figure, 120), plot.caption))
                (staged / f"{plot.name}.png").write_bytes(base64.b64decode(png))
                save_pdf(plot.figure, staged / f"{plot.name}.pdf")
        return shown
