"""Roles and units mean the same in a file and in memory."""

import warnings
from pathlib import Path

import anndata
import netCDF4
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xarray as xr
from scipy import sparse

import otmap
from otmap.errors import DataError, SpecError
from otmap.metadata.units import same_units

pytestmark = pytest.mark.filterwarnings("ignore::otmap.OtmapWarning")
CODEC = "zstd" if netCDF4.__has_zstandard_support__ else "zlib"
QUICK = {"objective": "gaussian", "diagnose": False, "validate": False}


def stations(rng, units="K", shift=280.0):
    columns = {
        "tas": (rng.normal(shift, 3, 300), units),
        "wind": (rng.normal(20, 1, 300), "m s-1"),
        "north": (rng.uniform(40, 50, 300), "degrees_north"),
        "when": (rng.uniform(0, 900, 300), "days since 2000-01-01"),
    }
    return xr.Dataset({k: ("obs", v, {"units": unit}) for k, (v, unit) in columns.items()})


def as_arrow(data):
    fields = [pa.field(k, pa.float64(), metadata=v.attrs) for k, v in data.items()]
    return pa.table([v.values for v in data.values()], pa.schema(fields))


def as_frame(data):
    frame = data.to_dataframe().reset_index(drop=True)
    frame.attrs["units"] = {name: variable.units for name, variable in data.items()}
    return frame


def as_anndata(data):
    obs = data[["north", "when"]].to_dataframe().rename(index=str)
    values = np.column_stack([data.tas, data.wind])
    return anndata.AnnData(values, obs, pd.DataFrame(index=["tas", "wind"]))


def open_netcdf(path):
    return xr.load_dataset(path, decode_times=False)


#: How to make the object, and to write and read its file.
HOLDERS = {
    "xarray.nc": (lambda data: data, xr.Dataset.to_netcdf, open_netcdf),
    "arrow.parquet": (as_arrow, pq.write_table, pq.read_table),
    "pandas.parquet": (as_frame, pd.DataFrame.to_parquet, pd.read_parquet),
    "anndata.h5ad": (as_anndata, anndata.AnnData.write_h5ad, anndata.read_h5ad),
    "anndata.zarr": (as_anndata, anndata.AnnData.write_zarr, anndata.read_zarr),
}


def column(held, name):
    return np.ravel(held.obs_vector(name) if isinstance(held, anndata.AnnData) else held[name])


@pytest.mark.parametrize("name", HOLDERS)
def test_a_file_and_its_object_give_the_same_result(name, command, rng):
    hold, write, read = HOLDERS[name]
    x, y = stations(rng), stations(rng, "degC", 7)
    write(hold(x), f"x-{name}"), write(hold(y), f"y-{name}")
    command("fit", f"x-{name}", f"y-{name}", "-o", "m.otmap", "--objective", "gaussian")
    assert command("apply", "m.otmap", f"x-{name}", "-o", name).code == 0
    transport, has_units = otmap.fit(hold(x), hold(y), "gaussian"), "anndata" not in name
    expected = otmap.fit(*(np.column_stack([s.tas, s.wind]) for s in (x, y)), "gaussian")
    assert transport.units == otmap.load("m.otmap").units
    assert transport.units.get("tas") == (("K", "degC") if has_units else None)
    for result in (read(name), transport(hold(x)), name):
        found = otmap.describe_columns(result)
        assert list(found.index[found.taken]) == ["tas", "wind"]
        if has_units:
            assert list(found.units[:2]) == ["degC", "m s-1"]
            assert list(found.role[["north", "when"]]) == ["coordinate", "time"]
        if result is not name:
            moved = expected(np.column_stack([x.tas, x.wind]))
            np.testing.assert_allclose(column(result, "tas"), moved[:, 0], atol=1e-6)
            assert np.array_equal(column(result, "north"), x.north)
    if has_units:
        refused = command("apply", "m.otmap", f"y-{name}", "-o", f"no-{name}")
        assert "is in 'degC', but the map takes it in 'K'" in " ".join(refused.err.split())
        with pytest.raises(DataError, match="takes it in 'K'"):
            transport(hold(y))


