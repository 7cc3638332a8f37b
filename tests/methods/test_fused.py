"""The compiled kernels against autograd."""

import copy

import pytest
import torch

from otmap import Batch, Learner, Pair, Task
from otmap._runtime.randomness import seeded
from otmap.evaluation.conjugate import conjugate_value
from otmap.registry import create
from otmap.training.soap import Soap
from otmap_plugins.objectives.semidual import SemiDual


def prepared(arch, dim, conditions, objective):
    learner = Learner(
        create("map", arch, dim, conditions), Task(dim, 5000, condition_dim=conditions)
    )
    objective.build(learner)
    x, y = torch.randn(2, 50, dim) * torch.linspace(1, 0.05, dim)
    for network in (learner.map, learner.inverse):
        network.adapt(x)
    with torch.no_grad():
        for weight in learner.parameters():
            weight += 0.05 * torch.randn(weight.shape)
    objective.initialize(learner, [Pair(x, y, x[:, 0], x[:, 0])])
    return learner, Batch(x, y, torch.randn(50, conditions) if conditions else None)


@pytest.mark.parametrize(
    ("arch", "dim", "conditions"),
    [
        ("mlp[form=gradient]", 5, 0),
        ("mlp[form=gradient,fourier=5,fourier_scale=1,depth=2]", 2, 1),
        ("mlp[form=gradient,depth=1,width=7]", 1, 0),
        ("mlp[form=gradient]", 40, 2),
        ("icnn", 6, 0),
        ("icnn[depth=1]", 3, 2),
    ],
)
def test_the_written_out_gradients_are_autograds(arch, dim, conditions, monkeypatch):
    with seeded(0):
        learner, batch = prepared(arch, dim, conditions, objective := SemiDual(refine=2))
    loss, gradient = objective.gradients(learner, batch)
    search = learner.map, batch.y.repeat(3, 1), batch.x.repeat(3, 1)
    search += (batch.condition.repeat(3, 1) if conditions else None, 6)
    quick = conjugate_value(*search)
    at_start = conjugate_value(*search[:-1], 1)  # the potential and its slope, before any step
    learner.map.fusable = False
    torch.testing.assert_close(at_start, conjugate_value(*search[:-1], 1), rtol=1e-4, atol=1e-4)
    torch.testing.assert_close(quick, conjugate_value(*search), rtol=1e-3, atol=1e-3)
    expected = objective.loss(learner, batch)
    torch.testing.assert_close(loss, expected, rtol=1e-4, atol=1e-4)
    by_autograd = torch.autograd.grad(expected, list(learner.parameters()), materialize_grads=True)
    parts = gradient.split([each.numel() for each in by_autograd])
    for own, other in zip(parts, by_autograd, strict=True):
        assert (own - other.flatten()).norm() <= 1e-3 * other.norm() + 1e-6


def test_another_network_or_loss_goes_through_autograd():
    class Changed(SemiDual):
        def loss(self, learner, batch):
            return 2 * super().loss(learner, batch)

    for arch, objective in (("resnet[form=gradient]", SemiDual()), ("icnn", Changed())):
        assert objective.gradients(*prepared(arch, 2, 0, objective)) is None


def test_the_compiled_optimiser_steps_as_the_plain_one_does():
    def trained(kind):
        generator = torch.Generator().manual_seed(0)
        weights = [torch.ones(shape, dtype=kind) for shape in ((5, 3), (4,), (600, 2), (), (1, 6))]
        optimizer = Soap(weights, 0.01, (0.7, 0.99), 0.1)
        for _ in range(3):  # until the first change of basis, whose signs are arbitrary
            for weight in weights:
                weight.grad = torch.randn(weight.shape, generator=generator).to(kind)
            optimizer.step()
            optimizer.load_state_dict(copy.deepcopy(optimizer.state_dict()))
        return [weight.double() for weight in weights]

    torch.testing.assert_close(trained(torch.float32), trained(torch.float64), rtol=1e-5, atol=0)
