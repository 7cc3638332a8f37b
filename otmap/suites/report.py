"""One HTML file that needs no network: rankings, error against time, and pictures."""

from collections.abc import Mapping
from html import escape
from itertools import cycle

import pandas as pd
from matplotlib.figure import Figure

from otmap.drawing.page import encoded, image, page, table
from otmap.suites.cell import AXES, Record
from otmap.suites.tables import HEADER, LEGEND, text_rows

# Seven markers and ten colours tell seventy methods apart; the legend has room for the best.
_MARKERS, _LABELLED, _LABEL_LENGTH = "os^Dv<P", 18, 32
_ABOUT = ["budget_steps", "budget_time", "threads", "cpu", "gpu", "platform", "plugins"]


def to_html(frame: pd.DataFrame, ranking: pd.DataFrame, records: Mapping[str, Record]) -> str:
    counts = ", ".join(f"{count} {name}" for name, count in frame.status.value_counts().items())
    parts = [f"<p>Cells: {escape(counts)}. {LEGEND} Click a heading to sort.</p>"]
    parts += ["<h2>Ranking</h2>", _ranking(ranking)]
    for problem, methods in ranking.groupby("problem", sort=False):
        parts.append(f"<h2>{escape(str(problem))}</h2><div class=gallery>")
        parts.append(image(_error_against_time(methods), "Error against time"))
        for row in methods.itertuples():
            if picture := records[row.cell].get("picture"):
                name = " ".join(filter(None, (row.objective, row.arch, row.solver, row.device)))
                parts.append(image(picture, f"{row.rank}. {name}"))
        parts.append("</div>")
    if len(others := frame.loc[frame.status != "ok", [*AXES, "status", "reason"]]):
        rows = ([(str(value), value) for value in row] for row in others.to_numpy())
        parts += ["<h2>Cells without a result</h2>", table(list(others), rows)]
    parts += ["<h2>Terms, versions and hardware</h2>", _about(frame[frame.status == "ok"])]
    return page("otmap comparison", parts)


def _ranking(ranking: pd.DataFrame) -> str:
    order = [
        "problem",
        "rank",
        "objective",
        "arch",
        "solver",
        "device",
        "error",
        "seconds",
        "seeds",
    ]
    rows = zip(text_rows(ranking), ranking[order].to_numpy(), strict=True)
    return table(HEADER, (zip(texts, values, strict=True) for texts, values in rows))


def _about(frame: pd.DataFrame) -> str:
    names = [name for name in frame if name in _ABOUT or name.endswith("_version")]
    values = {name: "; ".join(str(v) for v in frame[name].dropna().unique() if v) for name in names}
    items = (
        f"<dt>{escape(name.replace('_', ' '))}</dt><dd>{escape(text)}</dd>"
        for name, text in values.items()
        if text
    )
    return f"<dl>{''.join(items)}</dl>"


def _error_against_time(methods: pd.DataFrame) -> str:
    is_relative = methods.metric.iloc[0] == "rel_l2"
    scale = 100 if is_relative else 1
    errors = scale * methods.error
    figure = Figure((6, 3.6), layout="constrained")
    axes = figure.subplots()
    spread = scale * methods.error_sd.fillna(0), methods.seconds_sd.fillna(0)
    points = zip(methods.itertuples(), errors, *spread, cycle(_MARKERS))
    # A legend, since labels beside the points would overlap wherever methods are close.
    for row, error, error_sd, seconds_sd, marker in points:
        label = f"{row.rank}. {row.objective}"[:_LABEL_LENGTH].replace("$", r"\$")
        axes.errorbar(row.seconds, error, error_sd, seconds_sd, fmt=marker, lw=1, label=label)
    shown = axes.get_legend_handles_labels()[0][:_LABELLED]
    figure.legend(handles=shown, loc="outside right upper", fontsize=8, frameon=False)
    axes.set_xlabel("training time (s)")
    axes.set_ylabel("relative L2 error (%)" if is_relative else "energy distance")
    if 0 < 10 * errors.min() < errors.max():
        axes.set_yscale("log")
    axes.margins(0.15)
    axes.spines[["top", "right"]].set_visible(False)
    return encoded(figure)