@pytest.mark.parametrize(
    ("one", "other", "same"),
    [
        ("K", "kelvin", True),
        ("degC", "degrees_Celsius", True),
        ("kg m-2 s-1", "kg/m^2/s", True),
        ("kg m**-2 s**-1", "kg.m-2.s-1", True),
        ("mm/day", "mm d-1", True),
        ("hPa", "mb", True),
        ("%", "percent", True),
        ("counts per well", "Counts per well", True),
        ("1e-3", "0.001", True),
        ("1", "(0 - 1)", True),
        ("Kg/m^2/s", "kg m-2 s-1", True),
        ("Pascals", "Pa", True),
        ("K", "degC", False),
        ("mm/day", "kg m-2 s-1", False),
        ("Pa", "hPa", False),
        ("mM", "mm", False),
        ("1", "%", False),
    ],
)
def test_spellings_of_units(one, other, same):
    assert same_units(one, other) == same_units(other, one) == same


def test_new_units_leave_no_value_in_the_old_ones(command, rng):
    x, y = stations(rng), stations(rng, "degC", 7)
    transport = otmap.fit(x, y, inverse=True, **QUICK)
    transport.save("m.otmap")
    x.wind[3], x.tas.attrs["units"], x.tas.attrs["valid_min"] = np.nan, "kelvin", 200.0
    x.assign_attrs(history="made").to_netcdf("x.nc")
    command("apply", "m.otmap", "x.nc", "-o", "out.nc", "--drop-missing")
    out = open_netcdf("out.nc")
    assert out.tas.isnull().values.nonzero()[0].tolist() == [3]
    assert out.tas.max() < 30
    assert out.history == "made\notmap: mapped tas to degC"
    assert transport.inverse(y).tas.units == "K"
    with pytest.raises(DataError, match="part of the way"):
        transport.interpolate(stations(rng))


def doubling(rng, scale=1.0):
    x = pd.DataFrame({"pr": scale * rng.normal(size=200)})
    return otmap.fit(x, 2 * x, **QUICK)


@pytest.mark.parametrize(
    "encoding",
    [
        {"least_significant_digit": 0, "compression": CODEC},
        {"dtype": "i2", "scale_factor": 1e-8, "_FillValue": -32768, "compression": CODEC},
    ],
    ids=["rounded", "packed"],
)
def test_how_the_old_values_were_stored_loses_no_new_one(encoding, command, rng):
    values, transport = rng.uniform(1e-5, 1e-4, 50), doubling(rng, 1e-4)
    packed = "dtype" in encoding
    attrs = {"valid_range": np.int16([0, 12_000])} if packed else {"least_significant_digit": 0}
    written = {"pr": {k: v for k, v in encoding.items() if k not in attrs}}
    xr.Dataset({"pr": ("t", values)}).to_netcdf("in.nc", encoding=written)
    with netCDF4.Dataset("in.nc", "r+") as file:
        file["pr"].setncatts(attrs)
    transport.save("m.otmap")
    command("apply", "m.otmap", "in.nc", "-o", "by_file.nc")
    transport(xr.load_dataset("in.nc")).to_netcdf("by_xarray.nc")
    for name in ("by_file.nc", "by_xarray.nc"):
        with netCDF4.Dataset(name) as file:
            np.testing.assert_allclose(file["pr"][:].filled(np.nan), 2 * values, rtol=0.02)
            assert file["pr"].filters()[CODEC]


