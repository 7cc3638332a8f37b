"""The bridge against closed forms, and what follows from a map that can draw."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import otmap
from benchmarks.bridges import bures_uvp, gaussian_plan, moons, sinkhorn_means
from otmap.errors import IncompatibleError, SpecError
from otmap.registry import create

QUICK = {"diagnose": False, "validate": False, "batch_size": 256}


@pytest.fixture(scope="module")
def split():
    """Points that are all but identical, and a target of two clusters."""
    rng = np.random.default_rng(0)
    x = 1e-3 * rng.normal(size=(10_000, 2))
    y = 0.2 * rng.normal(size=x.shape) + np.where(rng.random((len(x), 1)) < 0.3, -2, 2)
    frames = (pd.DataFrame(side, columns=["a", "b"]) for side in (x, y))
    return otmap.fit(*frames, "bridge[components=16]", steps=200, batch_size=512)


@pytest.mark.parametrize(("epsilon", "scale"), [(0.02, 1), (2, 1), (900, 30)])
def test_between_gaussians_it_is_the_closed_form_in_the_units_of_the_data(epsilon, scale):
    rng = np.random.default_rng(0)
    roots = scale * (np.eye(3) + 0.3 * rng.normal(size=(2, 3, 3))) * [[[1]], [[2]]]
    x, y = rng.normal(size=(2, 10_000, 3)) @ roots
    bridge = otmap.fit(x, y + 7, f"bridge[epsilon={epsilon}]", steps=30, inverse=True, **QUICK)
    truth = gaussian_plan(*(root.T @ root for root in roots), epsilon)
    ends, starts = bridge.sample(x, seed=0), bridge.sample(y + 7, seed=0, inverse=True)
    for joint in (np.hstack([x, ends - 7]), np.hstack([starts, y])):
        assert bures_uvp(joint, np.zeros(6), truth) < 0.5
    spread = np.trace(truth[3:, 3:] - truth[3:, :3] @ np.linalg.solve(truth[:3, :3], truth[:3, 3:]))
    assert (ends - bridge(x)).var(0).sum() == pytest.approx(spread, rel=0.15)
    noise = bridge.interpolate(x, 0.3, draw=True, seed=0) - (0.7 * x + 0.3 * ends)
    np.testing.assert_allclose(noise.var(0), epsilon * 0.3 * 0.7, rtol=0.1)
    assert bridge.history.plan_epsilon.iloc[-1] == pytest.approx(epsilon, rel=1e-4)


def test_its_means_are_those_of_sinkhorns_plan():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(3000, 2)), moons(3000, rng)
    bridge = otmap.fit(x, y, "bridge[epsilon=0.1]", steps=200, **QUICK)
    truth = sinkhorn_means(x[:2000], y[:2000], x, 0.1)
    assert np.square(bridge(x) - truth).sum(1).mean() < 0.02 * y.var(0).sum()


def test_one_point_goes_to_both_clusters_and_the_verdict_is_of_the_draws(split):
    draws = split.sample(np.zeros((20_000, 2)), seed=0)
    assert (draws[:, 0] < 0).mean() == pytest.approx(0.3, abs=0.03)
    np.testing.assert_allclose(draws.mean(0), split([[0, 0]])[0], atol=0.06)
    assert split.diagnosis.spread_ratio > 0.9 and "test of its draws" in split.diagnosis.verdict
    assert otmap.evaluate(split, np.zeros((500, 2)), draws[:500]).spread_ratio > 0.8


def test_a_seed_repeats_its_draws_at_every_time_and_in_every_type(split):
    x = np.zeros((5000, 2))
    draws = split.sample(x, seed=3)
    assert len(np.unique(draws, axis=0)) == len(x)
    assert not np.allclose(split.sample(x), split.sample(x))
    np.testing.assert_allclose(split.interpolate(x, 1 - 1e-9, draw=True, seed=3), draws, atol=1e-3)
    np.testing.assert_array_equal(split.sample(torch.tensor(x), seed=3), draws)
    np.testing.assert_array_equal(split.sample(pd.DataFrame(x, columns=["a", "b"]), seed=3), draws)
    with pytest.raises(SpecError, match="seed must be"):
        split.sample(x, seed=-1)


def test_apply_writes_each_row_once_for_each_draw(split, command):
    split.save("split.otmap")
    cells = pd.DataFrame({"id": ["007", "=x"], "a": 0.0, "b": 0.0, "draw": ["p", "q"]})
    cells.to_csv("cells.csv", index=False)
    np.save("cells.npy", np.zeros((2, 2)))
    for name in ("cells.csv", "cells.npy"):
        done = command("apply", "split.otmap", name, "-o", f"new-{name}", "--draws", "500")
        assert "Mapped 2 rows" in done.out
    new = pd.read_csv("new-cells.csv", dtype={"id": str})
    assert new.id.tolist() == ["007"] * 500 + ["=x"] * 500 and set(new.draw) == {"p", "q"}
    assert new.draw_.tolist() == [*range(1, 501)] * 2
    assert (new.a < 0).mean() == pytest.approx(0.3, abs=0.07)
    np.testing.assert_allclose(np.load("new-cells.npy"), new[["a", "b"]], atol=1e-5)
    assert command("apply", "split.otmap", "cells.csv", "-o", "one.csv", "--draws", "1").code == 0
    Path("commas.csv").write_text("a;b;dose\n0,001;0,002;1,5\n0,002;0,001;2,5\n")
    assert command("apply", "split.otmap", "commas.csv", "-o", "two.csv", "--draws", "2").code == 0
    assert pd.read_csv("two.csv").dose.tolist() == [1.5, 1.5, 2.5, 2.5]
    one = pd.read_csv("one.csv")
    assert one.shape == cells.shape and (one.a.abs() > 1).all()


def test_it_warns_of_columns_that_its_noise_would_swamp():
    x, y = np.random.default_rng(0).normal(size=(2, 100, 2)) * [1, 1e3]
    with pytest.warns(otmap.OtmapWarning, match="--scale standard"):
        otmap.fit(x, y, "bridge", steps=1, **QUICK)


def test_a_correction_refuses_it_since_its_means_would_shrink_a_batch():
    x = np.random.default_rng(0).normal(size=(800, 2))
    with pytest.raises(IncompatibleError, match="would shrink"):
        otmap.correct(x, np.arange(800) % 2, objective="bridge")


def test_a_plain_map_refuses_to_draw():
    x = np.random.default_rng(0).normal(size=(100, 2))
    with pytest.raises(IncompatibleError, match="nothing to draw"):
        otmap.fit(x, x, "gaussian", diagnose=False).sample(x)


@pytest.mark.parametrize("epsilon", ["1e-7", "none", "1e7"])
def test_degenerate_samples_and_extreme_epsilons_reach_the_target(epsilon):
    x, y = np.random.default_rng(0).normal(size=(2, 400, 4)) * [1, 1e-3, 0, 1]
    y[:, 2] = 5
    draws = otmap.fit(x, y, f"bridge[epsilon={epsilon}]", steps=20, **QUICK).sample(x, seed=0)
    np.testing.assert_allclose(draws.mean(0), y.mean(0), atol=0.3)
    np.testing.assert_allclose(draws.std(0), y.std(0), rtol=0.3, atol=1e-4)


def test_the_branching_problem_has_sinkhorns_plan():
    problem, rng = create("problem", "branching"), np.random.default_rng(0)
    x, y = problem.sample_source(2500, rng), problem.sample_target(2500, rng)
    means = problem.true_draws(x[:50].repeat(2000, 0), rng).reshape(50, -1, 2).mean(1)
    assert (
        np.square(means - sinkhorn_means(x, y, x[:50], 0.25)).sum(1).mean() < 0.01 * y.var(0).sum()
    )


def test_a_suite_ranks_by_the_error_of_the_draws():
    options = {"samples": 3000, "eval_points": 500, "steps": 200, "pictures": False}
    methods = ["gaussian", "bridge[components=16,epsilon=0.25]"]
    found = otmap.compare(objective=methods, problem="branching", **options)
    errors = found.frame.set_index("objective").draw_error
    assert errors[methods[1]] < 3 < 20 < errors["gaussian"]
