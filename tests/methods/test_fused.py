"""The compiled kernels against autograd."""

import pytest
import torch

from otmap import Batch, Learner, Pair, Task
from otmap.randomness import seeded
from otmap.registry import create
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
    loss, gradients = objective.gradients(learner, batch)
    fast = learner.map.potential_and_slope(batch.x, batch.condition)
    learner.map.fusable = False
    torch.testing.assert_close(
        fast, learner.map.potential_and_slope(batch.x, batch.condition), rtol=1e-4, atol=1e-4
    )
    expected = objective.loss(learner, batch)
    torch.testing.assert_close(loss, expected, rtol=1e-4, atol=1e-4)
    by_autograd = torch.autograd.grad(expected, list(learner.parameters()), materialize_grads=True)
    for own, other in zip(gradients, by_autograd, strict=True):
        assert own.shape == other.shape
        assert (own - other).norm() <= 1e-3 * other.norm() + 1e-6


def test_another_network_or_loss_goes_through_autograd():
    class Changed(SemiDual):
        def loss(self, learner, batch):
            return 2 * super().loss(learner, batch)

    for arch, objective in (("resnet[form=gradient]", SemiDual()), ("icnn", Changed())):
        assert objective.gradients(*prepared(arch, 2, 0, objective)) is None
