"""A suite's plots: error against steps, seconds and the sample size, as medians with bands."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from otmap.suites.measures import ERRORS, factor, heading
from otmap.suites.summary import task_name

_DASHES = ("-", "--", "-.", ":")
#: A plot with more methods than this shows the best.
_MOST_METHODS, _LABEL_LENGTH = 12, 72
_GAUSSIAN: dict[str, Any] = {"color": "0.4", "linestyle": ":", "label": "Gaussian map (baseline)"}
_AGAINST = {"samples": "the sample size", "curves": "steps and seconds"}
BANDS = "Lines are medians over seeds, and bands reach from the lowest seed to the highest."


@dataclass(frozen=True)
class Plot:
    problem: str
    #: For its files.
    name: str
    caption: str
    figure: Figure


def plots(frame: pd.DataFrame, ranking: pd.DataFrame, curves: pd.DataFrame) -> Iterator[Plot]:
    styles = {
        method: {"color": f"C{k % 10}", "linestyle": _DASHES[k // 10 % len(_DASHES)]}
        for k, method in enumerate(sorted(ranking.method.unique()))
    }
    by_key, taken = frame.set_index("cell"), set[str]()

    def plot(problem: Any, task: Any, kind: str, figure: Figure) -> Plot:
        title = task_name(problem, task)
        name = "-".join([kind, *re.findall(r"[a-z0-9]+", title.lower())])[:80]
        name += f"-{len(taken)}" * (name in taken)
        taken.add(name)
        figure.suptitle(_literal(title), fontsize=10)
        return Plot(problem, name, f"{title}: error against {_AGAINST[kind]}", figure)

    for problem, own in ranking.groupby("problem", sort=False):
        samples = by_key.samples.reindex(own.cell).to_numpy() if "samples" in by_key else np.nan
        rest = own.task.str.replace(r"samples=\d+(, )?", "", regex=True)
        for task, methods in own.assign(samples=samples).groupby(rest, sort=False):
            if methods.samples.nunique() > 1:
                yield plot(problem, task, "samples", _by_samples(methods, by_key, styles))
        for task, methods in own.groupby("task", sort=False):
            if curves.cell.isin(methods.cells.explode()).any():
                yield plot(problem, task, "curves", _by_work(methods, curves, by_key, styles))


def _by_work(
    methods: pd.DataFrame, curves: pd.DataFrame, by_key: pd.DataFrame, styles: dict[str, Any]
) -> Figure:
    methods, own = methods.head(_MOST_METHODS), curves[curves.cell.isin(methods.cells.explode())]
    # Only errors are measured along the way, and only those that the problem makes cheap.
    name = next(
        n for n in (methods.metric.iloc[0], *ERRORS) if n in ERRORS and own[n].notna().all()
    )
    figure = Figure((7.5, 3.4 + 0.17 * len(methods)), layout="constrained")
    gaussian = factor(name) * by_key[f"gaussian_{name}"][methods.cells.explode()].median()
    for axes, column in zip(figure.subplots(1, 2, sharey=True), ("step", "seconds"), strict=True):
        for row in methods.itertuples():
            runs = [run for _, run in own[own.cell.isin(row.cells)].groupby("cell")]
            look = styles[row.method] | {"label": _label(row)}
            if runs and not row.steps:  # a closed form has no curve
                level = factor(name) * np.median([run[name].iloc[-1] for run in runs])
                axes.axhline(level, linewidth=1, **look | {"linestyle": (0, (1, 2))})
            elif runs:
                places = np.unique(np.concatenate([run[column] for run in runs]))
                values = [np.interp(places, run[column], run[name]) for run in runs]
                _band(axes, places, factor(name) * np.array(values).T, look)
        axes.axhline(gaussian, **_GAUSSIAN)
        axes.set_xlabel("steps" if column == "step" else "training time (s)")
    return _finished(figure, name, factor(name) * own[name])


def _by_samples(methods: pd.DataFrame, by_key: pd.DataFrame, styles: dict[str, Any]) -> Figure:
    name = methods.metric.iloc[0]
    shown = methods.groupby("method")["rank"].mean().nsmallest(_MOST_METHODS)
    figure = Figure((7.5, 3.4 + 0.17 * len(shown)), layout="constrained")
    axes = figure.subplots()
    for method in shown.index:
        own = methods[methods.method == method].sort_values("samples")
        values = [factor(name) * by_key.loc[cells, name].to_numpy(float) for cells in own.cells]
        label = _label(own.iloc[0]) if own.arch.nunique() == 1 else _literal(method)
        _band(axes, own.samples, values, styles[method] | {"label": label, "marker": "o"})
    if f"gaussian_{name}" in by_key:
        baseline = by_key.loc[methods.cells.explode()].groupby("samples")[f"gaussian_{name}"]
        axes.plot(factor(name) * baseline.median(), **_GAUSSIAN)
    sizes = np.unique(methods.samples.dropna())
    axes.set(xscale="log", xlabel="training points a side")
    axes.set_xticks(sizes, [f"{size:,.0f}" for size in sizes])
    axes.xaxis.set_minor_formatter(NullFormatter())
    return _finished(figure, name, factor(name) * methods.error)


def _band(
    axes: Axes, places: Any, values: Sequence[Any] | np.ndarray, look: dict[str, Any]
) -> None:
    """`values` has the seeds' figures at each place."""
    low, middle, high = np.array([np.quantile(each, [0, 0.5, 1]) for each in values]).T
    axes.plot(places, middle, linewidth=1.4, markersize=3.5, **look)
    axes.fill_between(places, low, high, color=look["color"], alpha=0.18, linewidth=0)


def _finished(figure: Figure, name: str, values: pd.Series) -> Figure:
    first = figure.axes[0]
    first.set_ylabel(_literal(heading(name)))
    if 0 < 4 * values.min() < values.max():
        first.set_yscale("log")
        first.yaxis.set_major_locator(
            LogLocator(subs=(1,) if values.max() > 300 * values.min() else (1, 2, 5))
        )
        first.yaxis.set_major_formatter("{x:g}")
        first.yaxis.set_minor_formatter(NullFormatter())
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    lines = first.get_lines()
    labels = [str(line.get_label()) for line in lines]
    figure.legend(lines, labels, loc="outside lower center", fontsize=8, frameon=False)
    return figure


def _label(row: Any) -> str:
    return _literal(f"{row.method}: {row.arch}" if row.steps else row.method)


def _literal(text: str) -> str:
    """Users' text, which must not be read as a formula."""
    return text[:_LABEL_LENGTH].replace("$", r"\$")
