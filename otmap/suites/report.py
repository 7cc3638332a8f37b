"""One HTML file that needs no network: the tables, the plots, and each method's picture."""

from collections.abc import Mapping, Sequence
from html import escape

import pandas as pd

from otmap.drawing.page import image, page, table
from otmap.suites.cell import AXES, Record
from otmap.suites.figures import BANDS
from otmap.suites.summary import Summary
from otmap.suites.tables import LEGEND, header, text_rows

_ABOUT = ["budget_steps", "budget_time", "threads", "cpu", "gpu", "platform", "plugins"]
_SORTED_BY = [
    "problem",
    "rank",
    "method",
    "arch",
    "solver",
    "device",
    "error",
    "seconds",
    "steps",
    "seeds",
]


def to_html(
    frame: pd.DataFrame,
    ranking: pd.DataFrame,
    records: Mapping[str, Record],
    summary: Summary | None = None,
    plots: Sequence[tuple[str, str, str]] = (),
) -> str:
    """Each plot is its problem, a PNG in base 64, and a caption."""
    counts = ", ".join(f"{count} {name}" for name, count in frame.status.value_counts().items())
    parts = [f"<p>Cells: {escape(counts)}.</p>"]
    keys = (
        [*(row[name] for name in _SORTED_BY), *(mean for mean, _ in row["metrics"].values())]
        for row in ranking.to_dict("records")
    )
    rows = zip(text_rows(ranking), keys, strict=True)
    if summary is not None:
        parts.append(_summary(summary))
    parts += ["<h2>Ranking</h2>", f"<p>{LEGEND} Click a heading to sort.</p>"]
    parts.append(table(header(ranking), (zip(*row, strict=True) for row in rows)))
    for problem, methods in ranking.groupby("problem", sort=False):
        own = [image(png, caption) for of, png, caption in plots if of == problem]
        parts += [f"<h2>{escape(str(problem))}</h2>", f"<p>{BANDS}</p>" * bool(own)]
        parts += ["<div class=gallery>", *own, "</div><div class=gallery>"]
        for row in methods.itertuples():
            if picture := records[row.cell].get("picture"):
                name = ", ".join(filter(None, (row.method, row.arch, row.task)))
                parts.append(image(picture, f"{row.rank}. {name}"))
        parts.append("</div>")
    if len(others := frame.loc[frame.status != "ok", [*AXES, "status", "reason"]]):
        texts = ([(str(value), value) for value in row] for row in others.to_numpy())
        parts += ["<h2>Cells without a result</h2>", table(list(others), texts)]
    parts += ["<h2>Terms, versions and hardware</h2>", _about(frame[frame.status == "ok"])]
    return page("otmap comparison", parts)


def _summary(summary: Summary) -> str:
    rows = ["".join(f"<td><b>{escape(name)}</b></td>" for name in summary.header)]
    for block in summary.blocks:
        if block.task:
            rows.append(f"<td colspan={len(summary.header)}><i>{escape(block.task)}</i></td>")
        for method, *entries in block.rows(escape, "<b>{}</b>"):
            rows.append(
                f"<td>{method}</td>" + "".join(f"<td data-number>{e}</td>" for e in entries)
            )
    body = "".join(f"<tr>{row}</tr>" for row in rows)
    notes = "<br>".join(map(escape, summary.notes))
    return f"<section class=wide><table>{body}</table></section><p>{notes}</p>"


def _about(frame: pd.DataFrame) -> str:
    names = [name for name in frame if name in _ABOUT or name.endswith("_version")]
    values = {name: "; ".join(str(v) for v in frame[name].dropna().unique() if v) for name in names}
    items = (
        f"<dt>{escape(name.replace('_', ' '))}</dt><dd>{escape(text)}</dd>"
        for name, text in values.items()
        if text
    )
    return f"<dl>{''.join(items)}</dl>"
