"""`correct` takes the same columns, and gives the same values, whatever holds the cells."""

import anndata
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

import otmap

pytestmark = pytest.mark.filterwarnings("ignore::otmap.OtmapWarning")
N = 400
BATCH = np.repeat(["a", "b"], N // 2)
QUICK = {"reference": "a", "corrector": "combat", "workers": 1}
FLAGS = "--batch", "batch", "--reference", "a", "--corrector", "combat", "--workers", 1


def shifted(rng, *names):
    values = rng.normal(size=(N, len(names))) + 3 * (BATCH == "b")[:, None]
    return pd.DataFrame(values, columns=names)


def changed(before, after):
    return [name for name in before if list(before[name]) != list(after[name])]


def annotated(values, **more):
    obs = pd.DataFrame({"batch": BATCH}, index=[*map(str, range(N))])
    return anndata.AnnData(values.to_numpy(), obs, pd.DataFrame(index=list(values)), **more)


@pytest.mark.parametrize(
    ("measured", "others"),
    [
        (["CD3", "x"], ["Centroid X µm", "Y_centroid", "Cell X Position", "POSITION_Z"]),
        (["pos_x", "pos_y"], []),
        (["FSC-A", "FITC-A"], ["FSC-H", "FITC-W", "Time"]),
        (["FSC.A", "FITC.A"], ["FSC.H"]),
    ],
)
def test_only_what_has_a_batch_effect_is_corrected(measured, others, command, rng):
    cells = np.exp(shifted(rng, *measured, *others) / 5 + 7)
    (table := cells.assign(batch=BATCH)).to_parquet("in.parquet")
    assert command("correct", "in.parquet", "-o", "out.parquet", *FLAGS).code == 0
    by_file = pd.read_parquet("out.parquet")
    assert changed(table, by_file) == measured
    for held in (table, "in.parquet"):
        assert list((found := otmap.describe_columns(held)).index[found.corrected]) == measured
    from_frame = otmap.correct(table, **QUICK)[list(cells)]
    for result in (from_frame, otmap.correct(annotated(cells), **QUICK).layers["otmap"]):
        np.testing.assert_allclose(result, by_file[list(cells)], rtol=1e-4)


def test_a_cytometers_channels_get_its_scale_in_any_format(rng):
    cells = np.exp(shifted(rng, "FSC-A", "FITC-A") / 5 + 7)
    _, maps = otmap.correct(cells, BATCH, return_map=True, **QUICK)
    assert "cofactor=150" in maps.provenance.choices.transform


def test_a_clock_may_restart_in_each_batch(rng):
    cells = shifted(rng, "CD3").assign(Time=np.sort(rng.random((2, N // 2))).ravel())
    assert changed(cells, otmap.correct(cells, BATCH, **QUICK)) == ["CD3"]


def test_numbers_stored_as_text_or_categories_are_labels(command, rng):
    cells = shifted(rng, "CD3").assign(batch=BATCH, animal=rng.integers(100, 140, N).astype(str))
    cells["amount"] = pd.Categorical(rng.choice([0.5, 2, 8], N))
    cells.to_parquet("in.parquet")
    command("correct", "in.parquet", "-o", "out.parquet", *FLAGS)
    from_arrow = otmap.correct(pq.read_table("in.parquet"), **QUICK).to_pandas()
    for result in (pd.read_parquet("out.parquet"), from_arrow, otmap.correct(cells, **QUICK)):
        assert changed(cells, result) == ["CD3"]


@pytest.mark.parametrize("values", [np.arange(1, 25), [0.1, 0.3, 1, 3]])
def test_a_column_with_few_values_is_pointed_out(values, command, rng):
    cells = np.exp(shifted(rng, "Nd142Di")).assign(som=rng.choice(values, N))
    with pytest.warns(otmap.OtmapWarning, match="only a few different values: 'som'"):
        otmap.correct(cells, BATCH, **QUICK)
    annotated(cells).write_h5ad("in.h5ad")
    said = command("correct", "in.h5ad", "-o", "out.h5ad", *FLAGS).err
    assert "few different values: 'som'" in " ".join(said.split())


def test_a_frame_in_obsm_follows_the_rules_of_frames(command, rng):
    data = annotated(shifted(rng, "gene"))
    frame = shifted(rng, "u", "v").assign(cluster=rng.integers(4, size=N), note=BATCH)
    data.obsm["scores"] = frame.set_axis(data.obs_names)
    data.write_h5ad("in.h5ad")
    command("correct", "in.h5ad", "--obsm", "scores", "-o", "out.h5ad", *FLAGS)
    result, maps = otmap.correct(data, basis="scores", copy=True, return_map=True, **QUICK)
    expected = anndata.read_h5ad("out.h5ad").obsm["scores_otmap"]
    for moved in (expected, result.obsm["scores_otmap"], maps(data).obsm["scores"]):
        assert changed(frame, moved) == ["u", "v"]
        np.testing.assert_allclose(moved[["u", "v"]], expected[["u", "v"]], atol=1e-5)


def test_a_copy_of_backed_data_keeps_the_columns_left_alone(rng, tmp_path):
    annotated(cells := shifted(rng, "CD4", "CD8")).write_h5ad(tmp_path / "in.h5ad")
    backed = anndata.read_h5ad(tmp_path / "in.h5ad", backed="r")
    result = otmap.correct(backed, copy=True, ignore="CD8", **QUICK)
    assert changed(cells, result.to_df("otmap")) == ["CD4"]
