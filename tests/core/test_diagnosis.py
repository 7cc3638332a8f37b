import numpy as np
import ot
import pytest
from scipy.spatial.distance import cdist, pdist

import otmap
from otmap.evaluation.distances import energy_distance, sliced_w2
from otmap.evaluation.optimality import GapMeter
from otmap.registry import create


def test_the_energy_distance_is_the_unbiased_one(rng):
    x, y = rng.normal(size=(1100, 3)) + 1e6, rng.normal(size=(70, 3)) * 2 + 1e6
    expected = 2 * cdist(x, y).mean() - pdist(x).mean() - pdist(y).mean()
    assert energy_distance(x, y) == pytest.approx(expected, rel=1e-6)


def test_sliced_w2_of_a_shift_is_its_closed_form(rng):
    x = rng.normal(size=(200, 4))
    assert sliced_w2(x, x + 1, directions=4000) == pytest.approx(1, rel=0.03)


def test_the_gap_is_the_loss_less_its_least_value(rng):
    x, y, again = rng.normal(size=(3, 200, 2))
    mapped = x[:, ::-1] * 1.5

    def w2(first, second):
        return np.sqrt(ot.emd2([], [], ot.dist(first, second)) / 2)

    meter = GapMeter(x, y + 1, again + 1, lam=0.3)
    loss = 0.3 * np.sqrt(np.square(mapped - x).sum(1).mean() / 2) + w2(mapped, y + 1)
    assert meter(mapped).total == pytest.approx(loss - 0.3 * w2(x, y + 1), rel=1e-4)
    assert meter(mapped).epsilon2 > 0.1
    assert meter(x + 1).epsilon2 == pytest.approx(0, abs=1e-5)
    assert meter(x + 1).total == pytest.approx(meter(x + 1).floor, rel=0.3)


def draw(spec, rng, n=1500):
    problem = create("problem", spec)
    return problem, problem.sample_source(n, rng), problem.sample_target(n, rng)


@pytest.mark.parametrize("spec", ["half-discs", "ellipse", "ridges[dim=2]", "ridges[dim=32]"])
def test_the_true_map_passes_and_a_shrunken_one_does_not(spec, rng):
    problem, x, y = draw(spec, rng)
    assert otmap.evaluate(problem.true_map, x, y).passed
    shrunk = otmap.evaluate(lambda p: y.mean(0) + 0.8 * (problem.true_map(p) - y.mean(0)), x, y)
    assert "spread" in shrunk.flags
    assert "narrow" in shrunk.verdict


@pytest.mark.parametrize("precondition", [True, False])
def test_an_untrained_map_is_flagged(precondition, rng):
    _, x, y = draw("ridges[dim=2]", rng, 5000)
    options = {
        "steps": 1,
        "learning_rate": 1e-12,
        "precondition": precondition,
        "diagnose": False,
        "validate": False,
    }
    untrained = otmap.fit(x[:2500], y[:2500], "dpot", **options)
    assert "mismatch" in otmap.evaluate(untrained, x[2500:], y[2500:]).flags


@pytest.mark.parametrize(("dim", "degrees"), [(2, 20), (2, 180), (32, 90), (32, 180)])
def test_a_rotation_that_matches_the_target_is_flagged(dim, degrees, rng):
    angle, rotation = np.radians(degrees), np.eye(dim)
    rotation[:2, :2] = [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
    x, y = rng.normal(size=(2, 1000, dim))
    assert otmap.evaluate(lambda points: points @ rotation + 5, x, y + 5).flags == ["not-optimal"]


def test_the_gap_is_tracked_on_request(rng):
    _, x, y = draw("ellipse", rng, 600)
    history = otmap.fit(x, y, "dpot", precondition=False, steps=30, track_gap=True).history
    assert history["epsilon"].iloc[0] > history["epsilon"].iloc[-1]
    assert (history["epsilon_floor"] > 0).all()


def test_a_wrong_shape_beside_a_spike_is_flagged(rng):
    x, y = (rng.exponential(size=(2, 4000, 4)) * (rng.random((2, 4000, 4)) < 0.5)).round(9)
    assert otmap.evaluate(lambda points: points, x, y).passed
    found = otmap.evaluate(lambda points: points * [1.75, 1, 1, 1], x, y)
    assert found.ks_distance == pytest.approx(0.1, abs=0.03) and "marginal" in found.flags


@pytest.mark.parametrize("dim", [2, 8])
def test_the_benchmarks_true_maps_are_not_said_to_mix(dim, data_folder, rng):
    problem = otmap.registry.create("problem", f"w2bench[dim={dim}]")
    x, y = problem.sample_source(3000, rng), problem.sample_target(3000, rng)
    assert "mixing" not in otmap.evaluate(problem.true_map, x, y).flags


def test_a_distance_above_the_noise_floor_is_never_said_to_be_unseen(rng):
    x, y, new, goal = rng.normal(size=(4, 400, 2))
    transport, ratios = otmap.fit(x, y, "gaussian", diagnose=False), []
    for shift in np.arange(0, 0.4, 0.02):
        found = otmap.evaluate(transport, new, goal + shift)
        ratios.append(found.energy_distance / found.noise_floor)
        assert ratios[-1] <= 1 or "cannot be told" not in found.verdict
    assert any(1 < ratio < 2 for ratio in ratios)
