"""Results as CSV, Markdown and LaTeX. Names stay text in each."""

import math
import re
from collections.abc import Sequence
from typing import Any

import pandas as pd

from otmap.suites.measures import factor, unit
from otmap.suites.summary import Summary, task_name

HEADER = (
    "problem",
    "rank",
    "objective",
    "map",
    "solver",
    "device",
    "error",
    "seconds",
    "steps",
    "seeds",
)
LEGEND = (
    "Mean ± standard deviation over seeds. An error in plain percent is the relative L2 error, "
    "and ED is the energy distance, which stands in where the true map is unknown. "
    "Steps and seconds count all the training of a cell."
)
_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "±": r"$\pm$",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
} | {character: f"\\{character}" for character in "&%$#_{}"}


def header(ranking: pd.DataFrame) -> list[str]:
    return [*HEADER, *next(iter(ranking.metrics), ())]


def text_rows(ranking: pd.DataFrame) -> list[list[str]]:
    """The ranking as text, under its `header`."""
    return [
        [
            task_name(row.problem, row.task),
            str(row.rank),
            ", ".join(
                filter(None, (row.objective, row.options, row.tuned and f"tuned {row.tuned}"))
            ),
            row.arch if row.arch and row.steps else "-",
            row.solver or "-",
            row.device,
            _spread(factor(row.metric) * row.error, factor(row.metric) * row.error_sd)
            + f" {unit(row.metric)}",
            _spread(row.seconds, row.seconds_sd),
            f"{row.steps:,.0f}",
            str(row.seeds) if row.seeds == row.tried else f"{row.seeds} of {row.tried}",
            *(_spread(*figures) for figures in row.metrics.values()),
        ]
        for row in ranking.itertuples()
    ]


def to_csv(frame: pd.DataFrame) -> str:
    return frame.rename(columns=_inert).map(_inert).to_csv(index=False, lineterminator="\n")


def to_markdown(ranking: pd.DataFrame) -> str:
    rows = [list(map(_markdown, row)) for row in (header(ranking), *text_rows(ranking))]
    return _markdown_table(rows, [LEGEND])


def summary_markdown(summary: Summary) -> str:
    rows = [list(map(_markdown, summary.header))]
    for block in summary.blocks:
        if block.task:
            rows.append([f"*{_markdown(block.task)}*", *[""] * len(block.texts.columns)])
        rows += block.rows(_markdown, "**{}**")
    return _markdown_table(rows, [*map(_markdown, summary.notes)])


def to_latex(ranking: pd.DataFrame) -> str:
    rows = [list(map(_latex, row)) for row in (header(ranking), *text_rows(ranking))]
    return _tabular("lrllll".ljust(len(rows[0]), "r"), [rows[:1], rows[1:]], [LEGEND])


def summary_latex(summary: Summary) -> str:
    """It needs no package."""
    head = [r"\shortstack{" + _latex(text).replace(": ", r" \\ ") + "}" for text in summary.header]
    parts = [[head]]
    for block in summary.blocks:
        title = rf"\multicolumn{{{len(head)}}}{{l}}{{\emph{{{_latex(block.task)}}}}}"
        parts.append([[title]] * bool(block.task) + block.rows(_latex, r"\textbf{{\boldmath {}}}"))
    return _tabular("l" + "c" * (len(head) - 1), parts, summary.notes)


def _markdown(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|&$~])", r"\\\1", text)


def _markdown_table(rows: Sequence[Sequence[str]], notes: Sequence[str]) -> str:
    lines = [f"| {' | '.join(row)} |" for row in (rows[0], ["---"] * len(rows[0]), *rows[1:])]
    return "\n".join([*lines, "", *notes, ""])


def _latex(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in text)


def _tabular(columns: str, blocks: Sequence[Sequence[Sequence[str]]], notes: Sequence[str]) -> str:
    lines = [*(f"% {note}" for note in notes), rf"\begin{{tabular}}{{{columns}}}", r"\hline"]
    for rows in blocks:
        lines += [*(" & ".join(row) + r" \\" for row in rows), r"\hline"]
    return "\n".join([*lines, r"\end{tabular}", ""])


def _spread(mean: float, deviation: float) -> str:
    # By way of a float, so that 540 is not written as 5.4e+02.
    shown = f"{float(f'{mean:.3g}'):g}"
    return shown if math.isnan(deviation) else f"{shown} ± {float(f'{deviation:.2g}'):g}"


def _inert(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    is_formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if is_formula else value
