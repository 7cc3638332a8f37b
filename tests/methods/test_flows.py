"""Flow matching, and what follows from a map that owns its inverse and its path."""

import numpy as np
import onnxruntime
import pytest
import torch
from scipy.integrate import solve_ivp

import otmap
from otmap.errors import IncompatibleError
from otmap.registry import create
from otmap.toolkit import energy_distance
from otmap.transport.export import export_onnx

QUICK = {"diagnose": False, "validate": False, "batch_size": 128}
SMALL = "flow[field=mlp[width=32,depth=2],ode_steps=2]"


@pytest.fixture(scope="module")
def skewed():
    x, z = np.random.default_rng(0).normal(size=(2, 3000, 2))
    return (
        x,
        5 * np.exp(z / 2) + 9,
        otmap.fit(x, 5 * np.exp(z / 2) + 9, "flow-matching", steps=200, **QUICK),
    )


def test_it_finds_the_optimal_map_and_comes_back_without_a_second_network(skewed):
    x, y, flow = skewed
    assert np.square(flow(x) - 5 * np.exp(x / 2) - 9).sum(1).mean() < 0.02 * y.var(0).sum()
    assert flow.has_inverse and flow.header()["inverse_network"] is None
    assert np.abs(flow.inverse(flow(x)) - x).mean() < 1e-3
    assert (
        np.abs(flow.transport(flow(x), inverse=True, t=0.3) - flow.interpolate(x, 0.7)).mean()
        < 0.01
    )


def test_the_flow_solves_its_equation():
    torch.manual_seed(0)
    flow = create("map", "flow[ode_steps=32]", 2, 0).double().requires_grad_(False)
    flow.field.head.weight.normal_(0, 0.3)
    x = torch.randn(1, 2, dtype=torch.float64)

    def velocity(t, z):
        return flow.velocity(torch.tensor(z)[None], x.new_tensor([[t]]), None)[0].numpy()

    truth = solve_ivp(velocity, (0, 1), x[0], t_eval=[0.4, 1], rtol=1e-9, atol=1e-9).y.T
    found = torch.cat([flow.path_point(x, x, x.new_tensor([[0.4]])), flow(x)])
    assert np.abs(truth[1] - x[0].numpy()).max() > 0.05
    np.testing.assert_allclose(found, truth, atol=1e-4)


def test_independent_pairs_give_the_curved_path_of_the_closed_form():
    x, y = np.random.default_rng(0).normal(size=(2, 4000, 1))
    flow = otmap.fit(x, 3 * y + 5, "flow-matching[pairs=independent]", steps=200, **QUICK)
    assert flow.info["solver"] is None
    for t in (0.25, 0.5, 1):
        assert flow.interpolate(x, t).std() == pytest.approx(np.hypot(1 - t, 3 * t), rel=0.1)


@pytest.mark.parametrize(
    ("solver", "size", "largest"),
    [("auction", "none", 2500), ("sinkhorn", "none", 1250), ("auction", 50, 44)],
)
def test_pairs_come_from_the_largest_plans_that_are_allowed(solver, size, largest, monkeypatch):
    kind, sizes = type(create("solver", solver)), []
    solve = kind.solve
    monkeypatch.setattr(kind, "solve", lambda own, x, *r: sizes.append(len(x)) or solve(own, x, *r))
    monkeypatch.setattr("otmap.training.trainer._WARM_UP_ROWS", 8)
    x, y = np.random.default_rng(0).normal(size=(2, 2500, 2))
    otmap.fit(x, y, f"flow-matching[plan_size={size}]", solver, SMALL, steps=2, **QUICK)
    assert max(sizes) == largest


def test_it_follows_conditions_and_weights():
    rng = np.random.default_rng(0)
    x, dose = rng.normal(size=(2000, 1)), rng.integers(2, size=2000)
    y = np.where(dose[:, None], rng.exponential(size=(2000, 1)), rng.uniform(-3, 3, (2000, 1)))
    given = {"source_condition": dose, "target_condition": dose, "target_weights": y[:, 0] > 0}
    flow = otmap.fit(x, y, "flow-matching", steps=150, **given, **QUICK)
    for level in (0, 1):
        assert energy_distance(flow(x, level), y[(dose == level) & (y[:, 0] > 0)]) < 0.01
    assert np.abs(flow.inverse(flow(x, dose), dose) - x).mean() < 0.01
    np.testing.assert_allclose(flow.interpolate(x, 1 - 1e-6, dose), flow(x, dose), atol=1e-3)


def test_its_path_keeps_within_the_bounds_of_both_samples():
    x, y = np.random.default_rng(0).normal(size=(2, 600, 2)).clip(min=0)
    flow = otmap.fit(x, 3 * y, "flow-matching[pairs=independent]", steps=40, bounds="auto", **QUICK)
    assert min(flow.interpolate(x, 0.5).min(), flow.inverse(3 * y).min()) == 0


def test_its_inverse_undoes_the_matching_of_ranks():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(500, 2)), rng.exponential(size=(500, 2))
    flow = otmap.fit(x, y, "flow-matching", arch=SMALL, steps=3, **QUICK)
    assert flow.model.finish.marginals is not None
    assert np.quantile(np.abs(flow.inverse(flow(x)) - x), 0.95) < 1e-3
    np.testing.assert_allclose(flow.transport(y, inverse=True, t=1e-6), y, atol=1e-3)


def test_a_network_instance_is_the_field_itself(skewed):
    field = create("map", "mlp[width=8]", 2, 1)
    flow = otmap.fit(*skewed[:2], "flow-matching[ode_steps=2]", arch=field, steps=0, **QUICK)
    assert torch.equal(flow.model.network.field.body[0].weight, field.body[0].weight)
    assert flow.header()["network"]["options"]["ode_steps"] == 2
    with pytest.raises(IncompatibleError, match="time as its last condition"):
        otmap.fit(*skewed[:2], "flow-matching", arch=create("map", "mlp", 2, 0))


def test_onnx_follows_the_flow(tmp_path):
    route = {"t": 0.4}
    x, y = np.random.default_rng(0).normal(size=(2, 300, 2)).astype("f4")
    arch = "flow[field=mlp[width=16,depth=1],ode_steps=1]"
    flow = otmap.fit(x, y**3, "flow-matching", arch=arch, bounds=None, steps=30, **QUICK)
    export_onnx(flow, tmp_path / "flow.onnx", **route)
    [found] = onnxruntime.InferenceSession(tmp_path / "flow.onnx").run(None, {"points": x})
    np.testing.assert_allclose(found, flow.transport(x, **route), atol=1e-4)


def test_its_file_holds_the_defaults_of_its_field(skewed, tmp_path):
    x, _, flow = skewed
    flow.save(tmp_path / "flow.otmap")
    loaded = otmap.load(tmp_path / "flow.otmap")
    assert "activation=gelu" in loaded.header()["network"]["options"]["field"]
    np.testing.assert_array_equal(loaded.interpolate(x), flow.interpolate(x))


def test_a_field_that_grows_fast_throws_no_point_to_infinity():
    flow, x = create("map", "flow[field=modified-mlp]", 2, 0), torch.randn(200, 2)
    flow.adapt(x)
    for weight in flow.parameters():
        torch.nn.init.normal_(weight)
    assert flow(100 * x).isfinite().all()


def test_a_field_must_be_trainable(skewed):
    with pytest.raises(IncompatibleError, match="cannot learn a velocity field"):
        otmap.fit(*skewed[:2], "flow-matching", arch="quantile")
