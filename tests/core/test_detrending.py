"""A trend within the bins of a continuous condition is neither spread nor misfit."""

import numpy as np
import pytest

import otmap

pytestmark = pytest.mark.filterwarnings("ignore::otmap.OtmapWarning")
QUICK = {"diagnose": False, "validate": False}


@pytest.mark.parametrize("objective", ["gaussian", "quantile"])
@pytest.mark.parametrize(("source", "target"), [(30, 0), (0, 20), (30, 30)])
def test_a_steep_trend_leaves_the_spread_alone(objective, source, target, rng):
    (a, b), (x, y) = rng.random((2, 2000, 1)), rng.normal(size=(2, 2000, 1))
    given = {"source_condition": a, "target_condition": b, **QUICK}
    transport = otmap.fit(x + source * a, 2 * y + target * b, objective, **given)
    at, z = rng.random((500, 1)), rng.normal(size=(500, 1))
    assert np.abs(transport(z + source * at, at) - 2 * z - target * at).mean() < 0.35


def test_a_skewed_dose_is_followed_into_its_tail(rng):
    dose, (x, y) = rng.exponential(2, (4000, 1)), rng.normal(size=(2, 4000, 1))
    transport = otmap.fit(x, y + 2 * dose, "gaussian", target_condition=dose, **QUICK)
    for at in (0.1, 2, 7):
        np.testing.assert_allclose(transport([[-1.0], [1]], at)[:, 0] - 2 * at, [-1, 1], atol=0.5)


def test_a_right_map_is_not_blamed_for_the_trend(rng):
    (a, b, c, d), (x, y, u, v) = rng.random((4, 2000, 1)), rng.normal(size=(4, 2000, 1))
    given = {"source_condition": a, "target_condition": b, **QUICK}
    transport = otmap.fit(x + 30 * a, y, "gaussian", **given)
    found = otmap.evaluate(transport, u + 30 * c, v, source_condition=c, target_condition=d)
    assert not {"spread", "condition"} & set(found.flags)


def test_dry_days_stay_dry_and_a_copy_of_the_condition_stays_finite(rng):
    a, b = rng.random((2, 3000))
    x, y = (
        np.c_[rng.gamma(9, np.exp(9 * c)) * (rng.random(3000) > 0.1), 3 * c - 9] for c in (a, b)
    )
    y[:, 1] += rng.normal(size=3000)
    given = {"source_condition": a, "target_condition": b, **QUICK}
    moved = otmap.fit(x, y, "quantile", **given)(x, a)
    assert np.mean(moved[x[:, 0] == 0, 0] == 0) > 0.85 and np.mean(moved[:, 0] == 0) < 0.15
    assert np.abs(moved[:, 1] - y[:, 1].mean()).max() < 30
