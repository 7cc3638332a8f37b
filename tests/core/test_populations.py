import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import otmap
from otmap.registry import create

CENTRES = np.array([[0, 0, 0], [9, 0, 2], [0, 9, -2], [9, 9, 8]])
GAIN, SHIFT = np.array([1.2, 0.9, 1.0]), np.array([1.0, -1.5, 0.5])


def cells(rng, counts, moved=False):
    kinds = rng.permutation(np.repeat(np.arange(len(counts)), counts))
    points = CENTRES[kinds] + rng.normal(size=(len(kinds), 3))
    return points * GAIN + SHIFT if moved else points, kinds


def error(transport, x, **options):
    return np.linalg.norm(transport(x, **options) - (x * GAIN + SHIFT), axis=1)


@pytest.mark.parametrize("objective", ["gaussian", "quantile", "enot", "dpot", "entropic"])
def test_populations_keep_their_place_when_their_shares_differ(objective, rng):
    (x, _), (y, _) = cells(rng, [900, 300, 300]), cells(rng, [250, 700, 300], moved=True)
    options = {"steps": 30, "batch_size": 128, "diagnose": False, "validate": False}
    assert (error(otmap.fit(x, y, objective, unbalanced=True, **options), x) > 4).mean() < 0.02
    assert error(otmap.fit(x, y, objective, **options), x).mean() > 1.5


@settings(max_examples=8)
@given(st.lists(st.integers(150, 900), min_size=8, max_size=8), st.integers(0, 99))
def test_the_shared_mass_is_the_ratio_of_the_shares(counts, seed):
    rng, (own, other) = np.random.default_rng(seed), np.reshape(counts, (2, 4))
    own[0], other[0] = 900, 150
    (x, kinds), (y, _) = cells(rng, own), cells(rng, other, moved=True)
    transport = otmap.fit(x, y, "gaussian", unbalanced=True, diagnose=False, validate=False)
    expected = np.minimum(1, other / other.sum() / (own / own.sum()))
    assert np.abs(transport.shared_mass(x) - expected[kinds]).mean() < 0.02
    assert error(transport, x).mean() < 0.3


def test_a_lone_cluster_in_many_dimensions_moves_like_its_neighbour_and_stays_apart(rng):
    spread, away, shift = np.geomspace(3, 0.7, 20), *rng.normal(size=(2, 20)) * [[6], [1]]
    lone = np.arange(2000) % 2 == 1
    x = rng.normal(size=(2000, 20)) * spread + np.outer(lone, away)
    transport = otmap.fit(
        x, rng.normal(size=(1500, 20)) * spread + shift, "gaussian", unbalanced=True
    )
    moves = transport(x) - x
    assert np.linalg.norm(moves[~lone].mean(0) - shift) < 0.15 * np.linalg.norm(shift)
    assert np.linalg.norm(moves[lone] - shift, axis=1).max() < 0.2 * np.linalg.norm(shift)
    assert (transport.unshared(x) == lone).mean() > 0.995
    assert transport.shared_mass(x)[lone].max() < 0.01
    assert transport.diagnosis.passed
    assert transport.diagnosis.shared_mass == pytest.approx(0.5, abs=0.01)


def test_a_population_that_the_fit_never_saw_is_not_thrown(rng):
    (x, _), (y, _) = cells(rng, [600, 600]), cells(rng, [600, 600], moved=True)
    transport, new = otmap.fit(x, y * 2, "gaussian", unbalanced=True), CENTRES[3:] * 3.0
    assert transport.unshared(new).all()
    moved = transport.transport(new, warn_outside=False)
    assert np.linalg.norm(moved - new) < np.linalg.norm(transport(x) - x, axis=1).max()


def test_a_shift_within_one_population_is_not_taken_for_a_change_of_shares(rng):
    x, z = rng.normal(size=(2, 2000, 4))
    y = np.exp(z / 2)
    maps = [otmap.fit(x, y, "quantile", unbalanced=choice) for choice in (False, True)]
    assert np.abs(maps[0](x) - maps[1](x)).mean() < 1e-3


def test_conditions_and_the_inverse_each_have_their_own_shares(rng, tmp_path):
    x, kinds = cells(rng, [500, 500, 500])
    (a, _), (b, _) = cells(rng, [900, 200, 0], True), cells(rng, [200, 400, 600, 300], True)
    batch = np.repeat(["a", "b"], [len(a), len(b)])
    options = {"target_condition": batch, "unbalanced": True, "inverse": True}
    otmap.fit(x, np.vstack([a, b]), "gaussian", **options).save(tmp_path / "map")
    transport = otmap.load(tmp_path / "map")
    assert error(transport, x[kinds < 2], condition="a").mean() < 0.3
    assert error(transport, x, condition="b").mean() < 0.3
    assert (transport.unshared(x, "a") == (kinds == 2)).mean() > 0.99
    mixed = np.where(np.arange(len(x)) % 2, "a", "b")
    np.testing.assert_allclose(transport(x, mixed)[1::2], transport(x[1::2], "a"))
    assert transport.unshared(b, "b", inverse=True).mean() == pytest.approx(0.2, abs=0.01)
    shared = b[~transport.unshared(b, "b", inverse=True)]
    assert np.abs(transport.inverse(shared, "b") * GAIN + SHIFT - shared).mean() < 0.2


