"""Whatever is not mapped comes out as it went in, by the word of each format's own library."""

import datetime
import tempfile
from pathlib import Path

import anndata
import flowio
import netCDF4
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from otmap.io import map_file
from tests.io.fcs_files import fcs_bytes

ROWS = 12
WORDS = ["IFNγ", "a, b", '"q"', "007", "=1+1", " x ", "NA", "日本"]


def others(rng):
    return {
        "fine": rng.normal(size=ROWS) * 10.0 ** rng.integers(-9, 9, ROWS),
        "long": rng.integers(2**53, 2**62, ROWS),
        "single": rng.normal(size=ROWS).astype("f4"),
        "γ": rng.choice(WORDS, ROWS),
    }


def csv(path, x, rng):
    pd.DataFrame({"x": x, **others(rng)}).to_csv(path, index=False, sep=rng.choice([",", ";"]))

    def read(path):
        frame = pd.read_csv(path, sep=None, engine="python", dtype=str, keep_default_na=False)
        return frame.pop("x").astype(float), frame.to_dict()

    return read


def parquet(path, x, rng):
    dates = [datetime.datetime(year, 12, 31) for year in rng.choice([1, 2020, 9999], ROWS)]
    columns = {"x": x, "date": pa.array(dates, pa.timestamp("us")), "list": [[1, None]] * ROWS}
    table = pa.table(columns | others(rng), metadata={"by": "me"})
    old, stored = rng.random(2) < 0.5
    pq.write_table(table, path, use_deprecated_int96_timestamps=old, store_schema=stored)

    def read(path):
        table = pq.read_table(path, coerce_int96_timestamp_unit="us")
        types = [(c.path, c.physical_type) for c in pq.ParquetFile(path).schema][1:]
        rest = table.drop_columns("x")
        return table["x"], (rest.to_pydict(), rest.schema.types, rest.schema.metadata, types)

    return read


def xlsx(path, x, rng):
    book = openpyxl.Workbook()
    book.active.append(["x", "fine", "text", "twice"])
    for row, (value, word) in enumerate(
        zip(x.tolist(), rng.choice(WORDS[:4], ROWS), strict=True), 2
    ):
        book.active.append([value, None, word, f"=2*A{row}"])
        # As Excel writes them, with the seventeenth digit.
        book.active.cell(row, 2, repr(rng.normal())).data_type = "n"
        book.active.cell(row, 1).number_format = "0.0"
    book.create_sheet("notes")["B2"].comment = openpyxl.comments.Comment("why", "me")
    book.save(path)

    def read(path):
        book = openpyxl.load_workbook(path)
        first, *rest = book.active.columns
        cells = [(c.value, c.data_type) for column in rest for c in column]
        styles = [c.number_format for c in first]
        return [c.value for c in first[1:]], (cells, styles, book["notes"]["B2"].comment.text)

    return read


def npy(path, x, rng):
    columns = {"x": x, **others(rng)}
    np.save(path, np.rec.fromarrays(columns.values(), names=list(columns)))

    def read(path):
        array = np.load(path)
        return array["x"], [(name, array[name].dtype, array[name].tolist()) for name in columns][1:]

    return read


def h5ad(path, x, rng):
    form = [np.asarray, sparse.csr_matrix, sparse.csc_matrix][rng.integers(3)]
    obs = pd.DataFrame(others(rng), index=[f"c{k}" for k in range(ROWS)]).astype({"γ": "category"})
    matrix = form(np.c_[x, rng.poisson(0.5, ROWS)].astype(x.dtype))
    data = anndata.AnnData(matrix, obs, pd.DataFrame(index=["x", "y"]), {"by": {"me": 1}})
    data.layers["counts"], data.obsm["more"] = matrix, obs.copy()
    data.write_h5ad(path)

    def read(path):
        data = anndata.read_h5ad(path)
        frames = (
            data.obs,
            data.obsm["more"],
            data.to_df("counts"),
            data.to_df()[["y"]].astype(float),
        )
        rest = [(frame.to_dict(), list(map(str, frame.dtypes))) for frame in frames]
        return data.to_df()["x"], (rest, type(data.X), data.uns["by"])

    return read


def fcs(path, x, rng):
    whole = x.dtype.kind == "i"
    data = np.c_[x, rng.integers(2 ** rng.integers(10, 32), size=ROWS)]
    data = data.astype("<u4" if whole else x.dtype)
    keywords = {"$P1N": "x", "$P2G": 3, "$CYT": "Z5", "Tube": "a//b"}
    kind = "I" if whole else x.dtype.char.upper()
    path.write_bytes(fcs_bytes(data.tobytes(), [8 * data.itemsize] * 2, ROWS, kind, keywords))

    def read(path):
        flow = flowio.FlowData(path)
        kept = [flow.text[key] for key in ("cyt", "tube", "p2g", "p2r", "p2n", "tot")]
        return flow.as_array()[:, 0], (flow.as_array()[:, 1].tolist(), kept)

    return read


def nc(path, x, rng):
    form = rng.choice(["NETCDF4", "NETCDF3_CLASSIC"])
    with netCDF4.Dataset(path, "w", format=form) as file:
        file.title = "a run"
        for name, size in (("time", None), ("site", 3), ("letters", 2)):
            file.createDimension(name, size)
        file.createVariable("time", "i4", "time")[:] = np.arange(4)
        file["time"].setncatts({"units": "days since 1950-01-01", "calendar": "360_day"})
        file.createVariable("x", "i2" if x.dtype.kind == "i" else x.dtype, ("time", "site"))
        file["x"][:], file["x"].units = x.reshape(4, 3), "K"
        file.createVariable("packed", "i2", ("time", "site"), fill_value=-1).scale_factor = 0.1
        file["packed"][:] = np.ma.masked_less(rng.random((4, 3)), 0.3)
        file.createVariable("name", "S1", ("site", "letters"))[:] = np.full((3, 2), "a", "S1")
        if form == "NETCDF4":
            file.createGroup("more").createVariable("fine", "f8", "site")[:] = rng.normal(size=3)

    def read(path):
        with netCDF4.Dataset(path) as file:
            groups = [file, *file.groups.values()]
            variables = [v for group in groups for v in group.variables.values() if v.name != "x"]
            rest = [(v.name, v.dtype, v.dimensions, vars(v), v[:].tolist()) for v in variables]
            sizes = list(map(str, file.dimensions.values()))
            return file["x"][:].ravel(), (rest, vars(file), sizes, file.data_model, file["x"].units)

    return read


@pytest.mark.filterwarnings("ignore:Stored array in format 3")
@pytest.mark.parametrize("write", [csv, parquet, xlsx, npy, h5ad, fcs, nc])
@settings(max_examples=12)
@given(st.integers(0, 10**6), st.sampled_from(["f4", "f8", "i4"]))
def test_only_the_mapped_column_changes(write, seed, dtype):
    rng = np.random.default_rng(seed)
    x = rng.integers(1000, size=ROWS).astype(dtype)
    with tempfile.TemporaryDirectory() as folder:
        path, output = (Path(folder, f"{name}.{write.__name__}") for name in ("in", "out"))
        read = write(path, x, rng)
        map_file(path, output, lambda points, _: points + 0.5, columns=["x"], dim=1)
        (_, before), (mapped, after) = read(path), read(output)
    assert after == before
    np.testing.assert_array_equal(np.asarray(mapped), x + 0.5)