def test_a_classic_file_that_outgrows_its_format_gets_a_larger_one(command, rng, monkeypatch):
    monkeypatch.setattr("otmap.io.formats.netcdf_output._TOO_LARGE", {"NETCDF3_64BIT_OFFSET": 300})
    data, packing = xr.Dataset({"pr": ("t", np.arange(50.0))}), {"dtype": "i2", "_FillValue": -1}
    data.to_netcdf("in.nc", format="NETCDF3_64BIT", encoding={"pr": packing})
    doubling(rng).save("m.otmap")
    assert "NETCDF4_CLASSIC" in command("apply", "m.otmap", "in.nc", "-o", "out.nc").err
    np.testing.assert_allclose(open_netcdf("out.nc").pr, 2 * data.pr, rtol=0.02, atol=0.01)


def test_a_group_is_read_with_the_coordinates_above_it(command, rng):
    times = {"time": pd.date_range("2000-01-01", periods=40)}
    xr.Dataset(coords=times).to_netcdf("in.nc")
    for group in ("model/a", "model/b"):
        xr.Dataset({"pr": ("time", np.ones(40, "i2"))}).to_netcdf("in.nc", "a", group=group)
    doubling(rng).save("m.otmap")
    assert "month" in otmap.describe_columns("in.nc").index
    command("apply", "m.otmap", "in.nc", "-o", "out.nc", "--key", "model/b")
    means = [xr.load_dataset("out.nc", group=f"model/{k}").pr.mean() for k in "ab"]
    assert means == pytest.approx([1, 2], rel=0.02)


@pytest.mark.parametrize(
    ("dims", "attrs"),
    [
        (("time", "lat", "lon"), {}),
        (("time", "j", "i"), {}),
        (("time", "south_north", "west_east"), {}),
        (("step", "rows", "cols"), {"units": "K"}),
        (("y", "x"), {}),
        (("time", "station"), {"units": "K"}),
        (("lat", "time"), {"units": "K"}),
    ],
)
def test_a_field_is_one_column_and_may_be_masked(dims, attrs, rng):
    field = xr.DataArray(rng.normal(size=(9, 6, 5)[-len(dims) :]), dims=dims, attrs=attrs)
    field[..., 0, 0] = np.nan
    transport, empty = otmap.fit(field, field.copy(data=field + 3), **QUICK), np.isnan(field.values)
    assert transport.dim == 1
    np.testing.assert_allclose(transport(field), field + 3, atol=1e-6)
    assert np.array_equal(np.isnan(transport.shared_mass(field)), empty.ravel())
    assert np.array_equal(transport.outside(field.copy(data=field + 99)), ~empty.ravel())


def test_an_array_of_named_members_or_stations_gets_the_targets_units(rng):
    for dims, dim in ((("member", "time", "lat"), 1), (("time", "member"), 2)):
        shape = [2 if name == "member" else 40 for name in dims]
        x = xr.DataArray(rng.normal(280, 1, shape), {"member": ["r1", "r2"]}, dims)
        x, y = x.assign_attrs(units="K"), (x - 273).assign_attrs(units="degC")
        transport = otmap.fit(x, y, **QUICK)
        assert (transport.dim, transport(x).units) == (dim, "degC")


def test_a_map_with_a_column_for_each_place_still_takes_its_field(rng):
    field = xr.DataArray(rng.normal(size=(50, 3)), dims=("time", "lat"), attrs={"units": "K"})
    transport = otmap.fit(field.values, field.values + np.arange(3), **QUICK)
    np.testing.assert_allclose(transport(field), transport(field.values))


def test_units_rule_out_bounds_that_the_values_suggest(command, rng):
    values = {"tasmin": (rng.uniform(0.1, 20, 300), "degC"), "snow": (rng.random(300), "m")}
    values["cover"] = rng.random(300), "1"
    data = xr.Dataset({k: ("t", v, {"units": unit}) for k, (v, unit) in values.items()})
    data.to_netcdf("in.nc")
    command("fit", "in.nc", "in.nc", "-o", "m.otmap", "--objective", "gaussian")
    for transport in (otmap.load("m.otmap"), otmap.fit(data, data, **QUICK)):
        assert transport.bounds == {"snow": (0, None), "cover": (0, 1)}


