"""The tidy table of cells, and the ranking that sums it up over seeds."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from otmap.suites.cell import AXES, Cell, Record

METHOD = ["objective", "arch", "solver", "device"]
_FIGURES = ["rel_l2", "l2_uvp", "energy_distance", "noise_floor", "seconds", "steps"]


def tidy_frame(cells: Sequence[Cell], records: Mapping[str, Record]) -> pd.DataFrame:
    """One row for each cell, whether it ran or not."""
    frame = pd.DataFrame([_row(cell, records[cell.key]) for cell in cells])
    first = [*AXES, "status", *_FIGURES, "reason"]
    frame = frame.reindex(columns=[*first, *(name for name in frame if name not in first)])
    return frame.astype(dict.fromkeys(_FIGURES, float) | {"steps": "Int64"})


def _row(cell: Cell, record: Record) -> dict[str, Any]:
    metrics = record.get("metrics", {})
    row = {name: value for name, value in metrics.items() if type(value) in (int, float)}
    for baseline, errors in metrics.get("baselines", {}).items():
        row |= {f"{baseline}_{name}": value for name, value in errors.items()}
    row |= {f"trained_{name}": metrics[name] for name in METHOD if name in metrics}
    for name, value in cell.terms.items():
        row.setdefault(f"budget_{name}" if name in ("steps", "time") else name, value)
    row |= {name: record.get(name, "") for name in ("status", "reason", "warnings", "worker")}
    row |= cell.axes() | {"arch": cell.arch or "", "solver": cell.solver or ""}
    return row | record.get("environment", {}) | {"cell": cell.key}


def _networks(cells: pd.DataFrame) -> str:
    """The network that was asked for, or else those that the objective chose."""
    return cells.arch.iloc[0] or " or ".join(cells.get("trained_arch", cells.arch).unique())


def rank(frame: pd.DataFrame) -> pd.DataFrame:
    """One row for each problem and method, best first, with standard deviations over seeds.

    The error is `rel_l2`, or the energy distance where the true map is unknown. A method that
    failed on a seed ranks below those that did not, since its mean leaves that seed out.
    """
    rows = []
    for problem, cells in frame[frame.status != "skipped"].groupby("problem", sort=False):
        metric = "rel_l2" if cells.rel_l2.notna().any() else "energy_distance"
        methods = []
        for method, tried in cells.groupby(METHOD, sort=False):
            done = tried[(tried.status == "ok") & np.isfinite(tried[metric])]
            if len(done):
                methods.append(
                    dict(zip(METHOD, method, strict=True))
                    | {"arch": _networks(done)}
                    | {
                        "metric": metric,
                        "error": done[metric].mean(),
                        "error_sd": done[metric].std(),
                    }
                    | {"seconds": done.seconds.mean(), "seconds_sd": done.seconds.std()}
                    | {"seeds": len(done), "tried": len(tried), "cell": done.cell.iloc[0]}
                )
        scores = [(row["seeds"] < row["tried"], row["error"]) for row in methods]
        places = [1 + sum(other < score for other in scores) for score in scores]
        for place, row in sorted(zip(places, methods, strict=True), key=lambda pair: pair[0]):
            rows.append({"problem": problem, "rank": place} | row)
    figures = ["error", "error_sd", "seconds", "seconds_sd", "seeds", "tried"]
    return pd.DataFrame(rows, columns=["problem", "rank", *METHOD, "metric", *figures, "cell"])
