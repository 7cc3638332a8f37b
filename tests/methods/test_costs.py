"""Maps under other costs than the default, against closed forms and exact plans."""

import numpy as np
import pandas as pd
import pytest
import torch

import otmap
from otmap.errors import IncompatibleError
from otmap.registry import create
from otmap.testing import ConformanceError, check

BRIEF = {"steps": 60, "validate": False}
#: One training, where `auto` would cross-validate.
ONCE = {"objective": "dpot", "diagnose": False, **BRIEF}


def turn(angles):
    return (angles + 180) % 360 - 180


@pytest.fixture(scope="module")
def compass():
    """Bearings about 340 degrees, and the same turned by 50, across north."""
    x, z = np.random.default_rng(0).normal(340, 15, (2, 1500, 2))
    return x % 360, otmap.fit(
        x % 360, (z + 50) % 360, cost="periodic[period=360]", inverse=True, steps=60
    )


def test_angles_go_the_short_way_and_wrap(compass):
    x, transport = compass
    moved, half = transport(x), transport.interpolate(x, 0.5)
    assert 0 <= min(moved.min(), half.min()) <= max(moved.max(), half.max()) < 360
    assert np.abs(turn(moved - x) - 50).mean() < 3 and transport.diagnosis.passed
    np.testing.assert_allclose(turn(half - x), turn(moved - x) / 2, atol=1e-9)
    np.testing.assert_allclose(turn(transport(x - 720) - moved), 0, atol=1e-3)
    assert np.abs(turn(transport.inverse(moved) - x)).mean() < 3


def test_the_map_file_keeps_the_cost(compass, tmp_path):
    x, transport = compass
    transport.save(tmp_path / "m")
    loaded = otmap.load(tmp_path / "m")
    assert loaded.cost.period == 360 and np.array_equal(loaded(x), transport(x))
    assert np.array_equal(loaded.inverse(x), transport.inverse(x))
    with pytest.raises(IncompatibleError, match="periodic"):
        loaded.potential(x)


@pytest.mark.slow
def test_longitudes_stay_in_their_own_range(rng):
    x, y = turn(rng.normal(170, 10, (300, 1))), turn(rng.normal(-170, 10, (300, 1)))
    moved = otmap.fit(x, y, cost="periodic[period=360]", **BRIEF)(x)
    assert moved.min() >= -180 and moved.max() < 180 and abs(turn(moved - x).mean() - 20) < 4


@pytest.mark.slow
def test_directions_stay_on_the_sphere_whatever_their_length(rng):
    x, y = rng.normal(size=(2, 600, 3)) + np.array([[[3, 0, 0]], [[0, 3, 0]]])
    transport = otmap.fit(x, y, cost="sphere", **BRIEF)
    for t in (0.3, 1):
        np.testing.assert_allclose(np.linalg.norm(transport.interpolate(x, t), axis=1), 1)
    np.testing.assert_allclose(transport(5 * x), transport(x), atol=1e-5)
    assert transport(x).mean(0)[1] > 0.8
    with pytest.raises(otmap.DataError, match="Row 2 of the input is all zero"):
        transport([[1, 0, 0], [0, 0, 0]])


@pytest.mark.parametrize("scale", [None, "standard"])
def test_elastic_leaves_the_other_columns_exactly_as_they_were(scale, rng):
    x, y = (pd.DataFrame(rng.normal(size=(2000, 5)) + 7, columns=list("abcde")) for _ in range(2))
    transport = otmap.fit(x, y.assign(b=y.b + 2), cost="elastic[l1=1]", scale=scale, **BRIEF)
    moves = transport(x) - x
    assert abs(moves.b.mean() - 2) < 0.2 and (moves.drop(columns="b") == 0).mean().min() > 0.9


@pytest.mark.parametrize("objective", ["dpot", "semidual"])
@pytest.mark.parametrize("problem", ["pnorm[p=3]", "periodic"])
@pytest.mark.slow
def test_objectives_come_near_the_true_map(objective, problem):
    found = otmap.run(objective, problem, samples=2000, steps=150, eval_points=2000).metrics
    assert found["l2_uvp"] < found["baselines"]["gaussian"]["l2_uvp"] / 3


def test_the_diagnosis_knows_which_cost_a_map_is_optimal_for(rng):
    problem = create("problem", "periodic")
    x, y = problem.sample_source(1500, rng), problem.sample_target(1500, rng)
    assert otmap.evaluate(problem.true_map, x, y, cost="periodic").passed
    assert "not-optimal" in otmap.evaluate(problem.true_map, x, y).flags
    mirror = otmap.evaluate(
        lambda points: -points, x, -problem.sample_source(1500, rng), cost="periodic"
    )
    assert mirror.flags == ["not-optimal"]


