import numpy as np
import ot
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import otmap
from otmap.samples.dataset import Sample, prepare
from otmap.training.precondition import fit_preconditioner


def correlated(rng, n, dim):
    return rng.normal(size=(n, dim)) @ rng.normal(size=(dim, dim)) + rng.normal(size=dim)


def gaussian_map(x, y, **options):
    return otmap.fit(x, y, "gaussian[shrinkage=0]", diagnose=False, validate=False, **options)


def test_the_gaussian_map_is_pots(rng):
    x, y = correlated(rng, 20_000, 4), correlated(rng, 20_000, 4)
    matrix, shift = ot.gaussian.empirical_bures_wasserstein_mapping(x, y, reg=0)
    np.testing.assert_allclose(gaussian_map(x, y)(x), x @ matrix + shift, atol=2e-3)


@given(st.integers(0, 999), st.integers(1, 12), st.integers(5, 40))
def test_preconditioning_keeps_the_optimal_plan(seed, dim, n):
    rng = np.random.default_rng(seed)
    x, y = correlated(rng, n, dim), correlated(rng, n, dim) ** 3
    (pair,) = prepare(Sample("source", x), Sample("target", y)).pairs
    frame = fit_preconditioner([pair])
    new_x, new_y = frame.encode_source(pair.x, None), frame.encode_target(pair.y, None)
    before = ot.emd([], [], ot.dist(x, y))
    np.testing.assert_allclose(ot.emd([], [], ot.dist(new_x.numpy(), new_y.numpy())), before)
    torch.testing.assert_close(frame.decode_target(new_y, None), pair.y)


def test_columns_of_vastly_different_scale_all_match(rng):
    scale = np.array([1e-4, 1e4, 1.0])
    x, y = correlated(rng, 20_000, 3) * scale, correlated(rng, 20_000, 3) * scale
    mapped = gaussian_map(x, y)(x)
    np.testing.assert_allclose(
        np.cov(mapped.T / scale[:, None]), np.cov(y.T / scale[:, None]), atol=1e-3
    )


@pytest.mark.parametrize("objective", ["gaussian", "dpot", "semidual"])
@pytest.mark.parametrize("case", ["constant", "line", "wide", "offset", "tiny", "one point"])
def test_degenerate_samples_give_a_sensible_map(objective, case, rng):
    x, y = rng.normal(size=(2, 200, 3))
    y = y + 3
    if case == "constant":
        x[:, 1], y[:, 1] = 7, 9
    elif case == "line":
        x, y = x[:, :1] * [1, 2, 3], y[:, :1] * [1, 2, 3]
    elif case == "wide":
        x, y = rng.normal(size=(9, 30)), rng.normal(size=(9, 30)) + 3
    elif case == "one point":
        y[:] = 3
    else:
        x, y = (x + 1e9, y + 1e9) if case == "offset" else (x * 1e-9, y * 1e-9)
    mapped = otmap.fit(x, y, objective, steps=8, diagnose=False, validate=False)(x)
    tolerance = 0.5 * y.std(0).max() + 1e-4 * (case == "one point")
    np.testing.assert_allclose(mapped.mean(0), y.mean(0), rtol=0, atol=tolerance)
    assert mapped.std(0).max() <= 2 * y.std(0).max() + tolerance
    if case == "constant":
        np.testing.assert_allclose(mapped[:, 1], 9)


def test_shrinkage_helps_when_points_are_few(rng):
    x, y, fresh = rng.normal(size=(3, 100, 20))
    shrunk, plain = otmap.fit(x, y, "gaussian")(fresh), gaussian_map(x, y)(fresh)
    assert np.square(shrunk - fresh).mean() < np.square(plain - fresh).mean() / 2