def test_a_target_without_units_is_pointed_out(rng):
    x = stations(rng)
    with pytest.warns(otmap.OtmapWarning, match="tas in 'K'.*target states no units"):
        otmap.fit(x, x[["tas", "wind"]].to_pandas(), **QUICK)


def test_a_variable_that_describes_others_is_left_alone(rng):
    attributes = {
        "station_id": {"units": "1"},
        "alt": {"units": "m", "positive": "up"},
        "quality": {"flag_values": [*range(9)]},
        "area": {"units": "m2", "standard_name": "cell_area"},
        "hfls": {"units": "W m-2", "positive": "up"},
    }
    data = xr.Dataset({k: ("obs", rng.integers(9, size=99), v) for k, v in attributes.items()})
    assert list((found := otmap.describe_columns(data)).index[found.taken]) == ["hfls"]


def test_types_that_can_hold_a_gap_stay_so(rng):
    transport = doubling(rng)
    frame = pd.DataFrame({"pr": pd.array([1, 2], "Int64"), "other": pd.array([1, None], "Int64")})
    for moved in (transport(frame), transport(pa.Table.from_pandas(frame)).to_pandas()):
        assert [*map(str, moved.dtypes)] == ["Float64", "Int64"]
        assert moved.pr.tolist() == pytest.approx([2, 4], rel=0.02)
    long = pl.DataFrame({"pr": [1.0], "key": pl.Series([2**100], dtype=pl.Int128)})
    assert transport(long)["key"].to_list() == [2**100]


def test_a_cell_painting_table_has_only_its_features_taken(rng):
    features = ["Cells_AreaShape_Area", "Cells_Intensity_MaxIntensity_DNA", "Cells_Texture_3_00"]
    others = ["Metadata_mmoles_per_liter", "Nuclei_Location_Center_X", "Cells_AreaShape_Center_Y"]
    others += ["Cytoplasm_Parent_Nuclei", "Cells_Location_CenterMassIntensity_X_DNA"]
    others += ["METADATA_DOSE", "Metadata Dose", "nuclei.location.center.x"]
    found = otmap.describe_columns(pd.DataFrame(rng.random((30, 11)), columns=features + others))
    assert list(found.index[found.taken]) == features
    assert list(found.role[3:6]) == ["label", "coordinate", "coordinate"]


@pytest.fixture
def cells(rng):
    day = np.arange(400) % 2
    values = rng.normal(size=(400, 3)) + 3 * day[:, None]
    obs = pd.DataFrame({"batch": np.array(["a", "b"])[day]}, index=[*map(str, range(400))])
    var = pd.DataFrame(index=["CD4", "CD45", "CD45RA"])
    return anndata.AnnData(values, obs, var, obsm={"X_pca": values[:, :2].copy()})


def gap(values):
    values = values.toarray() if sparse.issparse(values) else values
    return np.abs(values[::2].mean(0) - values[1::2].mean(0))


def test_a_name_to_ignore_is_a_whole_name_that_must_exist(cells):
    corrected = otmap.correct(cells, ignore="CD45RA", workers=1).layers["otmap"]
    assert (gap(corrected) > 1).tolist() == [False, False, True]
    with pytest.raises(DataError, match="no column 'CD54'"):
        otmap.correct(cells, ignore="CD54")


def test_backed_anndata_is_corrected_or_refused_first(cells, tmp_path):
    cells.write_h5ad(tmp_path / "cells.h5ad")
    backed = anndata.read_h5ad(tmp_path / "cells.h5ad", backed="r")
    for given in (backed, backed[:300]):
        assert gap(otmap.correct(given, copy=True, workers=1).layers["otmap"]).max() < 0.6
    with pytest.raises(SpecError, match="copy=True"):
        otmap.correct(backed[:300])


