import numpy as np
import pandas as pd
import pytest

from otmap.errors import FileError
from otmap.io import map_file, write_points
from otmap.io.formats import open_table

POINTS = np.random.default_rng(0).normal(size=(400, 2))


def old_anndata(path, h5py):
    """As anndata 0.7 wrote it: a column finds its categories through an HDF5 reference."""
    text = h5py.string_dtype()
    with h5py.File(path, "w") as file:
        file["X"] = POINTS
        file["layers/counts"] = file["X"]
        for name, rows, columns in (("obs", 400, ["site"]), ("var", 2, [])):
            frame = file.create_group(name)
            frame["_index"] = np.array([f"{name}{i}" for i in range(rows)], text)
            frame.attrs["_index"], frame.attrs["column-order"] = "_index", np.array(columns, text)
            frame.attrs["encoding-type"], frame.attrs["encoding-version"] = "dataframe", "0.1.0"
        file["obs/__categories/site"] = np.array(["north", "south"], text)
        file["obs/__categories/site"].attrs["ordered"] = False
        file["obs/site"] = np.arange(400, dtype="i2") % 2
        file["obs/site"].attrs["categories"] = file["obs/__categories/site"].ref


@pytest.mark.filterwarnings("ignore")
def test_references_and_links_in_anndata_survive(tmp_path):
    anndata = pytest.importorskip("anndata")
    old_anndata(path := tmp_path / "a.h5ad", pytest.importorskip("h5py"))
    before = anndata.read_h5ad(path)
    map_file(path, path, lambda points, _: points + 1, columns=None, dim=2)
    after = anndata.read_h5ad(path)
    pd.testing.assert_frame_equal(after.obs, before.obs)
    np.testing.assert_array_equal(after.X, POINTS + 1)
    np.testing.assert_array_equal(after.layers["counts"], POINTS)


def test_a_rewritten_anndata_file_does_not_grow(tmp_path):
    anndata = pytest.importorskip("anndata")
    anndata.AnnData(np.tile(POINTS, (50, 1))).write_h5ad(path := tmp_path / "a.h5ad")
    size = path.stat().st_size
    map_file(path, path, lambda points, _: points + 1, columns=None, dim=2)
    assert path.stat().st_size < 1.05 * size


@pytest.mark.parametrize(
    "suffix", [".csv.gz", ".npy", ".npz", ".parquet", ".xlsx", ".h5ad", ".fcs"]
)
def test_an_output_that_would_not_open_replaces_nothing(suffix, tmp_path, monkeypatch):
    path = tmp_path / f"points{suffix}"
    if suffix == ".h5ad":
        pytest.importorskip("anndata").AnnData(POINTS).write_h5ad(path)
    elif suffix == ".fcs":
        with path.open("wb") as file:
            pytest.importorskip("flowio").create_fcs(file, POINTS.ravel().tolist(), ["a", "b"])
    else:
        write_points(path, POINTS)
    table, before = open_table(path), path.read_bytes()
    rewrite = table.rewrite

    def cut_short(new, *arguments):
        rewrite(new, *arguments)
        new.write_bytes(new.read_bytes()[:-1000])

    monkeypatch.setattr(table, "rewrite", cut_short)
    with pytest.raises(FileError, match="would not open again"):
        map_file(table, path, lambda points, _: points + 1, columns=None, dim=2)
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]
