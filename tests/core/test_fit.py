import itertools
import os
import signal

import numpy as np
import pandas as pd
import pytest
import torch

import otmap
from otmap._runtime import workers
from otmap.errors import DataError, DeviceError, IncompatibleError, LimitError, TrainingError
from otmap.training import checkpoint
from otmap_plugins.objectives.dpot import DPOT
from otmap_plugins.objectives.semidual import SemiDual

QUICK = {"steps": 12, "diagnose": False, "validate": False}


def test_a_seed_repeats_on_any_number_of_threads(clouds, monkeypatch):
    monkeypatch.setattr(workers, "_WORTH_A_THREAD", 0.0)
    x, y = clouds
    state = torch.get_rng_state()
    first, again, other = (
        otmap.fit(x, y, "dpot[n_kappa=3]", seed=seed, threads=threads, **QUICK)(x)
        for seed, threads in ((1, 1), (1, 3), (2, 1))
    )
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)
    assert torch.equal(state, torch.get_rng_state())


class Noisy(otmap.Objective):
    def recipe(self, task):
        return otmap.Recipe(batches_per_step=4)

    def loss(self, learner, batch):
        return (learner.map(batch.x) - batch.y + torch.randn_like(batch.y)).square().mean()


def test_a_loss_that_draws_random_numbers_repeats_too(clouds, monkeypatch):
    monkeypatch.setattr(workers, "_WORTH_A_THREAD", 0.0)
    x, y = clouds
    one, four = (otmap.fit(x, y, Noisy(), threads=threads, **QUICK)(x) for threads in (1, 4))
    assert np.array_equal(one, four)


def test_the_history_follows_the_steps(clouds):
    history = otmap.fit(
        *clouds, "dpot", precondition=False, steps=60, diagnose=False, validate=False
    ).history
    assert history["step"].iloc[-1] == 60
    assert history["loss"].iloc[-1] < history["loss"].iloc[0]


def test_a_time_budget_replaces_the_recipes_steps(clouds):
    class Endless(Noisy):
        def recipe(self, task):
            return otmap.Recipe(steps=10**12)

    assert (
        otmap.fit(*clouds, Endless(), time=0.2, diagnose=False, validate=False).info["steps"] >= 1
    )


def test_a_non_finite_loss_stops_training(clouds):
    class Broken(Noisy):
        def loss(self, learner, batch):
            return super().loss(learner, batch) * (torch.nan if learner.progress > 0.5 else 1)

    with pytest.raises(TrainingError, match="not finite"):
        otmap.fit(*clouds, Broken(), **QUICK)


def test_a_gradient_step_makes_no_square_tensor(rng):
    shapes = []

    class Watched(DPOT):
        def loss(self, learner, batch):
            def record(tensor):
                shapes.append(tuple(tensor.shape))
                return tensor

            with torch.autograd.graph.saved_tensors_hooks(record, lambda tensor: tensor):
                return super().loss(learner, batch)

    otmap.fit(
        *rng.normal(size=(2, 700, 2)),
        Watched(batch_size=333),
        steps=1,
        diagnose=False,
        validate=False,
    )
    assert (333, 2) in shapes
    assert (333, 333) not in shapes


@pytest.mark.parametrize(
    "objective", ["gaussian", "dpot", "semidual", "enot", "entropic", "monge-gap"]
)
def test_weights_change_the_target(objective, rng):
    x, y = rng.normal(size=(2, 1500, 1))
    # Tilting a standard normal by exp(y) moves its mean to 1.
    transport = otmap.fit(
        x, y, objective, target_weights=np.exp(y[:, 0]), steps=30, diagnose=False, validate=False
    )
    assert transport(x).mean() == pytest.approx(1, abs=0.2)


def test_samplers_stand_in_for_samples():
    def source(n):
        return torch.randn(n, 2)

    first, second = (
        otmap.fit(source, lambda n: source(n) * 3, "gaussian", diagnose=False, validate=False)
        for _ in "12"
    )
    np.testing.assert_allclose(first([[1.0, 1.0]]), 3, atol=0.05)
    assert np.array_equal(first([[1.0, 1.0]]), second([[1.0, 1.0]]))


