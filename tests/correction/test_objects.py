import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import otmap

QUICK = {"objective": "gaussian", "workers": 1}
ABC = list("abc")


def means(frame):
    return frame.groupby(["cell_type", "batch"])[ABC].mean()


def apart(frame):
    """The largest difference between two batches' means of one type."""
    by_type = means(frame).groupby("cell_type")
    return (by_type.max() - by_type.min()).to_numpy().max()


@pytest.fixture
def experiment(cells):
    parts = [
        cells([600, 200, 200], 0, batch="A"),
        cells([200, 600, 200], 1.5, 1.1, batch="B"),
        cells([300, 200, 500], [-1.5, 1.5, 0], 0.9, batch="C"),
    ]
    return pd.concat(parts, ignore_index=True).sample(frac=1, random_state=0)


def test_the_reference_stays_exactly_and_the_others_join_it(experiment):
    with pytest.warns(otmap.OtmapWarning, match="Left alone: cell_type"):
        corrected = otmap.correct(experiment, "batch", "B", **QUICK)
    rest = ["cell_type", "batch"]
    pd.testing.assert_frame_equal(corrected[rest], experiment[rest])
    assert corrected[corrected.batch == "B"].equals(experiment[experiment.batch == "B"])
    assert apart(corrected) < 0.35
    assert apart(otmap.correct(experiment, reference="B", unbalanced=False, **QUICK)) > 1


def test_without_a_reference_they_meet_in_the_middle(experiment):
    corrected = otmap.correct(experiment, labels="cell_type", **QUICK)
    middle = means(experiment).groupby("cell_type").mean()
    assert apart(corrected) < 0.35
    assert (means(corrected).groupby("cell_type").mean() - middle).abs().to_numpy().max() < 0.2


@pytest.mark.parametrize("reference", [None, 0])
def test_batches_that_share_no_population_meet_through_others(reference, cells):
    parts = [cells([0] * k + [500, 500], (-1) ** k * 0.8, batch=k) for k in range(4)]
    frame = pd.concat(parts, ignore_index=True)
    moved = otmap.correct(frame[ABC].to_numpy(), frame.batch.to_numpy(), reference, **QUICK)
    assert apart(frame.assign(**dict(zip(ABC, moved.T, strict=True)))) < 0.4
    assert np.abs(moved - frame[ABC]).to_numpy().max() < 3


def test_a_small_batch_is_named_and_needs_no_network(cells):
    frame = pd.concat([cells([600, 600], batch="A"), cells([30, 70], 1.5, batch="tiny")])
    with pytest.warns(otmap.OtmapWarning, match="'tiny' has few cells"):
        corrected, maps = otmap.correct(frame, reference="A", ignore="cell_type", return_map=True)
    assert maps["tiny"].info["steps"] == 0
    assert apart(corrected) < 0.6


def test_maps_learnt_on_controls_keep_a_real_difference(cells):
    frame = pd.concat(
        [
            cells([500, 500], batch="A", control="yes"),
            cells([500, 500], 2.0, batch="B", control="yes"),
            cells([500, 500], [2.0, 3.0, 2.0], batch="B", control="no"),
        ]
    )
    corrected = otmap.correct(frame, reference="A", control="control", columns=ABC, **QUICK)
    difference = (
        corrected[frame.control == "no"][ABC].mean() - frame[frame.batch == "A"][ABC].mean()
    )
    np.testing.assert_allclose(difference, [0, 1, 0], atol=0.2)


def test_a_saved_map_takes_new_cells_and_a_later_batch(experiment, cells, tmp_path):
    first = otmap.correct(experiment, columns=ABC, save_map=tmp_path / "m", **QUICK)
    maps = otmap.load(tmp_path / "m")
    pd.testing.assert_frame_equal(maps(experiment), first, atol=1e-6)
    late = cells([400, 400, 100], -2.0, batch="D")
    with pytest.raises(otmap.DataError, match="does not know the batch 'D'"):
        maps(late)
    second = otmap.correct(pd.concat([experiment, late]), known=maps, workers=1)
    assert second.iloc[: len(first)].equals(first)
    assert apart(second) < 0.35


@pytest.mark.parametrize(
    ("options", "place", "key"),
    [
        ({}, "layers", "otmap"),
        ({"basis": "X_pca"}, "obsm", "X_pca_otmap"),
        ({"layer": "raw", "key_added": "new"}, "layers", "new"),
    ],
)
def test_anndata_gets_its_result_under_a_new_key(options, place, key, experiment):
    anndata = pytest.importorskip("anndata")
    points, obs = experiment[ABC].to_numpy("f4"), experiment[["batch"]].rename(index=str)
    data = anndata.AnnData(
        points.copy(), obs, layers={"raw": sparse.csr_matrix(points)}, obsm={"X_pca": points.copy()}
    )
    assert key in getattr(otmap.correct(data, copy=True, **options, **QUICK), place)
    assert key not in getattr(data, place)
    otmap.correct(data, reference="A", **options, **QUICK)
    assert (
        apart(experiment.assign(**dict(zip(ABC, getattr(data, place)[key].T, strict=True)))) < 0.35
    )
    for untouched in (data.X, data.layers["raw"].toarray(), data.obsm["X_pca"]):
        np.testing.assert_array_equal(untouched, points)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"reference": "b2"}, "no batch 'b2'"),
        ({"batch": "A"}, {}, "only one batch"),
        ({"batch": None}, {}, "row 1, the batch is missing"),
        ({"b": lambda frame: frame.b.where(frame.index != 7)}, {}, "NaN in row"),
        ({}, {"batch": "plate"}, "lacks the column plate"),
        ({}, {"objective": "gausian"}, "Did you mean 'gaussian'"),
        ({}, {"transform": "log1p"}, "log1p needs values above -1"),
        (
            {"control": lambda frame: frame.batch == "A"},
            {"control": "control"},
            "'B' has no control",
        ),
    ],
)
def test_bad_input_names_its_cause(change, options, message, experiment):
    with pytest.raises(otmap.OtmapError, match=message):
        otmap.correct(experiment.assign(**change), columns=ABC, **options)


def test_minus_one_names_a_batch(rng):
    names = np.repeat([1, -1], 50)
    points = rng.normal(size=(100, 2)) + 1.5 * names[:, None]
    with pytest.warns(otmap.OtmapWarning):
        corrected = otmap.correct(points, names, 1)
    assert corrected[50:].mean() == pytest.approx(1.5, abs=0.5)
