"""Experiments on which a correction can do harm, each with its right result."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import otmap

pytestmark = pytest.mark.filterwarnings("ignore:The batch", "ignore:Left alone. cell_type")
ABC = list("abc")


def corrected(parts, **options):
    """Each batch's corrected points, and the maps."""
    sizes = [len(part) for part in parts]
    names = np.repeat(np.arange(len(parts)), sizes)
    points, maps = otmap.correct(np.vstack(parts), names, return_map=True, **options)
    return np.split(points, np.cumsum(sizes)[:-1]), maps


def rms(differences):
    return np.sqrt(np.mean(np.square(differences)))


def test_two_far_cell_types_are_left_apart_until_the_user_vouches_for_them(rng):
    x, y = rng.normal(size=(2, 500, 20)) + 3 * rng.normal(size=(2, 1, 20))
    with pytest.warns(otmap.OtmapWarning, match="Nothing is shared.*--balanced"):
        (a, b), maps = corrected([x, y])
    assert np.array_equal(a, x) and np.array_equal(b, y) and not maps.passed
    (a, b), maps = corrected([x, y], unbalanced=False, objective="gaussian")
    assert rms(a.mean(0) - b.mean(0)) < 0.1 and maps.passed


def test_a_corrector_that_merges_them_is_not_called_good(rng):
    x, y = rng.normal(size=(2, 500, 20)) + 5 * rng.normal(size=(2, 1, 20))
    assert "two different cell types" in corrected([x, y], corrector="combat")[1].verdict


@settings(max_examples=5)
@given(st.integers(5, 30), st.sampled_from([3, 20]), st.integers(0, 999))
def test_a_tiny_batch_of_one_type_stays(size, dim, seed):
    rng, centres = np.random.default_rng(seed), 7 * np.eye(3, dim)
    x = centres[np.arange(600) % 3] + rng.normal(size=(600, dim))
    y = centres[1] + rng.normal(size=(size, dim))
    (a, b), _ = corrected([x, y])
    assert rms(a - x) < 0.15 and np.linalg.norm(b.mean(0) - centres[1]) < 0.4 * dim**0.5 + 1


@settings(max_examples=4)
@given(st.integers(0, 999))
def test_with_no_batch_effect_cells_stay_though_the_shares_differ(seed):
    rng, centres = np.random.default_rng(seed), 5 * np.eye(4, 10)
    kinds = [rng.choice(4, 800, p=shares) for shares in rng.dirichlet([3] * 4, 3)]
    parts = [centres[own] + rng.normal(size=(800, 10)) for own in kinds]
    assert rms(np.subtract(corrected(parts)[0], parts)) < 0.1


@pytest.mark.parametrize("value", [100, 9999, 1e9])
def test_an_extreme_cell_is_named_and_changes_nothing_for_the_others(value, rng):
    batch = np.arange(3000) % 3
    cd3 = rng.choice([1, 4], 3000) + rng.normal(0, 0.4, 3000) + 0.3 * batch
    frame = pd.DataFrame({"CD3": cd3, "CD19": rng.normal(size=3000), "batch": batch})
    clean = otmap.correct(frame)
    frame.loc[6, "CD3"] = value
    with pytest.warns(otmap.OtmapWarning, match=r"row 7 \(CD3 = "):
        assert rms((otmap.correct(frame) - clean).drop(6).CD3) < 0.03


def test_a_rare_far_population_is_no_outlier(rng):
    x, y = rng.normal(size=(2, 2000, 3))
    x[:20, 0] += 30
    with warnings.catch_warnings(action="error"):
        (a, _), _ = corrected([x, y + 1], reference=1)
    assert np.abs(a[:20] - x[:20] - 1).mean() < 0.5


@pytest.mark.parametrize("reference", [None, "A", "B"])
def test_a_column_that_is_dead_in_one_batch_is_left_alone(reference, cells, tmp_path):
    frame = pd.concat([cells([400, 400], k, batch=name) for k, name in enumerate("ABC")])
    frame["c"] = frame.c.where(frame.batch != "B", 0.0)
    with pytest.warns(otmap.OtmapWarning, match=r"only one value there: c \(batch 'B'\)"):
        found = otmap.correct(frame, reference=reference, save_map=tmp_path / "m")
    assert found.c.equals(frame.c) and otmap.load(tmp_path / "m")(frame).equals(found)
    assert found.groupby(["cell_type", "batch"]).a.mean().groupby("cell_type").std().max() < 0.15


