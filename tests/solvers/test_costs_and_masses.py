"""Plans under other costs, partial plans and penalised marginals, against POT."""

import numpy as np
import ot
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

import otmap


def on_a_torus(x, y):
    steps = np.abs(x[:, None] - y) % 3
    return np.square(np.minimum(steps, 3 - steps)).sum(2) / 2


COSTS = {
    "pnorm[p=1]": lambda x, y: cdist(x, y, "cityblock"),
    "pnorm[p=1.5]": lambda x, y: cdist(x, y, "minkowski", p=1.5) ** 1.5 / 1.5,
    "pnorm[p=2.7]": lambda x, y: cdist(x, y, "minkowski", p=2.7) ** 2.7 / 2.7,
    "pnorm[p=3]": lambda x, y: cdist(x, y, "minkowski", p=3) ** 3 / 3,
    "elastic[l1=2]": lambda x, y: ot.dist(x, y) / 2 + 2 * cdist(x, y, "cityblock"),
    "periodic[period=3]": on_a_torus,
    "sphere": lambda x, y: np.arccos(1 - cdist(x, y, "cosine")) ** 2 / 2,
}


def weighted_clouds(seed, n, m):
    rng = np.random.default_rng(seed)
    a, b = (
        rng.random(size) * (rng.random(size) > 0.05) + (np.arange(size) == 0) for size in (n, m)
    )
    return rng.normal(size=(n, 3)), rng.normal(size=(m, 3)) + 0.5, a / a.sum(), b / b.sum()


@pytest.mark.parametrize("cost", COSTS)
@settings(max_examples=3)
@given(st.integers(0, 999), st.sampled_from([(30, 45), (700, 650)]))
def test_plans_have_pots_cost_and_a_certificate(cost, seed, sizes):
    x, y, a, b = weighted_clouds(seed, *sizes)
    plan, costs = otmap.couple(x, y, a, b, cost=cost), COSTS[cost](x, y)
    assert plan.cost == pytest.approx(ot.emd2(a, b, costs), rel=1e-6) and plan.gap <= 1e-6
    f, g = plan.potentials
    assert (f[:, None] + g <= costs + 1e-9).all()
    assert a @ f + b @ g == pytest.approx(plan.cost, rel=2e-6)


@pytest.mark.parametrize("solver", ["auction", "emd"])
@settings(max_examples=6)
@given(st.integers(0, 999), st.floats(0.05, 0.99), st.sampled_from([(20, 30), (400, 350)]))
def test_partial_plans_have_pots_cost(solver, seed, mass, sizes):
    x, y, a, b = weighted_clouds(seed, *sizes)
    plan, costs = otmap.couple(x, y, a, b, solver, mass=mass), ot.dist(x, y) / 2
    theirs = ot.partial.partial_wasserstein(a, b, costs, mass, numItermax=10**8)
    dense = plan.to_dense()
    assert plan.cost == pytest.approx((theirs * costs).sum(), rel=1e-6)
    assert dense.sum() == pytest.approx(mass) and plan.converged
    assert (dense.sum(1) <= a + 1e-12).all() and (dense.sum(0) <= b + 1e-12).all()


def test_a_partial_plan_moves_just_its_mass_though_more_would_gain(rng):
    assert otmap.couple(cost=-rng.random((9, 7)), mass=0.4).to_dense().sum() == pytest.approx(0.4)


def test_the_loss_is_differentiable_in_the_points_under_a_cost():
    x = torch.tensor([[350.0], [100.0]], requires_grad=True)
    otmap.couple(x, torch.tensor([[90.0], [10.0]]), cost="periodic[period=360]").loss().backward()
    assert x.grad[:, 0].tolist() == [-10, 5]


@pytest.mark.parametrize("penalties", [(0.5, None), (None, 0.2), (2, 0.3)])
def test_penalised_marginals_give_pots_plan(penalties, rng):
    x, y = rng.normal(size=(60, 2)), rng.normal(size=(50, 2)) + 1
    a, b, unit = ot.unif(60), ot.unif(50), (x.var(0).sum() + y.var(0).sum()) / 2
    spec = "sinkhorn[epsilon=0.05,tolerance=1e-7,source_penalty={},target_penalty={}]"
    plan = otmap.couple(x, y, solver=spec.format(*penalties).lower())
    weights = [each or np.inf for each in penalties]
    theirs = ot.sinkhorn_unbalanced(
        a, b, ot.dist(x, y) / 2 / unit, 0.05, weights, numItermax=10**5, stopThr=1e-12
    )
    assert plan.converged and np.abs(plan.to_dense() - theirs).sum() < 1e-4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mass": 0}, "above 0 and at most 1"),
        ({"mass": 0.5, "solver": "sinkhorn"}, "no partial plan"),
        ({"cost": "sphere", "solver": "geomloss"}, "only points under the default cost|geomloss"),
        ({"cost": np.ones((600, 500))}, "or else cost"),
    ],
)
def test_refusals_name_their_cause(options, message, clouds):
    with pytest.raises(otmap.OtmapError, match=message):
        otmap.couple(*clouds, **options)
