"""The tidy table of cells, their curves, and the ranking that sums them up over seeds."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from otmap.suites.cell import AXES, Cell, Record
from otmap.suites.measures import ERRORS, Measure
from otmap.suites.suite import OPTIONS, TASK_OPTIONS

METHOD = ["objective", "arch", "solver", "device"]
BASELINES = ("gaussian", "identity")
#: Text columns: the task's options that vary, the method's that vary, and the tuned values.
LABELS = ["task", "options", "tuned"]
_FIGURES = [*ERRORS, "noise_floor", "seconds", "steps"]


def tidy_frame(cells: Sequence[Cell], records: Mapping[str, Record]) -> pd.DataFrame:
    """One row for each cell, whether it ran or not."""
    by_objective: dict[str, list[Cell]] = {}
    for cell in cells:
        by_objective.setdefault(cell.objective, []).append(cell)
    others = [name for name in OPTIONS if name not in TASK_OPTIONS]
    tasks = _varied(cells, TASK_OPTIONS)
    varied = {objective: _varied(own, others) for objective, own in by_objective.items()}
    rows = [
        _row(cell, records[cell.key])
        | {"task": _spelt(cell, tasks), "options": _spelt(cell, varied[cell.objective])}
        | {"tuned": _spelt(cell, cell.tuned)}
        for cell in cells
    ]
    frame, first = pd.DataFrame(rows), [*AXES, "status", *_FIGURES, "reason"]
    frame = frame.reindex(columns=[*first, *(name for name in frame if name not in first)])
    return frame.astype(dict.fromkeys(_FIGURES, float) | {"steps": "Int64"})


def _varied(cells: Sequence[Cell], options: Sequence[str]) -> list[str]:
    return [
        name
        for name in options
        if len({cell.terms.get(name) for cell in cells if name not in cell.tuned}) > 1
    ]


def _spelt(cell: Cell, options: Sequence[str]) -> str:
    values = {name: cell.terms[name] for name in options if name in cell.terms}
    texts = (
        str(v).lower() if isinstance(v, bool) else f"{v:g}" if isinstance(v, float) else v
        for v in values.values()
    )
    return ", ".join(f"{name}={text}" for name, text in zip(values, texts, strict=True))


def _row(cell: Cell, record: Record) -> dict[str, Any]:
    metrics = record.get("metrics", {})
    row = {name: value for name, value in metrics.items() if type(value) in (int, float)}
    for baseline, errors in metrics.get("baselines", {}).items():
        row |= {f"{baseline}_{name}": value for name, value in errors.items()}
    row |= {f"trained_{name}": metrics[name] for name in METHOD if name in metrics}
    for name, value in cell.terms.items():
        if name in OPTIONS:
            row.setdefault(f"budget_{name}" if name in ("steps", "time") else name, value)
    row |= {name: record.get(name, "") for name in ("status", "reason", "warnings", "worker")}
    row |= cell.axes() | {"arch": cell.arch or "", "solver": cell.solver or ""}
    return row | record.get("environment", {}) | {"cell": cell.key}


def curve_frame(frame: pd.DataFrame, records: Mapping[str, Record]) -> pd.DataFrame:
    """One row for each measurement during each cell's training, with that cell's axes."""
    curves = {key: records[key].get("metrics", {}).get("curve", []) for key in frame.cell}
    rows = [{"cell": key, **point} for key, points in curves.items() for point in points]
    points = pd.DataFrame(rows, columns=["cell", "step", "seconds", *ERRORS])
    about = [name for name in ("cell", *AXES, "samples", *LABELS) if name in frame]
    points = points.astype({"step": int, "seconds": float} | dict.fromkeys(ERRORS, float))
    return points.merge(frame[about].astype({"cell": points.cell.dtype}), on="cell")


def rank(
    frame: pd.DataFrame, measure: str | None = None, best: Mapping[str, Any] | None = None
) -> pd.DataFrame:
    """One row for each task and method, best first, with standard deviations over seeds.

    A method that failed on a seed ranks below those that did not, since its mean leaves that out.
    """
    frame = frame.assign(**{name: "" for name in LABELS if name not in frame})
    frame = frame.assign(method=_method_names(frame))
    rows, metrics = [], [name for name in best or {} if name in frame]
    for (problem, task), cells in frame[frame.status != "skipped"].groupby(
        ["problem", "task"], sort=False
    ):
        own = Measure.for_cells(cells, measure, best or {})
        summaries = (
            _summary(tried, own, metrics)
            for _, tried in cells.groupby([*METHOD, "options"], sort=False)
        )
        methods = [each for each in summaries if each]
        scores = [(row["seeds"] < row["tried"], own.badness(row["error"])) for row in methods]
        places = [1 + sum(other < score for other in scores) for score in scores]
        for place, row in sorted(zip(places, methods, strict=True), key=lambda pair: pair[0]):
            rows.append({"problem": problem, "task": task, "rank": place} | row)
    figures = ["error", "error_sd", "seconds", "seconds_sd", "seeds", "tried"]
    columns = ["problem", "rank", *METHOD, "metric", *figures, "cell"]
    return pd.DataFrame(rows, columns=[*columns, "steps", *LABELS, "method", "cells", "metrics"])


def _summary(tried: pd.DataFrame, measure: Measure, metrics: Sequence[str]) -> dict[str, Any]:
    values, first = tried[measure.name].astype(float), tried.iloc[0]
    done = tried[(tried.status == "ok") & np.isfinite(values)]
    if not len(done):
        return {}
    return {name: first[name] for name in (*METHOD, "options", "tuned")} | {
        # What was really trained, which the objective's recipe may have filled in.
        "arch": " or ".join(done.get("trained_arch", done.arch).unique()),
        "method": first.method,
        "metric": measure.name,
        "error": values[done.index].mean(),
        "error_sd": values[done.index].std(),
        "seconds": done.seconds.mean(),
        "seconds_sd": done.seconds.std(),
        "steps": float(done.steps.astype(float).mean()),
        "seeds": len(done),
        "tried": len(tried),
        "cell": done.cell.iloc[0],
        "cells": list(done.cell),
        "metrics": {name: (done[name].mean(), done[name].std()) for name in metrics},
    }


def _method_names(frame: pd.DataFrame) -> pd.Series:
    """Each cell's objective, with whatever tells it from that objective's other cells."""
    names = frame.objective.copy()
    for column in ("arch", "solver", "device", "options"):
        varies = frame.groupby("objective")[column].transform("nunique") > 1
        names = names.where(~varies | (frame[column] == ""), names + ", " + frame[column])
    return names