def test_plates_with_gains_are_corrected_as_well_as_by_z_scores(rng):
    truth = rng.normal(size=(2, 300, 30)) + (np.arange(300) >= 60)[:, None] * rng.normal(size=30)
    x, y = truth[0], truth[1] * np.exp(rng.normal(0, 0.4, 30)) + rng.normal(size=30)
    (_, found), _ = corrected([x, y], reference=0, control=np.tile(np.arange(300) < 60, 2))
    z_scored = (y - y[:60].mean(0)) / y[:60].std(0) * x[:60].std(0) + x[:60].mean(0)
    assert rms(found - truth[1]) < 1.05 * rms(z_scored - truth[1])


def test_several_batch_keys_are_all_corrected(cells, command):
    frame = pd.concat(
        [
            cells([100, 100], [library, donor, 0], library=f"L{library}", donor=donor)
            for library in (0, 1)
            for donor in (0, 1)
        ],
        ignore_index=True,
    )
    found, maps = otmap.correct(frame, ["library", "donor"], return_map=True)
    for key in ("library", "donor"):
        assert np.ptp(found.groupby(key)[ABC].mean().to_numpy(), axis=0).max() < 0.15
    assert maps.batches[0] == "L0 / 0" and maps(frame).equals(found)

    frame.to_csv("all.csv", index=False)
    command("correct", "all.csv", "--batch", "library,donor", "-o", "o.csv", "--save-map", "m")
    assert rms(pd.read_csv("o.csv")[ABC] - found[ABC]) < 0.15
    assert command("apply", "m", "all.csv", "-o", "again.csv").code == 0
    assert Path("again.csv").read_bytes() == Path("o.csv").read_bytes()


def test_sixty_small_batches_get_one_summary(cells, rng):
    frame = pd.concat([cells([20, 20], rng.normal(size=3), batch=k) for k in range(60)])
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = otmap.correct(frame, columns=ABC)
    assert [str(each.message)[:25] for each in caught] == ["60 batches have few cells"]
    assert found.groupby("cell_type")[ABC].std().to_numpy().max() < 1.1


def test_sparse_genes_are_corrected_and_keep_their_types(rng):
    anndata = pytest.importorskip("anndata")
    batch, kinds = np.arange(1500) % 2, rng.choice(3, 1500)
    kinds[(batch == 1) & (kinds == 2)] = 0
    rates = (
        np.exp(rng.normal(-1, 0.7, (3, 300)))[kinds] * np.exp(rng.normal(0, 0.5, (2, 300)))[batch]
    )
    data = anndata.AnnData(sparse.csr_matrix(np.log1p(rng.poisson(rates)).astype("f4")))
    data.obs["batch"] = batch
    genes = otmap.correct(data).layers["otmap"]

    def gaps(values):
        means = pd.DataFrame(values).groupby([batch, kinds]).mean()
        return rms(means.loc[0, 0] - means.loc[1, 0]), rms(means.loc[0, 0] - means.loc[0, 2])

    (between_batches, between_types), before = gaps(genes), gaps(data.X.toarray())
    assert genes.dtype == np.float32 and genes.min() >= 0 and sparse.issparse(data.X)
    assert between_batches < 0.3 * before[0] and between_types > 0.85 * before[1]


def test_batches_in_other_units_meet(cells):
    x, y = cells([600, 200, 200])[ABC].to_numpy(), cells([200, 400, 400])[ABC].to_numpy()
    assert rms(corrected([x, 5 * y], reference=0)[0][1] - y) < 0.2


def test_zeros_that_differ_between_batches_are_matched(rng):
    levels = np.where(rng.random((4, 10)) < 0.4, 4.0, 0.2)
    x, y = (
        (levels[np.arange(1200) % 4] + rng.normal(offset, 0.4, (1200, 10))).clip(min=0)
        for offset in (0.5, -0.3)
    )
    (found, _), maps = corrected([x, y], reference=1)
    assert np.abs((found == 0).mean(0) - (y == 0).mean(0)).max() < 0.1 and maps.passed