def test_a_correction_remembers_its_basis(cells, command):
    cells.write_h5ad("cells.h5ad")
    expected = otmap.correct(cells, basis="X_pca", save_map="m.otmap", copy=True, workers=1)
    assert command("apply", "m.otmap", "cells.h5ad", "-o", "out.h5ad").code == 0
    for result in (anndata.read_h5ad("out.h5ad"), otmap.load("m.otmap")(cells)):
        np.testing.assert_allclose(result.obsm["X_pca"], expected.obsm["X_pca_otmap"])


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_matrix, sparse.csc_matrix])
def test_a_zarr_store_is_corrected_and_no_other_store_is_lost(kind, cells, command):
    cells.X = kind(cells.X)
    cells[::2].copy().write_zarr("a.zarr"), cells[1::2].copy().write_zarr("b.zarr")
    Path("out").mkdir(), cells.write_zarr("out/b.zarr")
    for _ in range(2):
        done = command(
            "correct", "a.zarr", "b.zarr", "-o", "out", "--reference", "a", "--workers", 1
        )
        assert done.code == 0
    assert sorted(path.name for path in Path("out").iterdir()) == [
        "a.zarr",
        "b.zarr",
        "b.zarr.orig",
    ]
    a, b = (anndata.read_zarr(f"out/{name}.zarr") for name in "ab")
    assert np.abs(a.layers["otmap"].mean(0) - b.layers["otmap"].mean(0)).max() < 0.3
    assert type(b.layers["otmap"]) is type(cells.X)
    assert (cells.X[1::2] != b.X).sum() == 0
    assert "is the input" in command("correct", "a.zarr", "--batch", "batch", "-o", "a.zarr").err


def test_batches_that_may_be_misspelt_are_pointed_out(rng):
    values = rng.normal(size=(200, 2))
    with warnings.catch_warnings(record=True, action="always") as caught:
        otmap.correct(values, ["Monday", "MONDAY"] * 100, workers=1)
    assert any("differ only in case" in str(each.message) for each in caught)
    with pytest.raises(DataError, match="'NA' counts as no value"):
        otmap.correct(values, ["EU", "NA"] * 100)


@pytest.mark.parametrize("heading", ["controls", "is_control", "Is Control"])
def test_a_sheet_may_spell_its_controls_otherwise_and_names_what_it_does_not_use(heading, command):
    rng, lines = np.random.default_rng(0), [f"file,batch,{heading},anchor"]
    for name, shift in (("a1", 0), ("a2", 0), ("b1", 2), ("b2", 9)):
        pd.DataFrame({"u": rng.normal(shift, 1, 300)}).to_csv(f"{name}.csv", index=False)
        lines.append(f"{name}.csv,{name[0]},{name[1] == '1'},x")
    Path("sheet.csv").write_text("\n".join(lines))
    done = command(
        "correct", "--samples", "sheet.csv", "-o", "out", "--reference", "a", "--workers", 1
    )
    assert "anchor: not used" in done.err
    assert pd.read_csv("out/b1.csv").u.mean() == pytest.approx(0, abs=0.3)


def test_batches_must_share_their_units_which_the_correction_remembers(command, rng):
    for name, units in (("a", "K"), ("b", "kelvin"), ("c", "degC")):
        stations(rng, units).to_netcdf(f"{name}.nc")
    assert "have it in 'K'" in " ".join(command("correct", "a.nc", "c.nc", "-o", "no").err.split())
    command("correct", "a.nc", "b.nc", "-o", "out", "--save-map", "m.otmap", "--workers", 1)
    apply = "apply", "m.otmap", "--batch", "b", "-o", "new.nc"
    assert [command(*apply, name).code for name in ("b.nc", "c.nc")] == [0, 2]
    _, in_memory = otmap.correct(stations(rng), ["a", "b"] * 150, return_map=True, workers=1)
    for maps in (otmap.load("m.otmap"), in_memory):
        with pytest.raises(DataError, match="takes it in 'K'"):
            maps(stations(rng, "degC"), "b")
