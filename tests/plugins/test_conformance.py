from pathlib import Path

import numpy as np
import pytest
import torch

import otmap
from otmap.registry import catalog
from otmap.testing import ConformanceError, check

BUILT_IN = next(plugin for plugin in catalog().plugins if plugin.name == "builtin").components


@pytest.mark.parametrize("component", BUILT_IN, ids=lambda c: f"{c.kind}-{c.name}")
@pytest.mark.slow
def test_every_built_in_conforms(component, request):
    if missing := component.missing():
        pytest.skip(missing)
    if component.name == "w2bench":
        request.getfixturevalue("data_folder")
    options = ""
    if component.name == "files":
        path = request.getfixturevalue("tmp_path") / "points.npy"
        np.save(path, request.getfixturevalue("clouds")[0])
        options = f"[source={path},target={path}]"
    check(component.kind, component.name + options)


def test_the_example_conforms(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "plugins" / "example")
    from otmap_example import otmap_components

    for component in otmap_components():
        check(component.kind, component.load() if component.kind == "map" else component.load()())


def test_arbcd_reaches_the_optimum_with_small_blocks(monkeypatch, rng):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "plugins" / "example")
    from otmap_example.arbcd import ARBCD

    x, y = rng.normal(size=(40, 2)), rng.normal(size=(33, 2))
    best = otmap.couple(x, y, solver="emd").cost
    assert ARBCD(block=20, steps=600)(x, y).cost == pytest.approx(best, rel=1e-3)


class Repels(otmap.Objective):
    def loss(self, learner, batch):
        return -(learner.map(batch.x, batch.condition).mean(0) - batch.y.mean(0)).norm()


class Centres(otmap.Map):
    def forward(self, x, condition=None):
        return x - x.mean(0)


class OnTheHost(otmap.Map):
    def forward(self, x, condition=None):
        return x + torch.ones(self.dim)


class Concave(otmap.Map):
    has_potential = convex = True

    def forward(self, x, condition=None):
        return -x

    def potential(self, x, condition=None):
        return -x.square().sum(1) / 2


class Boasts(otmap.CouplingSolver):
    def solve(self, x, y, a, b):
        return otmap.Coupling.from_dense(x, y, np.outer(a, b), gap=0)


class Rotates(otmap.Problem):
    dim = 2

    def sample_source(self, n, rng, condition=None):
        return rng.normal(size=(n, 2))

    sample_target = sample_source

    def true_map(self, x, condition=None):
        return x[:, ::-1] * [1, -1]


class Misses(Rotates):
    def true_map(self, x, condition=None):
        return x + 0.5


@pytest.mark.parametrize(
    ("kind", "component", "caught_by"),
    [
        ("objective", Repels(), "approaches_the_target"),
        ("map", Centres, "moves_each_point_alone"),
        ("map", OnTheHost, "follows_its_device"),
        ("map", Concave, "not convex"),
        ("solver", Boasts(), "claims a gap"),
        ("problem", Rotates(), "true_map_is_optimal"),
        ("problem", Misses(), "true_map_reaches_the_target"),
    ],
)
def test_wrong_components_are_caught(kind, component, caught_by):
    with pytest.raises(ConformanceError, match=caught_by):
        check(kind, component)