def test_transform_and_scale_are_undone_on_output(rng):
    logs = rng.normal(3, 0.5, (2, 5000, 2))
    x, y = np.expm1(logs[0]), np.expm1(logs[1] + [1, 0])
    transport = otmap.fit(x, y, "gaussian", transform="log1p", scale="standard", inverse=True)
    np.testing.assert_allclose(transport([[19.0, 19.0]]), [[20 * np.e - 1, 19]], rtol=0.05)
    np.testing.assert_allclose(transport.inverse(transport(x)), x)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"y": np.zeros((9, 3))}, DataError, "2 dimensions and the target has 3"),
        ({"x": np.array([[0, 1], [np.nan, 2]])}, DataError, "NaN in row 2, column 1"),
        ({"x": np.ones((1, 2))}, DataError, "1 usable row"),
        ({"x": np.ones((0, 2))}, DataError, "shape"),
        ({"x": [["a", "b"]] * 3}, DataError, "real numbers"),
        ({"x": pd.DataFrame({"a": [1.5, "2,5", 3.5], "b": 1.0})}, DataError, "'2,5' in row 2"),
        ({"source_weights": -np.ones(600)}, DataError, "not negative"),
        ({"transform": "log1p"}, DataError, "arcsinh"),
        ({"x": np.zeros((2, 70_000))}, LimitError, "70,000"),
        ({"arch": "mlp[width=8192,depth=60]"}, LimitError, "Weights"),
        ({"device": "cuda:99"}, DeviceError, "--device cpu"),
        ({"objective": "w2l", "arch": "mlp"}, IncompatibleError, "convex"),
        (
            {"objective": "semidual", "arch": "mlp[form=displacement]"},
            IncompatibleError,
            "gradient",
        ),
        ({"seed": -1}, otmap.SpecError, "seed"),
    ],
)
def test_bad_input_names_its_cause(clouds, change, error, message):
    with pytest.raises(error, match=message):
        otmap.fit(**({"x": clouds[0], "y": clouds[1], "objective": "dpot"} | change))


class Stopped(Exception):
    pass


def stopping(objective, after, stop, monkeypatch):
    """Make `objective` call `stop` at its loss number `after`. Returns the running count."""
    calls, loss = itertools.count(), objective.loss

    def counted(self, learner, batch):
        if next(calls) == after:
            stop()
        return loss(self, learner, batch)

    monkeypatch.setattr(objective, "loss", counted)
    return calls


def kill():
    raise Stopped


@pytest.mark.parametrize(("name", "objective"), [("dpot", DPOT), ("auto", SemiDual)])
def test_a_resumed_fit_equals_an_unbroken_one(name, objective, rng, tmp_path, monkeypatch):
    x, y = rng.normal(size=(2600, 4)), rng.normal(size=(2600, 4))
    y /= np.linalg.norm(y, axis=1, keepdims=True)  # a sphere, which only a network can reach
    options = {"steps": 18, "batch_size": 128, "checkpoint": tmp_path / "checkpoint"}
    calls = stopping(objective, -1, kill, monkeypatch)
    unbroken = otmap.fit(x, y, name, **options)
    whole = next(calls)
    monkeypatch.setattr(checkpoint, "INTERVAL", 0.0)
    stopping(objective, whole * 7 // 8, kill, monkeypatch)
    with pytest.raises(Stopped):
        otmap.fit(x, y, name, **options)
    with pytest.raises(otmap.OtmapError, match="other data or settings"):
        otmap.fit(x, y + 1, name, resume=True, **options)
    stopping(objective, whole // 2, kill, monkeypatch)  # a fit from scratch would get this far
    resumed = otmap.fit(x, y, name, resume=True, **options)
    assert unbroken.info["steps"] > 0
    assert np.array_equal(resumed(x), unbroken(x))
    assert not options["checkpoint"].exists()


def test_a_checkpoint_outlives_a_change_of_recipe(clouds, tmp_path, monkeypatch):
    x, y = clouds[0], clouds[1] ** 3
    options = {"steps": 60, "checkpoint": tmp_path / "checkpoint", "resume": True}
    monkeypatch.setattr(checkpoint, "INTERVAL", 0.0)
    stopping(DPOT, 100, kill, monkeypatch)
    with pytest.raises(Stopped):
        otmap.fit(x, y, "dpot", **options)
    monkeypatch.setattr(DPOT, "recipe", lambda self, task: otmap.Recipe(arch="resnet"))
    with pytest.raises(otmap.OtmapError, match="other data or settings"):
        otmap.fit(x, y, "dpot", seed=1, **options)
    with pytest.warns(otmap.OtmapWarning, match="best map that it holds"):
        best = otmap.fit(x, y, "dpot", **options)
    assert best.info["arch"].startswith("mlp")
    assert best.diagnosis.energy_distance < best.diagnosis.gaussian


def test_ctrl_c_keeps_the_map_so_far(clouds, tmp_path, monkeypatch):
    stopping(DPOT, 20, lambda: os.kill(os.getpid(), signal.SIGINT), monkeypatch)
    with pytest.warns(otmap.OtmapWarning, match="Interrupted"):
        transport = otmap.fit(*clouds, "dpot", steps=1000, checkpoint=tmp_path / "checkpoint")
    assert 0 < transport.info["steps"] < 100
    assert transport(clouds[0]).mean(0) == pytest.approx([1, 0], abs=0.3)
    assert (tmp_path / "checkpoint").exists()
