import h5py
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import otmap
from otmap.errors import DataError, FileError


def weather(frame, path, units="mm/d"):
    time = xr.date_range("1950", periods=len(frame), calendar="noleap", use_cftime=True)
    variables = {"pr": ("time", frame.pr, {"units": units}), "tasmax": ("time", frame.tasmax)}
    xr.Dataset(variables, {"time": time, "lat": 49.1}, {"title": "Vancouver"}).to_netcdf(path)
    return path


@pytest.mark.slow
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
    assert "in 'kg m-2 s-1', and gives 'mm/d'" in done.err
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


@pytest.mark.parametrize("format", ["NETCDF3_CLASSIC", "NETCDF3_64BIT"])
@pytest.mark.parametrize("lost", [9, 20_000])
def test_a_classic_file_that_was_cut_is_not_read_as_zeros(format, lost, tmp_path, rng, read):
    data = xr.Dataset({"a": ("t", rng.normal(size=5000), {"units": "K"})}, {"t": np.arange(5e3)})
    data.assign_attrs(history="x" * 999).to_netcdf(path := tmp_path / "a.nc", format=format)
    np.testing.assert_array_equal(read(path).x[:, 0], data.a)
    path.write_bytes(path.read_bytes()[:-lost])
    with pytest.raises(FileError, match="cut short"):
        read(path)


def stored(path, values, dtype, **attributes):
    """A variable with exactly these values and attributes, and one cell that was never written."""
    with netCDF4.Dataset(path, "w") as file:
        file.createDimension("t", len(values) + 1)
        variable = file.createVariable("a", dtype, "t", fill_value=attributes.pop("fill", None))
        variable.setncatts({"units": "K", **attributes})
        variable.set_auto_maskandscale(False)
        variable[:-1] = np.array(values, dtype)
    return path


@pytest.mark.filterwarnings("ignore:WARNING")
@pytest.mark.parametrize(
    ("dtype", "values", "attributes", "expected"),
    [
        ("f4", [1, 2, 4], {}, [1, 2, 4]),
        ("i4", [1, 2, 4], {}, [1, 2, 4]),
        ("i2", [1, 2, 4], {"scale_factor": 0.5}, [0.5, 1, 2]),
        ("f4", [1, 1e20, 4], {"missing_value": np.float64(1e20)}, [1, 4]),
        ("f4", [1, -1e34, 4], {"missing_value": "-1.e+34f"}, [1, 4]),
        ("f4", [0.1, -5, 0.3, 9], {"valid_range": [0.1, 0.3]}, [0.1, 0.3]),
        ("f8", [1, -5, 4], {"valid_min": 0, "fill": -9}, [1, 4]),
        ("i2", [2, 9, 8], {"scale_factor": 0.5, "valid_max": np.int16(8)}, [1, 4]),
        ("i2", [2, 9, 8], {"scale_factor": 0.5, "valid_max": 4.0}, [1, 4]),
        (
            "i2",
            [1, -32767, -3],
            {"_Unsigned": "true", "valid_range": np.int16([0, -6]), "fill": -1},
            [1, 32769],
        ),
    ],
)
def test_every_mark_of_a_missing_value(tmp_path, read, shift, dtype, values, attributes, expected):
    path = stored(tmp_path / "a.nc", values, dtype, **attributes)
    with pytest.raises(DataError, match="missing"):
        read(path)
    np.testing.assert_allclose(read(path, drop_missing=True).x[:, 0], expected, rtol=1e-6)
    moved = read(shift(path, by=-7, drop_missing=True), drop_missing=True)
    np.testing.assert_allclose(moved.x[:, 0], np.subtract(expected, 7), rtol=1e-6)


def test_values_outside_the_valid_range_are_told_and_stay_missing(tmp_path, read, shift):
    path = stored(tmp_path / "a.nc", [1, -5, -99, 4], "f4", valid_min=np.float32(0))
    with pytest.raises(DataError, match=r"point 2, .*valid range"):
        read(path)
    assert "valid range, such as -5" in " ".join(read(path, drop_missing=True).notes)
    with netCDF4.Dataset(shift(path, by=-7, drop_missing=True)) as file:
        np.testing.assert_array_equal(file["a"][:].filled(np.nan), [-6, np.nan, np.nan, -3, np.nan])
        assert file["a"][:].data[2] == -99


def test_flags_areas_and_a_mesh_are_no_measurements(tmp_path, rng, read):
    variables = {
        "a": ("face", rng.normal(size=30), {"cell_measures": "area: size"}),
        "size": ("face", rng.random(30), {"units": "m2"}),
        "sky": ("face", rng.integers(3, size=30), {"units": "1", "flag_meanings": "sun fog rain"}),
        "corners": (("face", "k"), rng.integers(50, size=(30, 4)), {"cf_role": "face_nodes"}),
    }
    xr.Dataset(variables).to_netcdf(path := tmp_path / "a.nc")
    assert read(path).columns == ["a"]


def test_an_attribute_that_the_library_cannot_read_is_no_damage(tmp_path, read):
    path = stored(tmp_path / "a.nc", [1, 2, 4], "f4")
    with h5py.File(path, "r+") as file:
        file["kind"] = np.dtype([("n", "i4"), ("name", h5py.string_dtype())])
        file.attrs.create("source", np.array([(1, "buoy")], file["kind"].dtype), dtype=file["kind"])
    with pytest.raises(FileError, match="libraries lack"):
        read(path)
