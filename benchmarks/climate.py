"""The how-to of docs/climate.md on Vancouver's weather, beside xsdba's quantile delta mapping."""

import numpy as np
import pandas as pd
import xarray as xr

import otmap
from benchmarks.table import data_folder, table

UNITS = {"tasmax": "degC", "pr": "mm/day"}
WARMING, MORE_RAIN = 4.0, 0.2


def vancouver(name):
    """The years to 1979, and those from 1980."""
    frame = pd.read_csv(data_folder() / "climate" / f"vancouver-{name}.csv")
    time = xr.date_range("1950-01-01", periods=len(frame), calendar="noleap")
    data = xr.Dataset(
        {k: ("time", frame[k], {"units": u}) for k, u in UNITS.items()}, {"time": time}
    )
    return data.sel(time=slice("1979")), data.sel(time=slice("1980", None))


def how_to(past, future, observed):
    change = otmap.fit(past, future, "quantile", condition="dayofyear")
    return change(observed.dropna("time")), change


def delta_mapping(group, window):
    import xsdba

    def project(past, future, observed):
        result, grouper = xr.Dataset(), xsdba.Grouper(group, window=window)
        for name, kind in (("tasmax", "+"), ("pr", "*")):
            ref, hist, sim = (data[name] for data in (observed, past, future))
            if name == "pr":  # a ratio needs positive values
                jitter = xsdba.processing.jitter_under_thresh
                ref, hist, sim = (jitter(each, "0.01 mm/day") for each in (ref, hist, sim))
            method = xsdba.QuantileDeltaMapping.train(ref, hist, kind=kind, group=grouper)
            result[name] = method.adjust(sim, interp="linear" if window == 1 else "nearest")
        return result, None

    return project


def largest_step(change, observed):
    """From a day to the next, at fixed temperatures across the middle 90% of that season's."""
    steps = []
    for day in range(1, 366):
        near = abs((observed.time.dt.dayofyear - day + 182) % 365 - 182) <= 15
        values = np.nanquantile(observed.tasmax[near], np.linspace(0.05, 0.95, 19))
        points = pd.DataFrame({"tasmax": values, "pr": 1.0})
        steps.append(abs(change(points, day + 1).tasmax - change(points, day).tasmax).max())
    return max(steps)


@table(
    ["otmap", "xsdba, by month", "xsdba, in 31-day windows"],
    [
        "warming kept (K)",
        "more rain kept (%)",
        "monthly temperature (K)",
        "monthly rain (mm/day)",
        "largest daily step (K)",
    ],
)
def Projection(row):
    (past, future), (observed, truth) = vancouver("model"), vancouver("observed")
    grouping = ("time.month", 1) if "month" in row else ("time.dayofyear", 31)
    project = how_to if row == "otmap" else delta_mapping(*grouping)
    planted = future.copy(deep=True)
    planted.tasmax.values += WARMING
    planted.pr.values *= 1 + MORE_RAIN
    (plain, _), (changed, change) = (project(past, each, observed) for each in (future, planted))
    errors = plain.groupby("time.month").mean() - truth.groupby("time.month").mean()
    return (
        changed.tasmax.mean() - plain.tasmax.mean(),
        100 * (changed.pr.mean() / plain.pr.mean() - 1),
        *(np.sqrt(np.square(errors[name]).mean()) for name in UNITS),
        np.nan if change is None else largest_step(change, observed),
    )
