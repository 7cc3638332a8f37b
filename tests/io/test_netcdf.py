import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import otmap
from otmap.errors import FileError


def weather(frame, path, units="mm/d"):
    time = xr.date_range("1950", periods=len(frame), calendar="noleap", use_cftime=True)
    variables = {"pr": ("time", frame.pr, {"units": units}), "tasmax": ("time", frame.tasmax)}
    xr.Dataset(variables, {"time": time, "lat": 49.1}, {"title": "Vancouver"}).to_netcdf(path)
    return path


def test_it_gives_the_same_map_and_output_as_text(data_folder, command):
    for name in ("model", "observed"):
        frame = pd.read_csv(data_folder / f"climate/vancouver-{name}.csv")
        frame.to_csv(f"{name}.csv", index=False)
        weather(frame, f"{name}.nc")
    for kind in ("csv", "nc"):
        how = "--scale", "standard", "--drop-missing", "--steps", 10, "--objective", "semidual"
        assert (
            command("fit", f"model.{kind}", f"observed.{kind}", "-o", f"{kind}.otmap", *how).code
            == 0
        )
        assert command("apply", f"{kind}.otmap", f"model.{kind}", "-o", f"out.{kind}").code == 0
    old, new = xr.load_dataset("model.nc"), xr.load_dataset("out.nc")
    expected = pd.read_csv("out.csv", float_precision="round_trip")
    xr.testing.assert_identical(new, old.copy(data={v: expected[v] for v in ("pr", "tasmax")}))
    assert new.time.encoding["calendar"] == "noleap"
    xr.testing.assert_allclose(otmap.load("nc.otmap")(old), new)


def test_seasons_are_conditions_and_other_units_are_told(tmp_path, rng, command):
    frame = pd.DataFrame(rng.exponential(size=(730, 2)), columns=["pr", "tasmax"])
    paths = weather(frame, "a.nc", "kg m-2 s-1"), weather(frame * 2, "b.nc")
    done = command(
        "fit", *paths, "--condition", "season", "--objective", "gaussian", "-o", "m.otmap"
    )
    assert "Mapped values are in 'mm/d'" in done.out + done.err
    assert otmap.load("m.otmap").conditions.columns[0].categories == ["DJF", "JJA", "MAM", "SON"]


def test_a_packed_grid_with_gaps(tmp_path, rng, shift, small_chunks):
    values = rng.normal(size=(2, 5, 4, 9))
    values[0, 1, 2] = np.nan
    data = xr.Dataset({"a": (("t", "y", "x"), values[0]), "b": (("x", "y", "t"), values[1].T)})
    data.b.attrs["valid_range"] = [-5.0, 5.0]
    packing = {"dtype": "i2", "scale_factor": 2e-4, "_FillValue": -32768}
    data.assign(crs=0).to_netcdf(path := tmp_path / "a.nc", encoding={"a": packing})
    old = xr.load_dataset(path)
    output = shift(path, by=100, drop_missing=True)
    xr.testing.assert_allclose(
        xr.load_dataset(output), old.assign(a=old.a + 100, b=old.b + 100 * old.a.notnull())
    )
    with netCDF4.Dataset(output) as file:
        assert not np.ma.is_masked(file["b"][:])


def test_a_classic_file_that_was_cut_is_not_read_as_zeros(tmp_path, rng, read):
    data = xr.Dataset({"a": ("t", rng.normal(size=5000))})
    data.to_netcdf(path := tmp_path / "a.nc", format="NETCDF3_CLASSIC")
    path.write_bytes(path.read_bytes()[:20_000])
    with pytest.raises(FileError, match="cut short"):
        read(path)
