import numpy as np
import ot
import pytest
import torch

import otmap
from otmap.evaluation.conjugate import conjugate_point, conjugate_value
from otmap.interfaces.batch import Plan
from otmap.interfaces.objective import Candidate, Estimator
from otmap.registry import create
from otmap.training.soap import Soap
from otmap_plugins.objectives.semidual import SemiDual


@pytest.mark.parametrize(
    ("objective", "arch"),
    [
        ("dpot", None),
        ("dpot", "resnet"),
        ("dpot[debias=true]", "icnn"),
        ("deepparticle", None),
        ("monge-gap", None),
        ("semidual", None),
        ("enot", None),
        ("maximin", None),
        ("w2l", None),
        ("entropic[points=1500]", None),
    ],
)
def test_each_objective_beats_the_gaussian_map_on_a_curved_problem(objective, arch):
    options = {"samples": 10_000, "steps": 200, "batch_size": 256}
    metrics = otmap.run(objective, "ridges[dim=2]", arch=arch, **options).metrics
    assert metrics["l2_uvp"] < metrics["baselines"]["gaussian"]["l2_uvp"] / 2


@pytest.mark.parametrize("objective", ["semidual", "enot"])
@pytest.mark.slow
def test_dual_methods_stay_accurate_beyond_the_plane(objective):
    metrics = otmap.run(objective, "ridges[dim=12]", samples=10_000, steps=300).metrics
    assert metrics["l2_uvp"] < metrics["baselines"]["gaussian"]["l2_uvp"] / 2


def test_dpots_loss_is_the_papers(rng):
    x, y = torch.tensor(rng.normal(size=(2, 60, 2)), dtype=torch.float32)
    network = create("map", "mlp[start=glorot]", 2, 0)
    mapped = network(x).detach()
    plan = Plan(mapped, *otmap.couple(mapped, y).moments(y))
    learner = otmap.Learner(network, otmap.Task(2, 60, preset="paper"))
    loss = create("objective", "dpot").loss(learner, otmap.Batch(x, y, plans=(plan,)))
    moving = (mapped - x).square().sum(1).mean().item() / 2
    remaining = ot.emd2([], [], ot.dist(mapped.double().numpy(), y.double().numpy())) / 2
    assert loss.item() == pytest.approx(0.3 * moving**0.5 + remaining**0.5, rel=1e-4)


def test_debiasing_removes_dpots_shrinkage(rng):
    x, y = rng.normal(size=(2, 4000, 16))
    plain, debiased = (
        otmap.fit(
            x, y, f"dpot[debias={debias}]", steps=60, batch_size=256, diagnose=False, validate=False
        )(x).std()
        for debias in ("false", "true")
    )
    assert plain < 0.85
    assert debiased == pytest.approx(1, abs=0.05)


def test_the_entropic_map_is_pots_barycentric_projection(rng):
    x, y = rng.normal(size=(2, 300, 2))
    transport = otmap.fit(x, y**3, "entropic[epsilon=0.1]", diagnose=False, validate=False)
    # Preconditioning divides x.y by this gain.
    epsilon = 0.1 * float(transport.model.preconditioner.gain)
    plan = ot.sinkhorn([], [], ot.dist(x, y**3) / 2, epsilon, "sinkhorn_log", stopThr=1e-5)
    assert np.abs(transport(x) - 300 * plan @ y**3).mean() < 0.01


class Quadratic:
    def __init__(self, curvature):
        self.curvature = curvature

    def potential(self, x, condition):
        return (x * x) @ self.curvature / 2


def test_the_conjugate_of_a_quadratic_is_its_closed_form(rng):
    curvature, y = torch.tensor([0.3, 1.0, 4.0]), torch.tensor(rng.normal(size=(50, 3))).float()
    torch.testing.assert_close(
        conjugate_point(Quadratic(curvature), y, y, None, 40), y / curvature, atol=1e-3, rtol=0
    )
    torch.testing.assert_close(
        conjugate_value(Quadratic(curvature), y, y, None, 40),
        (y * y) @ (0.5 / curvature),
        atol=1e-4,
        rtol=0,
    )


