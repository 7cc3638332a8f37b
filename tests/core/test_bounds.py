import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import otmap
import otmap.toolkit
from otmap.samples.bounds import natural_bounds
from otmap.samples.knots import broken_line, matching_knots
from otmap.transport.export import export_onnx


def weather(rng, n, dry, season=0.0):
    warmth = rng.normal(10, 6, n)
    rain = rng.gamma(0.8, 6, n) * (rng.random(n) >= dry + season)
    return pd.DataFrame({"pr": rain, "tas": warmth, "cloud": rng.normal(0.7, 0.3, n).clip(0, 1)})


@pytest.fixture
def days(rng):
    return weather(rng, 3000, 0.0) * [0.6, 1, 0.8], weather(rng, 3000, 0.45)


@pytest.mark.parametrize(
    ("draw", "expected"),
    [
        (lambda rng: rng.normal(size=500), (-np.inf, np.inf)),
        (lambda rng: rng.normal(290, 8, 500), (-np.inf, np.inf)),
        (lambda rng: rng.lognormal(size=500), (0, np.inf)),
        (lambda rng: rng.poisson(100, 500), (0, np.inf)),
        (lambda rng: rng.poisson(0.3, 500), (0, np.inf)),
        (lambda rng: rng.beta(2, 2, 500), (0, 1)),
        (lambda rng: 100 * rng.beta(2, 0.5, 500), (0, 100)),
        (lambda rng: -rng.exponential(size=500), (-np.inf, 0)),
        (lambda rng: rng.normal(size=500).clip(-0.5, 1.5), (-0.5, 1.5)),
    ],
)
def test_natural_bounds(draw, expected, rng):
    assert tuple(natural_bounds(draw(rng)[:, None].astype(float))[:, 0]) == expected


@pytest.mark.parametrize(
    "options",
    [
        {"objective": "gaussian", "transform": "log1p", "columns": ["pr", "cloud"]},
        {"objective": "quantile", "transform": "arcsinh"},
        {"objective": "semidual", "steps": 20, "scale": "standard"},
    ],
)
def test_bounds_hold_and_spikes_are_reproduced(options, days, rng):
    transport, new = (
        otmap.fit(*days, inverse=True, **options),
        weather(rng, 3000, 0) * [0.6, 1, 0.8],
    )
    assert transport.bounds == {"pr": (0, None), "cloud": (0, 1)}
    mapped, target = transport(new), days[1]
    assert mapped.pr.min() == 0 and mapped.cloud.max() == 1
    assert (mapped.pr == 0).mean() == pytest.approx(0.45, abs=0.04)
    assert (mapped.cloud == 1).mean() == pytest.approx(stats.norm.sf(1), abs=0.03)
    assert stats.ks_2samp(mapped.pr, target.pr).statistic < 0.05
    assert transport.interpolate(new, 0.5).pr.min() >= 0 <= transport.inverse(target).pr.min()
    assert "marginal" not in transport.diagnosis.flags


def test_a_wrong_sign_is_never_good_and_the_advice_names_the_cure(days):
    diagnosis = otmap.fit(*days, "gaussian", bounds=None).diagnosis
    assert "marginal" in diagnosis.flags
    assert "negative" in diagnosis.verdict and "--bounds auto" in diagnosis.verdict


def test_a_missing_spike_is_flagged(rng):
    x = rng.normal(size=(2000, 12))
    y = rng.normal(size=(2000, 12))
    y[np.abs(y[:, 3]) < 0.15, 3] = 0
    assert otmap.evaluate(lambda points: points, x, y).flags == ["marginal"]
    assert otmap.fit(x, y, "gaussian").diagnosis.passed


@pytest.mark.parametrize("bounds", [{"tas": (0, 20), "cloud": None}, "tas=0:20, cloud=:"])
def test_given_bounds_replace_those_of_their_columns(bounds, days):
    transport = otmap.fit(*days, "gaussian", bounds=bounds)
    assert transport.bounds == {"pr": (0, None), "tas": (0, 20)}
    mapped = transport(days[0])
    assert (mapped.tas.min(), mapped.tas.max()) == (0, 20)
    assert mapped.cloud.max() > 1


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ("pr=0", "Cannot read"),
        ({"rp": (0, 1)}, "No transported"),
        ({"pr": (1, 0)}, "must be below"),
    ],
)
def test_bad_bounds_name_their_cause(bounds, message, days):
    with pytest.raises(otmap.SpecError, match=message):
        otmap.fit(*days, "gaussian", bounds=bounds)