def overlapping(rng, counts, shift=0.0):
    """Two labels with no gap between them."""
    kinds = rng.permutation(np.repeat([0, 1], counts))
    points = rng.normal(size=(len(kinds), 2)) + np.outer(kinds, [2.0, 0]) + shift
    return pd.DataFrame(points, columns=["a", "b"]).assign(kind=kinds)


@pytest.mark.parametrize(("known", "tolerance"), [(1.0, 0.08), (0.3, 0.15)])
def test_labels_balance_populations_that_no_gap_separates(known, tolerance, rng):
    x, y = overlapping(rng, [2400, 600]), overlapping(rng, [600, 2400], shift=1.0)
    y["kind"] = y["kind"].where(rng.random(len(y)) < known)
    x["kind"] = x["kind"].astype(str).where(rng.random(len(x)) < known)
    transport = otmap.fit(x, y, "gaussian", labels="kind")
    assert np.abs((transport(x)[["a", "b"]] - x[["a", "b"]]).mean() - 1).max() < tolerance
    assert transport.diagnosis.agreement_after == pytest.approx(0.88, abs=0.06)  # the best there is


def test_labels_on_the_source_alone_name_the_targets_populations(rng):
    (x, kinds), (y, _) = cells(rng, [900, 300, 300]), cells(rng, [200, 500, 0, 300], moved=True)
    transport = otmap.fit(x, y, "gaussian", source_labels=np.array(["T", "B", "NK"])[kinds])
    found = {each["label"]: each["target"] for each in transport.info["populations"]}
    assert found == pytest.approx({"T": 0.2, "B": 0.5, "NK": 0, None: 0.3}, abs=0.01)
    assert error(transport, x[kinds < 2]).mean() < 0.3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"source_labels": [1, 2]}, "600 rows, but 2 labels"),
        ({"source_labels": ["a"] * 600, "target_labels": ["A"] * 500}, "none in common"),
        ({"source_labels": [None] * 600}, "No point has a label"),
        ({"source_labels": np.arange(600)}, "identifier"),
        ({"labels": "kind"}, "Neither sample has the labels column"),
        ({"unbalanced": 0.5}, "True or False"),
        ({"resolution": 0}, "positive"),
    ],
)
def test_bad_labels_and_options_name_their_cause(options, message, clouds):
    with pytest.raises(otmap.OtmapError, match=message):
        otmap.fit(*clouds, "gaussian", **options)


def test_the_verdict_sees_mixing_and_its_advice_cures_it(rng):
    (x, kinds), (y, theirs) = cells(rng, [1500, 500]), cells(rng, [1000, 1000], moved=True)
    labels = {"source_labels": kinds, "target_labels": theirs}
    diagnosis = otmap.fit(x, y, "quantile").diagnosis
    assert "mixing" in diagnosis.flags and "--unbalanced" in diagnosis.verdict
    assert diagnosis.crossed == pytest.approx(0.25, abs=0.05)
    labelled = otmap.fit(x, y, "quantile", unbalanced=False, **labels).diagnosis
    assert labelled.agreement_before > 0.99 and labelled.agreement_after < 0.82
    cured = otmap.fit(x, y, "quantile", unbalanced=True)
    assert cured.diagnosis.passed and "unbalanced" not in cured.diagnosis.verdict
    assert otmap.evaluate(cured, x, y, **labels).passed


@pytest.mark.parametrize("spec", ["square", "ridges", "ridges[dim=2]", "populations[shift=1]"])
def test_a_true_map_is_not_said_to_mix(spec, rng):
    problem = create("problem", spec)
    x, y = problem.sample_source(3000, rng), problem.sample_target(3000, rng)
    assert otmap.evaluate(problem.true_map, x, y).passed


def test_a_problem_with_missing_populations_ranks_the_unbalanced_map_first():
    runs = [
        otmap.run("gaussian", "populations[missing=2]", samples=3000, unbalanced=choice)
        for choice in (None, False)
    ]
    assert runs[0].metrics["l2_uvp"] < 0.5
    assert runs[1].metrics["l2_uvp"] > 10