@pytest.mark.parametrize("cost", ["pnorm[p=1.5]", "elastic", "periodic[period=7]", "sphere"])
def test_onnx_gives_the_same_moves(cost, rng, tmp_path):
    runtime = pytest.importorskip("onnxruntime")
    from otmap.transport.export import export_onnx

    x, y = rng.normal(size=(2, 200, 3)) + np.array([[[3, 3, 3]], [[4, 3, 2]]])
    transport = otmap.fit(
        x,
        y,
        "dpot",
        arch="mlp[depth=1,form=gradient]",
        cost=cost,
        steps=10,
        validate=False,
        diagnose=False,
    )
    export_onnx(transport, tmp_path / "m.onnx", t=0.7)
    found = runtime.InferenceSession(tmp_path / "m.onnx").run(None, {"points": x.astype("f4")})[0]
    np.testing.assert_allclose(found, transport.interpolate(x, 0.7), atol=1e-3)


def test_a_tensor_gets_the_maps_true_derivative(rng):
    x, y = rng.normal(size=(2, 200, 2)) + np.array([[[0, 0]], [[2, 0]]])
    transport = otmap.fit(x, y * [2, 1], cost="pnorm[p=1.5]", **ONCE)
    point, step = torch.tensor([[0.3, 0.1]], dtype=torch.float64), torch.tensor([[0.01, 0]])
    slope = torch.autograd.functional.jacobian(transport, point)[0, :, 0, 0]
    change = (transport(point + step) - transport(point - step))[0] / 0.02
    np.testing.assert_allclose(slope, change, atol=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"objective": "gaussian", "cost": "elastic"}, "'gaussian' cannot take the cost 'elastic'"),
        ({"cost": "pnorm[p=1]"}, "many maps are optimal"),
        ({"cost": "sphere", "scale": "standard"}, "needs the values as they are"),
        ({"cost": "periodic", "unbalanced": True}, "cannot be balanced"),
        ({"cost": "periodic", "bounds": {0: (0, 1)}}, "no bounds"),
        ({"cost": "spere"}, "sphere"),
    ],
)
def test_what_cannot_work_is_refused_with_its_cause(options, message, clouds):
    with pytest.raises(otmap.OtmapError, match=message):
        otmap.fit(*clouds, **options)


def test_a_subclass_must_claim_the_costs_again(clouds):
    class Mine(type(create("objective", "dpot"))):
        pass

    with pytest.raises(IncompatibleError, match="cannot take the cost"):
        otmap.fit(*clouds, Mine(), cost="elastic")


def test_suites_skip_with_the_reason_and_know_no_true_map_under_another_cost():
    grid = {"objective": ["gaussian", "dpot"], "cost": ["sqeuclidean", "pnorm[p=3]"]}
    frame = otmap.compare(**grid, dry_run=True).frame
    assert list(frame.status == "skipped") == [False, False, True, False]
    assert "cannot take the cost 'pnorm'" in frame.reason[2]
    small = {"samples": 200, "steps": 2, "eval_points": 64}
    assert otmap.run("dpot", "square", cost="pnorm[p=3]", **small).metrics["l2_uvp"] is None


def test_the_commands_take_a_cost(command, rng):
    for name, centre in (("x", 350), ("y", 20)):
        pd.DataFrame({"wind": rng.normal(centre, 10, 300) % 360}).to_csv(f"{name}.csv", index=False)
    cost = "--cost", "periodic[period=360]"
    assert command("fit", "x.csv", "y.csv", "-o", "m.otmap", "--steps", 20, *cost).code == 0
    assert command("apply", "m.otmap", "x.csv", "-o", "z.csv").code == 0
    assert abs(turn(pd.read_csv("z.csv").wind - pd.read_csv("x.csv").wind).mean() - 30) < 4
    assert "periodic[period=360" in command("info", "m.otmap").out
    assert "Good" in command("evaluate", "m.otmap", "x.csv", "y.csv").out
    planned = command("compare", "--objective", "enot", *cost, "--dry-run")
    assert "cannot take the cost" in " ".join(planned.out.split())


def test_a_cost_whose_move_is_wrong_is_caught():
    class Wrong(otmap.Cost):
        def between(self, x, y):
            return (x - y).pow(4).sum(-1)

        def move(self, x, slope):
            return x + slope

    with pytest.raises(ConformanceError, match="move_undoes_the_slope"):
        check("cost", Wrong())