def test_a_refined_map_is_stored_and_exported_whole(rng, tmp_path):
    runtime = pytest.importorskip("onnxruntime")
    from otmap.transport.export import export_onnx

    x, y = rng.normal(size=(2, 600, 2))
    (found, _), maps = corrected([np.exp(x), y], reference=1, objective="quantile")
    maps.save(tmp_path / "m")
    transport = otmap.load(tmp_path / "m")[0]
    np.testing.assert_array_equal(transport(np.exp(x)), found)
    export_onnx(transport, tmp_path / "m.onnx")
    session = runtime.InferenceSession(tmp_path / "m.onnx")
    exported = session.run(None, {"points": np.exp(x).astype("f4")})[0]
    np.testing.assert_allclose(exported, found, atol=1e-3)


def test_combat_approaches_z_scores_with_many_cells(rng):
    x, y = rng.normal(size=(2, 5000, 6)) * rng.uniform(0.5, 2, (2, 1, 6)) + rng.normal(
        size=(2, 1, 6)
    )
    (_, found), _ = corrected([x, y], reference=0, corrector="combat")
    np.testing.assert_allclose(found, (y - y.mean(0)) / y.std(0) * x.std(0) + x.mean(0), atol=0.08)


def test_harmony_gives_harmonypys_own_result(cells):
    harmonypy = pytest.importorskip("harmonypy")
    frame = pd.concat([cells([300, 300, 300], k, batch=k) for k in (0, 1)], ignore_index=True)
    centred = (frame[ABC] - frame[ABC].mean()).to_numpy()
    theirs = harmonypy.run_harmony(centred, frame, "batch", verbose=False).Z_corr
    ours = otmap.correct(centred, frame.batch, corrector="harmony")
    assert rms(ours - theirs) < 0.5 * rms(theirs - centred)


def test_real_cells_hardly_depend_on_the_seed(data_folder):
    from benchmarks.shifts import case

    parts = [side.points[::4] for side in case("sites", 0)]
    first, second = (np.vstack(corrected(parts, seed=seed)[0]) for seed in (0, 1))
    assert rms(first - second) < 0.05 * rms(first - first.mean(0))


def test_real_rna_mixes_and_a_response_is_no_change_in_shares(data_folder):
    found = otmap.compare(corrector="auto", experiment=data_folder / "rna" / "interferon.csv")
    ours, none = (found.frame.set_index("corrector").loc[name] for name in ("auto", "none"))
    assert (none.mixing, none.accuracy, none.purity) == pytest.approx(
        (0.31, 0.873, 0.842), abs=0.005
    )
    assert ours.good and ours.mixing > 0.85 and ours.purity > none.purity - 0.01

    cells = pd.read_csv(data_folder / "rna" / "interferon.csv")
    x, y = (cells[cells.batch == name].filter(like="PC") for name in ("CTRL", "STIM"))
    assert "mixing" not in otmap.fit(x, y, "gaussian").diagnosis.flags


def test_the_command_ranks_correctors_on_a_table_and_on_simulations(cells, command):
    frame = pd.concat([cells([300, 100], 0, day="=a"), cells([100, 300], 1.5, day="b")])
    frame.to_csv("cells.csv", index=False)
    experiments = "--experiment", "table[path=cells.csv,batch=day]", "--experiment", "simulated"
    done = command(
        "compare", "--corrector", "mixture,combat", *experiments, "--seed", 2, "-o", "out"
    )
    assert done.code == 0, done.err
    ranking = pd.read_csv("out/correctors-ranking.csv").groupby("experiment")
    assert list(ranking.corrector.first()) == ["mixture", "mixture"]
    assert "no option 'bach'" in command("compare", "--experiment", "table[bach=day]").err


def test_pairwise_takes_gaussians_to_their_barycenter(rng):
    twist, (x, y) = 0.15 * (np.ones((4, 4)) - np.eye(4)), rng.normal(size=(2, 4000, 4))
    (a, b), _ = corrected([x + x @ twist + 1, y - y @ twist - 1], objective="gaussian")
    assert max(rms(a - x), rms(b - y)) < 0.06


@settings(max_examples=6)
@given(st.integers(0, 999))
def test_a_few_hundred_cells_in_the_plane_show_a_shift_beside_other_shares(seed):
    rng, centres = np.random.default_rng(seed), np.array([[0, 0], [7, 0], [0, 7]])
    x, y = (
        centres[np.repeat(range(3), counts)] + rng.normal(size=(400, 2))
        for counts in ([240, 80, 80], [80, 200, 120])
    )
    assert rms(corrected([x, y + 1], reference=0)[0][1] - y) < 0.35