def test_the_commands_say_which_rows_have_no_counterpart(command, rng):
    (x, kinds), (y, theirs) = cells(rng, [400, 300, 200]), cells(rng, [200, 500], moved=True)
    for name, points, labels in (("x.csv", x, kinds), ("y.csv", y, theirs)):
        frame = pd.DataFrame(points, columns=list("abc")).assign(gated=labels + 7.0)
        frame.mask(frame.eq(7) & (rng.random((len(frame), 1)) < 0.2)).to_csv(name, index=False)
    fitted = command(
        "fit", "x.csv", "y.csv", "-o", "m", "--labels", "gated", "--objective=gaussian"
    )
    assert "no counterpart" in fitted.out and "own label" in fitted.out
    applied = command("apply", "m", "x.csv", "-o", "o.csv", "--shared-mass", "mass.csv")
    assert "200 of the rows" in applied.out
    listed = pd.read_csv("mass.csv")
    assert list(listed.row[listed.unshared == 1] - 1) == list(np.flatnonzero(kinds == 2))
    assert pd.read_csv("o.csv").gated.equals(pd.read_csv("x.csv").gated)


@pytest.mark.parametrize(
    ("name", "most_left"),
    [("drift, shifted", 5), ("sites, shifted", 40)],
    ids=["one laboratory and a drift", "two laboratories"],
)
def test_real_cells_with_shifted_shares(name, most_left, data_folder):
    from benchmarks.shifts import case, left_within_types

    x, y = case(name, seed=5)
    balanced, unbalanced = (
        otmap.fit(x.points, y.points, "gaussian", unbalanced=choice) for choice in (False, True)
    )
    assert "mixing" in balanced.diagnosis.flags
    assert left_within_types(x, y, unbalanced(x.points)) < most_left
    assert left_within_types(x, y, balanced(x.points)) > 50


def test_new_points_of_a_small_wide_sample_are_not_called_unshared(rng):
    centres = 3 * rng.normal(size=(4, 30))
    x, y, new = centres[rng.integers(4, size=(3, 500))] + rng.standard_t(6, size=(3, 500, 30))
    transport = otmap.fit(x, y + 0.5, "gaussian", unbalanced=True, diagnose=False, validate=False)
    assert transport.unshared(new).mean() < 0.01
    assert transport.unshared(new + 6).all()


def test_populations_that_differ_in_their_zeros_are_not_called_unmatched(rng):
    levels = np.where(rng.random((6, 14)) < 0.4, 4.0, 0.2)
    x, y = (
        (levels[rng.choice(6, 2500, p=shares)] + rng.normal(offset, 0.4, (2500, 14))).clip(min=0)
        for shares, offset in zip(rng.dirichlet([5] * 6, 2), (0.5, -0.6), strict=True)
    )
    found = otmap.fit(x, y, "gaussian", unbalanced=True).diagnosis
    assert found.shared_mass < 0.95
    assert "unshared" not in found.flags


def test_populations_with_large_shifts_of_their_own_are_paired():
    rng = np.random.default_rng(1)
    levels, sides = np.where(rng.random((10, 26)) < 0.35, rng.uniform(2, 5, (10, 26)), 0.3), []
    for shares in rng.dirichlet([4] * 10, 2):
        types = rng.choice(10, 3000, p=shares)
        points = (levels[types] + rng.normal(0, 0.45, (3000, 26))) * rng.uniform(0.7, 1.4, 26)
        sides.append(((points + rng.normal(0, 0.9, 26)).clip(min=0), np.bincount(types) / 3000))
    (x, own), (y, other) = sides
    transport = otmap.fit(x, y, "gaussian", unbalanced=True, diagnose=False, validate=False)
    assert transport.shared_mass(x).mean() == pytest.approx(np.minimum(own, other).sum(), abs=0.03)


def test_alike_samples_whose_shares_differ_are_weighed_across_shallow_gaps_too(rng):
    centres = np.array([[0, 0], [3.1, 0], [0, 9], [9, 9]])
    x, y = (
        centres[rng.choice(4, 6000, p=shares)] + rng.normal(size=(6000, 2))
        for shares in ([0.35, 0.25, 0.1, 0.3], [0.25, 0.35, 0.3, 0.1])
    )
    transport = otmap.fit(x, y + 0.5, "gaussian", unbalanced=True)
    assert np.abs(transport(centres) - centres - 0.5).max() < 0.12


def test_an_unbalanced_map_is_not_judged_by_its_own_weights(rng):
    class KeepsWhatFits(otmap.Balancer):
        def balance(self, samples, settings):
            return otmap.Balance(
                *((side[:, 0] < 4) * 1.0 for side in (samples.source, samples.target))
            )

    (x, _), (y, _) = cells(rng, [200, 1800]), cells(rng, [200, 0, 0, 1800])
    assert "unshared" in otmap.fit(x, y, "gaussian", balancer=KeepsWhatFits()).diagnosis.flags
