"""Files as other programs, and older versions of the libraries, write them."""

import gzip
import json
import re
import zipfile

import anndata
import h5py
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from otmap.errors import DataError, FileError, LimitError
from otmap.io import map_file

POINTS = np.random.default_rng(0).normal(size=(20, 2))
CELLS = [f"c{k}" for k in range(20)]


@pytest.mark.filterwarnings("ignore")
def test_anndata_from_before_0_7(tmp_path, shift):
    with h5py.File(path := tmp_path / "a.h5ad", "w") as file:
        file["X"] = POINTS
        file["obs"] = np.array(
            [(c, k % 2) for k, c in enumerate(CELLS)], [("index", "S4"), ("n", "i1")]
        )
        file["var"] = np.array([("x",), ("y",)], [("index", "S4")])
        file["uns/n_categories"] = np.array(["even", "odd"], "S4")
    new = anndata.read_h5ad(shift(path))
    np.testing.assert_allclose(new.X, POINTS + 0.5)
    assert (list(new.obs_names), list(new.obs.n[:2])) == (CELLS, ["even", "odd"])


def test_a_frame_in_obsm_keeps_its_index_and_other_columns(tmp_path, shift):
    frame = pd.DataFrame(POINTS, pd.Index(CELLS, dtype="string"), ["x", "y"]).assign(n=7, kind="T")
    data = anndata.AnnData(obs=frame[[]], obsm={"place": frame})
    with anndata.settings.override(allow_write_nullable_strings=True):
        data.write_h5ad(path := tmp_path / "a.h5ad")
    with anndata.settings.override(allow_write_nullable_strings=False):
        output = shift(path, options={"obsm": "place"}, columns=["x", "y"])
    old, new = (anndata.read_h5ad(each).obsm["place"] for each in (path, output))
    pd.testing.assert_frame_equal(new, old.assign(x=old.x + 0.5, y=old.y + 0.5))


@pytest.mark.parametrize("place", ["uns", "obsm"])
def test_an_element_that_this_anndata_cannot_read_is_kept(place, tmp_path, shift):
    anndata.AnnData(POINTS).write_h5ad(path := tmp_path / "a.h5ad")
    with h5py.File(path, "r+") as file:
        file[f"{place}/receptors"] = np.arange(20)
        file[f"{place}/receptors"].attrs.update({"encoding-type": "new", "encoding-version": "9"})
    with h5py.File(shift(path)) as file:
        np.testing.assert_allclose(file["X"], POINTS + 0.5)
        np.testing.assert_array_equal(file[f"{place}/receptors"], np.arange(20))


def test_without_x_the_other_matrices_are_named(tmp_path, read):
    data = anndata.AnnData(layers={"raw": POINTS}, obsm={"X_pca": POINTS}, shape=POINTS.shape)
    data.write_h5ad(path := tmp_path / "a.h5ad")
    with pytest.raises(FileError, match="--layer raw, --obsm X_pca"):
        read(path)


@pytest.mark.parametrize("start", [b"FCS3.1    ", b"\x89HDF\r\n", b"CDF\x01", b"PK\x03\x04"])
def test_a_compressed_binary_file_is_no_damage(start, save, read):
    with pytest.raises(FileError, match="Unpack it first"):
        read(save(gzip.compress(start + bytes(100)), "a.gz"))


def test_sparks_schema_follows_the_new_types(tmp_path, shift):
    key = b"org.apache.spark.sql.parquet.row.metadata"
    fields = [{"name": name, "type": "long", "nullable": True} for name in ("x", "id")]
    table = pa.table(
        {"x": [5, 1, 5, 3], "id": range(4)}, metadata={key: json.dumps({"fields": fields})}
    )
    pq.write_table(table, path := tmp_path / "a.parquet")
    stored = json.loads(pq.read_metadata(shift(path)).metadata[key])
    assert [field["type"] for field in stored["fields"]] == ["double", "long"]


def test_categories_that_only_the_dictionary_holds(tmp_path, shift, small_chunks):
    """As fastparquet writes them. It also needs each row group to have the same dictionary."""
    kinds = pd.Categorical(["a"] * 20 + ["b"] * 20, ["b", "z", "a"], ordered=True)
    table = pa.Table.from_pandas(pd.DataFrame({"x": POINTS.ravel(), "kind": kinds}))
    with pq.ParquetWriter(path := tmp_path / "a.parquet", table.schema, store_schema=False) as file:
        file.add_key_value_metadata(table.schema.metadata)
        file.write_table(table)
    new = pq.read_table(shift(path), read_dictionary=["kind"])["kind"]
    assert new.to_pylist() == list(kinds)
    assert [part.dictionary.to_pylist() for part in new.chunks] == [["b", "z", "a"]] * 2


