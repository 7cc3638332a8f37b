"""Wide data, fresh samples and many cores."""

import warnings

import numpy as np
import pytest
import torch
from scipy import linalg

import otmap
from otmap.interfaces.batch import Pair
from otmap.samples.gaussian import fit_gaussian
from otmap.transport.support import Support


def pair(x, y):
    return Pair(
        *map(torch.tensor, (x, y, np.full(len(x), 1 / len(x)), np.full(len(y), 1 / len(y))))
    )


def test_in_the_span_the_scale_is_that_of_the_whole_covariances(rng):
    x, y = rng.normal(size=(20, 90)), 3 * rng.normal(size=(30, 90))
    covariances = [np.cov(side.T, bias=True) for side in (x, y)]
    own, other = (0.1 * c + 0.9 * np.diag(np.diag(c)) for c in covariances)
    scale = np.exp(np.log(linalg.eigvalsh(other, own)).mean() / 2)
    np.testing.assert_allclose(fit_gaussian(pair(x, y)).root ** 2, scale * np.eye(90))


def test_the_support_in_the_span_measures_as_the_whole_matrix_would(rng):
    x, new = rng.normal(size=(2, 20, 50))
    (support := Support(50)).fit(torch.tensor(x))
    standard, others = ((side - x.mean(0)) / x.std(0, ddof=1) for side in (x, new))
    precision = np.linalg.inv(standard.T @ standard / 20 + 2.51 * np.eye(50))
    ratios = np.linalg.norm((new - x.mean(0)) @ support.whitening.numpy(), axis=1) ** 2
    ratios /= np.einsum("ij,jk,ik->i", others, precision, others)
    np.testing.assert_allclose(ratios, ratios[0])


def test_a_budget_that_cannot_hold_is_told_at_the_start(rng):
    with pytest.raises(otmap.OtmapWarning, match="will overrun"), warnings.catch_warnings():
        warnings.simplefilter("error", otmap.OtmapWarning)
        otmap.fit(*rng.normal(size=(2, 400, 2000)), time=0.5, components=None)


def test_fresh_points_keep_coming_and_are_learnt_from(rng, monkeypatch):
    monkeypatch.setattr("otmap.samples.dataset.SAMPLER_DRAWS", 300)
    calls = []

    def target(n):
        calls.append(n)
        return np.sinh(rng.normal(size=(n, 1)))

    options = {"steps": 300, "batch_size": 64, "diagnose": False, "validate": False, "fresh": True}
    transport = otmap.fit(
        lambda n: rng.normal(size=(n, 1)), target, "semidual", arch="icnn", **options
    )
    grid = np.linspace(-1.5, 1.5, 50)
    assert np.std(transport(grid) - np.sinh(grid)) < 0.1
    assert len(calls) > 3
    with pytest.raises(otmap.SpecError, match="function"):
        otmap.fit(np.eye(3), np.eye(3), fresh=True)


def test_a_run_with_fresh_points_repeats():
    first, second = (
        otmap.run("semidual", "ridges[dim=2]", samples=600, steps=30, fresh=True) for _ in range(2)
    )
    assert first.metrics["l2_uvp"] == second.metrics["l2_uvp"]


def test_stages_side_by_side_give_what_one_core_gives(rng):
    x, y = rng.normal(size=(900, 4)), rng.normal(size=(800, 4))
    y /= np.linalg.norm(y, axis=1, keepdims=True)  # a sphere, which only a network can reach
    one, many = (otmap.fit(x, y, steps=25, threads=threads) for threads in (1, 5))
    assert one.info["steps"]
    np.testing.assert_array_equal(one(x), many(x))