def test_other_shares_of_overlapping_types_are_no_batch_effect():
    rng, apart = np.random.default_rng(0), np.full(10, 3 / 10**0.5)
    parts = [
        rng.normal(size=(2000, 10)) + np.outer(rng.random(2000) < p, apart) for p in (0.1, 0.6)
    ]
    assert rms(np.subtract(corrected(parts)[0], parts)) < 0.1


def overlapping_types(rng, shares):
    """Four types whose neighbours are three standard deviations apart, with no batch effect."""
    centres = 2.1 * np.eye(4, 5)
    return [centres[rng.choice(4, 1500, p=p)] + rng.normal(size=(1500, 5)) for p in shares]


@settings(max_examples=4)
@given(st.integers(0, 999))
def test_a_small_shift_is_told_from_very_different_shares(seed):
    rng, shift = np.random.default_rng(seed), np.array([0.4, -0.4, 0.4, -0.4, 0.4])
    x, y = overlapping_types(rng, [[0.55, 0.25, 0.1, 0.1], [0.1, 0.1, 0.3, 0.5]])
    (_, found), _ = corrected([x, y + shift], reference=0)
    assert rms(found - y) < 0.25


@pytest.mark.parametrize("corrector", ["combat", "harmony"])
def test_removing_a_difference_in_shares_is_not_called_good(corrector, rng):
    pytest.importorskip("harmonypy")
    parts = overlapping_types(rng, [[0.55, 0.25, 0.1, 0.1], [0.1, 0.1, 0.3, 0.5]])
    found, maps = corrected(parts, corrector=corrector)
    assert rms(np.subtract(found, parts)) > 0.1 and "overcorrected" in maps[0].diagnosis.flags


def test_most_of_a_difference_along_a_continuum_is_kept(rng):
    axis = rng.normal(size=12)
    parts = [
        rng.normal(size=(1000, 12)) + np.outer(12 * rng.beta(*shape, 1000), axis)
        for shape in ((1, 2), (2, 1))
    ]
    means = [part.mean(0) for part in corrected(parts)[0]]
    assert rms(np.subtract(*means)) > 0.6 * rms(4 * axis)


def test_a_rarely_expressed_column_throws_no_cell(rng):
    values = rng.poisson(
        np.geomspace(0.002, 5, 40) * rng.uniform(0.2, 2, (6, 40))[np.arange(1800) % 6]
    )
    batch = rng.random(1800) < np.where(np.arange(1800) % 2, 0.8, 0.2)
    assert np.abs(otmap.correct(values, batch, True) - values).max() < values.max() / 2


def test_an_embedding_keeps_the_columns_that_are_ignored(cells):
    anndata = pytest.importorskip("anndata")
    frame = pd.concat([cells([300], k, batch=k) for k in (0, 1)], ignore_index=True).rename(
        index=str
    )
    data = anndata.AnnData(
        obs=frame[["batch"]], obsm={"e": frame[[*ABC, "cell_type"]].assign(note="x")}
    )
    found = otmap.correct(data, basis="e", ignore=["note", "cell_type"]).obsm["e_otmap"]
    assert found.iloc[:, 3:].equals(data.obsm["e"].iloc[:, 3:])
    assert np.ptp(found.groupby(frame.batch).a.mean()) < 0.25


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("unit", [1e-12, 1e20])
def test_units_and_a_constant_column_do_not_matter(unit, rng):
    x, y = rng.normal(size=(2, 300, 3)) * [1, 1, 0] + 0.1
    (a, b), maps = corrected([unit * x, unit * (y + np.array([1, 0, 0]))], transform="none")
    assert rms(a.mean(0) - b.mean(0)) < 0.1 * unit and maps.passed


def test_two_groups_of_batches_that_stay_apart_are_not_called_good(rng):
    parts = rng.normal(size=(4, 300, 20)) + np.repeat(4 * rng.normal(size=(2, 1, 20)), 2, axis=0)
    with pytest.warns(otmap.OtmapWarning, match="0, 1 mix with each other, but not with the rest"):
        assert not corrected(parts)[1].passed