@pytest.mark.slow
def test_each_condition_has_its_own_spike_in_torch_and_onnx_too(rng, tmp_path):
    x = weather(rng, 1500, 0)
    y = pd.concat([weather(rng, 1500, dry).assign(dry=dry) for dry in (0.2, 0.7)])
    transport = otmap.fit(x, y, "quantile", condition="dry", unbalanced=True, transform="arcsinh")
    for dry in (0.2, 0.7):
        assert (transport(x, dry).pr == 0).mean() == pytest.approx(dry, abs=0.04)
    points, condition = torch.tensor(x.to_numpy(), requires_grad=True), np.tile([0.2, 0.7], 750)
    mapped = transport(points, condition)
    mapped.sum().backward()
    assert points.grad.isfinite().all() and points.grad.any()

    runtime = pytest.importorskip("onnxruntime")
    export_onnx(transport, tmp_path / "map.onnx")
    inputs = {"points": x.to_numpy("f4"), "condition": condition[:, None].astype("f4")}
    (exported,) = runtime.InferenceSession(tmp_path / "map.onnx").run(None, inputs)
    assert exported[:, 0].min() == 0
    assert np.isclose(exported, mapped.detach(), atol=2e-3, rtol=2e-3).mean() > 0.998


def test_quantile_mapping_is_the_closed_form(rng):
    x, y = rng.normal(size=(20_000, 2)), rng.exponential(size=(20_000, 2)) * [1, 1e4]
    grid = np.linspace(-2, 2, 9)[:, None].repeat(2, 1)
    expected = stats.expon.ppf(stats.norm.cdf(grid)) * [1, 1e4]
    mapped = otmap.fit(x, y, "quantile", bounds=None, diagnose=False, validate=False)(grid)
    np.testing.assert_allclose(mapped, expected, rtol=0.1)


@given(*[st.lists(st.integers(-3, 3) | st.floats(-9, 9), min_size=2, max_size=60)] * 2)
def test_a_matching_line_never_falls(x, y):
    knots = torch.tensor(matching_knots(np.array(x, float), np.array(y, float), 16))[None]
    mapped = broken_line(torch.linspace(-10, 10, 201).double()[:, None], knots)
    assert (mapped.diff(dim=0) >= -1e-9).all()


def test_a_bound_that_only_the_held_out_targets_keep_is_no_fault(rng):
    from otmap_plugins.metrics.marginals import check_marginals

    mapped, target = rng.gamma(2, size=(2, 3000, 1))
    mapped[:60] = -0.01
    assert [fault.kind for fault in check_marginals(mapped, target, None)[1]] == ["bound"]
    assert check_marginals(mapped, target, None, whole=np.vstack([target, [[-1]]]))[1] == []


@pytest.mark.parametrize("objective", ["gaussian", "quantile"])
@pytest.mark.parametrize("seen", [[], [0.5], [0.3, 0.4, 0.5]])
def test_a_new_value_in_a_silent_column_becomes_one_like_the_targets(objective, seen, rng):
    x, y = rng.exponential(size=(2, 500, 5)) * (rng.random((2, 500, 5)) > 0.4)
    x[:, 2] = np.pad(seen, (0, 500 - len(seen)))
    transport = otmap.fit(x, y, objective, diagnose=False, validate=False)
    assert 0 <= transport.transport([[1.0] * 5], warn_outside=False)[0, 2] < 2 * y.max()


@pytest.mark.parametrize("sign", [1, -1])
def test_a_tie_at_the_edge_of_a_spike_takes_nothing_else_from_it(sign, rng):
    x, y = np.sort(rng.normal(size=2000)), np.repeat([0.0, 1, 2], [800, 60, 1140])
    x[795:880] = x[795]
    knots = otmap.toolkit.matching_knots(sign * x, sign * y, 24)
    assert (np.diff(knots) >= 0).all()
    assert (np.interp(sign * x, *knots) == 0).sum() == 795


def test_a_spike_gets_its_share_wherever_the_knots_fall(rng):
    x = rng.normal(size=200)
    for zeros in range(10, 190):
        y = np.concatenate([np.zeros(zeros), 1 + rng.random(200 - zeros)])
        mapped = np.interp(x, *otmap.toolkit.matching_knots(x, y, 20))
        assert (mapped == 0).sum() == pytest.approx(zeros, abs=1)
