"""Binary formats, checked with the libraries that their users would open them with."""

import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

from otmap.errors import DataError, FileError, MissingExtraError
from otmap.io import ReadOptions, Selection, read_pair

POINTS = np.random.default_rng(0).integers(0, 64, (30, 3)) / 8
pytestmark = pytest.mark.usefixtures("small_chunks")


@pytest.mark.parametrize(
    ("array", "dtype"),
    [
        (POINTS.astype("f4"), "f4"),
        (np.asfortranarray(POINTS).astype(">f8"), "f8"),
        (POINTS.astype(int), "f8"),
        (POINTS[:, 0], "f8"),
    ],
)
def test_numpy_keeps_shape_and_other_arrays(array, dtype, tmp_path, shift):
    np.save(tmp_path / "a.npy", array)
    np.savez_compressed(tmp_path / "a.npz", data=array, labels=np.array(["a", "b"]))
    archive = np.load(shift(tmp_path / "a.npz", options={"key": "data"}))
    assert archive["labels"].tolist() == ["a", "b"]
    for result in (np.load(shift(tmp_path / "a.npy")), archive["data"]):
        np.testing.assert_array_equal(result, (array + 0.5).astype(dtype), strict=True)


def test_structured_arrays_have_named_columns(tmp_path, shift):
    np.save(tmp_path / "a.npy", np.array([("007", 1), ("b", 5)], [("id", "U3"), ("x", "i4")]))
    assert np.load(shift(tmp_path / "a.npy")).tolist() == [("007", 1.5), ("b", 5.5)]


@pytest.mark.parametrize("array", [np.array([{}, {}]), POINTS * 1j, np.zeros((2, 2, 2))])
def test_arrays_that_are_not_points(array, tmp_path, read):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(DataError, match="again"):
        read(tmp_path / "a.npy")


def test_one_archive_holds_both_samples(tmp_path, read):
    np.savez(tmp_path / "a.npz", x=POINTS, y=POINTS + 1)
    with pytest.raises(FileError, match="--key"):
        read(tmp_path / "a.npz")
    pair = read(tmp_path / "a.npz", {"key": "x,y"})
    assert np.all(pair.y - pair.x == 1) and pair.reading == {}


def test_parquet_keeps_types_index_and_metadata(tmp_path, shift):
    frame = pd.DataFrame(
        {
            "x": POINTS[:, 0].astype("f4"),
            "reads": pd.array([None, *(POINTS[1:, 1] * 8).astype(int)], "Int64"),
            "kind": pd.Categorical([1, 2, 3] * 10),
            "when": pd.date_range("2024-01-01", periods=30, tz="UTC"),
            "tags": [["a"], []] * 15,
        },
        index=pd.Index(POINTS[:, 2], name="depth"),
    ).assign(kind=lambda f: f.kind.cat.rename_categories(str))
    frame.attrs["units"] = "mm"
    frame.to_parquet(tmp_path / "a.parquet", compression="zstd")
    result = pd.read_parquet(shift(tmp_path / "a.parquet", drop_missing=True))
    step = np.r_[0, [0.5] * 29].astype("f4")
    expected = frame.assign(x=frame.x + step, reads=frame.reads.astype("Float64") + step)
    pd.testing.assert_frame_equal(result, expected)
    assert result.attrs == {"units": "mm"}


def test_workbooks_keep_sheets_styles_and_formulas(tmp_path, shift, read):
    openpyxl = pytest.importorskip("openpyxl")
    book = openpyxl.Workbook()
    book.active["A1"] = "Read me"
    sheet = book.create_sheet("data")
    for row in (["Plate 3"], [], [None, "tube", "x", "twice"]):
        sheet.append(row)
    for line, (tube, x) in enumerate([(7, 1.5), (3, "2.25"), (12, 4)], 4):
        sheet.append([None, tube, x, f"=2*C{line}"])
        sheet.cell(line, 2).number_format = "000"
    book.save(path := tmp_path / "a.xlsx")
    with pytest.raises(DataError, match=r"row 4, column 'twice'.*formula's result"):
        read(path)
    result = openpyxl.load_workbook(shift(path, ignore=["twice"]))
    assert result["Sheet"]["A1"].value == "Read me" and result["data"]["B4"].number_format == "000"
    assert list(result["data"].values)[3:5] == [(None, 7, 2, "=2*C4"), (None, 3, 2.75, "=2*C5")]


@pytest.mark.parametrize("kind", [np.array, scipy.sparse.csr_matrix, scipy.sparse.csc_matrix])
@pytest.mark.parametrize("where", [{}, {"layer": "raw"}, {"obsm": "X_pca"}])
def test_anndata_changes_one_matrix_only(kind, where, tmp_path, shift):
    anndata = pytest.importorskip("anndata")
    obs = pd.DataFrame({"batch": pd.Categorical(["a", "b"] * 15)}, [f"c{i}" for i in range(30)])
    matrix = kind(POINTS.astype("f4"))
    data = anndata.AnnData(
        matrix, obs, layers={"raw": matrix}, obsm={"X_pca": matrix}, uns={"k": 1}
    )
    data.write_h5ad(path := tmp_path / "a.h5ad", compression="gzip")

    selection = Selection(group="batch", from_group="a", to_group="b")
    pair = read_pair(path, None, ReadOptions(**where), selection)
    np.testing.assert_array_equal(pair.y, POINTS[1::2])
    assert where.items() <= pair.reading.items()

    result = anndata.read_h5ad(shift(path, options=where))
    found = {None: result.X, "layer": result.layers["raw"], "obsm": result.obsm["X_pca"]}
    for name, values in found.items():
        assert scipy.sparse.issparse(values) == scipy.sparse.issparse(matrix)
        expected = POINTS + 0.5 * (name == next(iter(where), None))
        np.testing.assert_array_equal(scipy.sparse.csr_matrix(values).toarray(), expected)
    pd.testing.assert_frame_equal(result.obs, anndata.read_h5ad(path).obs)
    assert result.uns == {"k": 1}


@pytest.mark.skipif(os.name != "posix", reason="needs a limit on file size")
def test_anndata_on_a_full_disk(tmp_path):
    anndata = pytest.importorskip("anndata")
    points = np.random.default_rng(0).normal(size=(3000, 3))
    anndata.AnnData(scipy.sparse.csr_matrix(points)).write_h5ad(path := tmp_path / "a.h5ad")
    code = """
import resource, otmap.io, anndata
resource.setrlimit(resource.RLIMIT_FSIZE, (60_000, 60_000))
otmap.io.map_file("a.h5ad", "b.h5ad", lambda points, _: points, columns=None, dim=3)
"""
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True)
    assert done.returncode == 1 and b"Free some space" in done.stderr.splitlines()[-1]
    assert list(tmp_path.iterdir()) == [path]


def test_a_missing_library_names_its_extra(save, read, monkeypatch):
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(MissingExtraError, match=r"\[anndata\]"):
        read(save(b"\x89HDF" + b" " * 60, "a.h5ad"))
