"""Conditions that repeat: angles, hours and the day of the year."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import otmap
from otmap.errors import DataError, SpecError

pytestmark = pytest.mark.filterwarnings("ignore::otmap.OtmapWarning")
QUICK = {"diagnose": False, "validate": False}


@pytest.mark.parametrize("objective", ["gaussian", "quantile", "semidual"])
def test_a_map_is_right_and_smooth_all_round_the_circle(objective, rng, tmp_path):
    a, b = rng.uniform(-180, 180, 8000), rng.uniform(0, 360, 8000)
    x, y = rng.normal(size=8000), 1.5 * rng.normal(size=8000) + 3 * np.sin(np.radians(b))
    given = {"source_condition": a, "target_condition": b, "period": 360}
    steps = {"steps": 40} if objective == "semidual" else {}
    otmap.fit(x, y, objective, **given, **steps, **QUICK).save(tmp_path / "map.otmap")
    angles = np.arange(-400, 400.0)
    moved = otmap.load(tmp_path / "map.otmap")(np.ones((800, 1)), angles)[:, 0]
    assert np.abs(moved - 1.5 - 3 * np.sin(np.radians(angles))).max() < 0.45
    assert np.abs(np.diff(moved)).max() < 0.09
    np.testing.assert_allclose(moved[360:], moved[:-360], atol=1e-6)


def test_dates_give_the_day_of_the_year_in_any_table_and_calendar(command, rng):
    dates = pd.date_range("1990-01-01", periods=3000)
    season = 2 * np.cos(2 * np.pi * dates.dayofyear.values / 365)
    x = pd.DataFrame({"tas": rng.normal(size=3000)}, dates.rename("time"))
    y = x.assign(tas=rng.normal(size=3000) + season)
    for name, frame in (("x", x), ("y", y)):
        frame.to_csv(f"{name}.csv")
        frame.to_xarray().to_netcdf(f"{name}.nc")
    options = "--condition", "dayofyear", "--objective", "gaussian", "--no-validate"
    command("fit", "x.csv", "y.nc", "-o", "m.otmap", *options)
    assert "periodic, with period 365" in command("info", "m.otmap").out
    assert command("evaluate", "m.otmap", "x.nc", "y.csv").code == 0
    command("apply", "m.otmap", "x.nc", "-o", "out.nc")
    by_file = xr.load_dataset("out.nc").tas.values
    assert np.abs(by_file - x.tas - season).mean() < 0.15
    for hold in (lambda frame: frame, pd.DataFrame.to_xarray, lambda frame: frame.tas.to_xarray()):
        moved = otmap.fit(hold(x), hold(y), "gaussian", condition="dayofyear", **QUICK)(hold(x))
        np.testing.assert_allclose(getattr(moved, "tas", moved), by_file, atol=1e-5)
    short = xr.date_range("2000-01-01", periods=720, calendar="360_day", use_cftime=True)
    moved = otmap.load("m.otmap")(xr.Dataset({"tas": ("time", np.zeros(720))}, {"time": short}))
    assert np.abs(moved.tas - 2 * np.cos(2 * np.pi * np.arange(720) / 360)).max() < 0.35
    by_month = command("fit", "x.nc", "y.nc", "-o", "m.otmap", *options[2:], "--condition", "month")
    assert "--condition dayofyear" in " ".join(by_month.err.split())


def test_an_hour_that_is_a_number_repeats_only_if_it_is_said_to(command, rng):
    pd.DataFrame({"u": rng.normal(size=300), "hour": [0, 24, 48] * 100}).to_csv(
        "x.csv", index=False
    )
    fit = "fit", "x.csv", "x.csv", "-o", "m.otmap", "--objective", "gaussian", "--condition", "hour"
    for flags, period in (((), 0), (("--period", "72"), 72), (("--period", "hour=96"), 96)):
        command(*fit, *flags)
        assert otmap.load("m.otmap").conditions.columns[0].period == period


@pytest.mark.parametrize(
    ("period", "message"), [(-1, "positive number"), ({"angel": 360}, "no condition 'angel'")]
)
def test_a_bad_period_names_its_cause(period, message, rng):
    frame = pd.DataFrame(rng.random((50, 2)), columns=["u", "angle"])
    with pytest.raises(SpecError, match=message):
        otmap.fit(frame, frame, condition="angle", period=period)


def seasonal(rng, rows, names):
    given = pd.DataFrame(rng.random((rows, len(names))), columns=names)
    level = sum(np.sin(2 * np.pi * given[k]) if "angle" in k else given[k] ** 2 for k in names)
    x = rng.gamma(2, 0.7, rows) * (1 + 0.3 * np.tanh(level)) + 2 * level
    return x.to_numpy()[:, None], (1.3 * x + level).to_numpy()[:, None], given


@pytest.mark.parametrize("rows", [600, 3650])
@pytest.mark.parametrize("names", ["angle", "angle dose", "angle angle2", "age dose time"])
def test_a_map_is_never_wild_between_the_middles_of_its_bins(names, rows, rng):
    names = names.split()
    period = {name: 1 for name in names if "angle" in name} or None
    for _ in range(5):
        (x, _, a), (_, y, b), (new, image, c) = (seasonal(rng, rows, names) for _ in range(3))
        given = {"source_condition": a, "target_condition": b, "period": period}
        moved = otmap.fit(x, y, "gaussian", **given, bounds=None, **QUICK)(new, c)
        assert np.square(moved - image).mean() < 0.7 * np.square(new - image).mean()


def test_a_map_fitted_on_one_season_warns_in_the_others_and_stays_sane(rng, tmp_path):
    days = np.tile(np.r_[335:366, 1:60], 20)
    x, y = rng.normal(size=(2, len(days), 1))
    given = {"source_condition": days, "target_condition": days, "period": 365}
    (transport := otmap.fit(x, y + 3, "quantile", **given)).save(tmp_path / "winter.otmap")
    assert transport.diagnosis is not None
    transport = otmap.load(tmp_path / "winter.otmap")
    with warnings.catch_warnings(action="error"):
        transport(x, days)
    with pytest.warns(otmap.OtmapWarning, match="outside the trained range, 335 to 59"):
        assert np.abs(transport(np.zeros((365, 1)), np.arange(365)) - 3).max() < 0.7


@pytest.mark.parametrize(("waves", "flagged"), [(1, False), (8, True)])
def test_a_change_too_fine_for_the_bins_is_flagged(waves, flagged, rng):
    (a, b), (x, y) = rng.random((2, 3000)), rng.normal(size=(2, 3000))
    given = {"source_condition": a, "target_condition": b, "period": 1}
    transport = otmap.fit(x, y + 2 * np.sin(2 * np.pi * waves * b), "gaussian", **given)
    assert ("condition" in transport.diagnosis.flags) == flagged


def test_samples_may_interleave_on_the_circle_but_not_lie_apart(rng):
    x, y = rng.normal(size=(2, 360))
    first = np.tile(np.arange(12) * 30.0, 30)
    given = {"source_condition": first, "period": 360, **QUICK}
    with warnings.catch_warnings(action="error"):
        transport = otmap.fit(x, y + 3, "gaussian", target_condition=first + 14, **given)
    assert np.mean(transport(x[:, None], first)[:, 0] - x) == pytest.approx(3, abs=0.4)
    given["source_condition"] = first / 4
    with pytest.raises(DataError, match="do not overlap"):
        otmap.fit(x, y, "gaussian", target_condition=first / 4 + 180, **given)


def test_a_short_peak_that_the_map_flattens_is_flagged(rng):
    days, (x, y) = np.arange(40 * 365) % 365, rng.normal(size=(2, 40 * 365))
    peak = 1.5 * np.exp(-(((days - 200) / 4) ** 2) / 2)
    given = {"source_condition": days, "target_condition": days, "period": 365}
    diagnosis = otmap.fit(x, y + peak, "gaussian", **given).diagnosis
    assert "condition" in diagnosis.flags and "in places" in str(diagnosis)