def test_soap_solves_an_ill_conditioned_regression_that_adam_has_not(rng):
    rotation = np.linalg.qr(rng.normal(size=(8, 8)))[0]
    x = torch.tensor(rng.normal(size=(200, 8)) * np.geomspace(1, 0.01, 8) @ rotation)
    truth = torch.tensor(rng.normal(size=(8, 4)))

    def error(kind):
        weight = torch.zeros_like(truth, requires_grad=True)
        # A short memory, so that both forget the large first gradients within these steps.
        optimizer = kind([weight], lr=0.05, betas=(0.9, 0.9), weight_decay=0)
        for _ in range(300):
            optimizer.zero_grad()
            (x @ (weight - truth)).square().mean().backward()
            optimizer.step()
        return (weight - truth).norm()

    assert error(Soap) < error(torch.optim.AdamW) / 5


def test_an_inverse_undoes_the_map():
    metrics = otmap.run(
        "dpot", "four-corners", inverse=True, samples=10_000, steps=100, batch_size=256
    ).metrics
    assert max(metrics["cycle_source"], metrics["cycle_target"]) < 6.6e-3
    for name in ("energy_distance", "inverse_energy_distance"):
        assert metrics[name] < metrics["baselines"]["identity"]["energy_distance"] / 10


def test_auto_keeps_the_gaussian_map_only_when_it_is_right():
    def chosen(problem):
        return otmap.run("auto", problem, samples=10_000, steps=150).metrics

    assert chosen("gaussian[dim=4]")["objective"] == "gaussian"
    curved = chosen("ridges[dim=4]")
    assert curved["l2_uvp"] < curved["baselines"]["gaussian"]["l2_uvp"] / 2
    assert "standard errors ahead of gaussian" in curved["selection"]["reason"]


def test_a_candidate_that_diverges_late_keeps_its_best_weights():
    class Brittle(SemiDual):
        def loss(self, learner, batch):
            return super().loss(learner, batch) * (torch.nan if learner.progress > 0.7 else 1)

    class Choosing(Estimator):
        def candidates(self, task):
            return [Candidate("gaussian"), Candidate(Brittle())]

    metrics = otmap.run(Choosing(), "ridges[dim=2]", samples=10_000, steps=80).metrics
    assert metrics["l2_uvp"] < metrics["baselines"]["gaussian"]["l2_uvp"] / 2


def test_checks_do_not_crowd_out_a_short_run(rng):
    x, y = rng.normal(size=(2, 10_000, 2))
    history = otmap.fit(x, y, "semidual", steps=20, diagnose=False, validate=False).history
    assert list(history.dropna().step) == [9, 17, 20]


@pytest.mark.parametrize("steps", [1, 3, 20])
def test_a_search_that_stalls_does_not_understate_the_conjugate(rng, steps):
    curvature, y = torch.logspace(0, 4, 32), torch.tensor(rng.normal(size=(50, 32))).float()
    truth = (y * y) @ (0.5 / curvature)
    assert (conjugate_value(Quadratic(curvature), y, y, None, steps) > truth - 1e-3).all()


def test_a_lost_search_does_not_wreck_the_potential():
    rash = {"steps": 150, "batch_size": 64, "learning_rate": 0.1}
    objective = SemiDual(refine=2, smoothing=0)
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(2, 20_000, 32))
    transport = otmap.fit(x, y, objective, diagnose=False, validate=False, **rash)
    # Early stopping would hide a wreck, so look at the last weights.
    assert transport.history.held_out.iloc[-1] == pytest.approx(0, abs=0.005)


def test_in_many_dimensions_some_searches_leave_a_false_peak(rng):
    class TwoPeaks(torch.nn.Module):
        convex = False

        def potential(self, x, condition):
            return (x * x).sum(1) / 2 - 3 * x[:, 0].abs() - condition[:, 0] * x[:, 0]

    learner = otmap.Learner(TwoPeaks(), otmap.Task(64, 1000, condition_dim=1))
    learner.register_buffer("box", torch.tensor([[-9.0], [9.0]]))
    y = torch.tensor(rng.uniform(-0.5, 0.5, size=(8, 64))).float()
    condition = torch.ones(8, 1)
    # The first coordinate peaks at y - 2 and, higher, at y + 4.
    for start, expected in ((-1.0, [4] * 2 + [-2] * 6), (1.0, [4] * 8)):
        guess = torch.full_like(y, start)
        peaks = SemiDual()._peak(learner, y, guess, -guess, condition)
        assert (peaks - y)[:, 0].tolist() == pytest.approx(expected, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("choice", [["semidual[convex=true]", None], ["semidual", "icnn"]])
def test_a_convex_potential_trains_steadily_however_it_is_chosen(choice):
    run = otmap.run(choice[0], "ridges[dim=8]", arch=choice[1], samples=20_000, seed=6)
    assert run.metrics["l2_uvp"] < 0.4