def test_a_type_that_pyarrow_cannot_write_is_told(tmp_path):
    table = pa.table({"x": POINTS[:, 0], "name": CELLS, "kind": CELLS})
    pq.write_table(table, path := tmp_path / "a.parquet", store_schema=False)
    # After a column's name come its type's two codes: 0 and 1 for text, and 4 and 4 for an enum.
    assert path.read_bytes().count(b"kind\x25\x00\x4c\x1c") == 1
    path.write_bytes(path.read_bytes().replace(b"kind\x25\x00\x4c\x1c", b"kind\x25\x08\x4c\x4c"))
    report = map_file(path, tmp_path / "b.parquet", lambda x, _: x + 1, columns=["x"], dim=1)
    assert "cannot write the type of kind." in " ".join(report.notes)


@pytest.mark.skipif(int(pa.__version__.split(".")[0]) < 23, reason="an older pyarrow has no way")
@pytest.mark.parametrize("in_utc", [False, True])
def test_times_of_day_keep_their_zone(in_utc, tmp_path, shift):
    table = pa.table({"x": POINTS[:, 0], "at": pa.array(range(20), pa.time64("us"))})
    pq.write_table(table, path := tmp_path / "a.parquet", write_time_adjusted_to_utc=in_utc)
    assert pq.read_metadata(shift(path)).schema == pq.read_metadata(path).schema


def test_raw_bytes_convert_to_text(tmp_path, shift):
    table = pa.table({"x": [0.25, 1.5], "name": [b"a", b"b"], "raw": [b"\0\1", None]})
    pq.write_table(table, path := tmp_path / "a.parquet")
    assert shift(path, ".csv").read_text() == "x,name,raw\n0.75,a,b'\\x00\\x01'\n2,b,\n"


def test_hadoops_lz4(tmp_path, shift):
    pq.write_table(pa.table({"x": POINTS[:, 0]}), path := tmp_path / "a.parquet", compression="lz4")
    # After a column's name comes its codec: 7 is raw LZ4, and 5 Hadoop's, which reads both.
    footer = path.read_bytes()[-8 - pq.read_metadata(path).serialized_size :]
    assert footer.count(b"\x01x\x15\x0e") == 1
    path.write_bytes(path.read_bytes().replace(b"\x01x\x15\x0e", b"\x01x\x15\x0a"))
    np.testing.assert_array_equal(pq.read_table(shift(path))["x"], POINTS[:, 0] + 0.5)


def test_a_shared_formula_outlives_its_first_cell(tmp_path, shift):
    book = openpyxl.Workbook()
    for row in [["w", "x", "y"], [1.5, 111, 222], [2.5, 7.5, 8.5]]:
        book.active.append(row)
    book.save(plain := tmp_path / "plain.xlsx")
    with zipfile.ZipFile(plain) as old, zipfile.ZipFile(path := tmp_path / "a.xlsx", "w") as new:
        for name in old.namelist():
            text = old.read(name).replace(b"<v>222", b'<f t="shared" si="0"/><v>222')
            text = text.replace(b"<v>111", b'<f t="shared" ref="B2:C2" si="0">A2*2</f><v>111')
            new.writestr(name, re.sub(rb' r="[A-C]3"', b"", text))
    rows = list(openpyxl.load_workbook(shift(path, columns=["x"])).active.values)
    assert rows[1:] == [(1.5, 111.5, "=B2*2"), (2.5, 8.0, 8.5)]


def test_integers_that_a_float_would_round_are_not_written(tmp_path, shift):
    np.save(path := tmp_path / "a.npy", [[1, 2**60 + 1], [5, 3]])
    with pytest.raises(DataError, match="would be rounded"):
        shift(path, columns=["1"])


@pytest.mark.parametrize(
    ("start", "words"),
    [(b"ARROW1\0\0", "Feather"), (b"RDX3\nX\n", "R object"), (b"\x80\x04\x95", "pickle")],
)
def test_another_format_is_named(start, words, save, read):
    with pytest.raises(FileError, match=words):
        read(save(start + bytes(100), "a.dat"))


@pytest.mark.parametrize(("cells", "words"), [(12_000_000, "over 16 MB"), (10**6, "100,000 cells")])
def test_one_endless_line_is_refused_for_what_it_is(cells, words, save, read):
    with pytest.raises(LimitError, match=words):
        read(save(b"1," * cells))
