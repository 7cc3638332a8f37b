import numpy as np
import ot
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

import otmap
from otmap.errors import LimitError
from otmap_plugins.solvers.auction import Auction
from otmap_plugins.solvers.ordering import spatial_order
from otmap_plugins.solvers.simplex import search
from otmap_plugins.solvers.simplex.nested_search import NestedSearch

SHAPES = {
    "normal": lambda rng, size: rng.normal(size=size),
    "heavy": lambda rng, size: rng.standard_cauchy(size),
    "grid": lambda rng, size: rng.integers(5, size=size).astype(float),
    "clusters": lambda rng, size: rng.normal(size=size) + 30 * rng.integers(3, size=(size[0], 1)),
    "zeros": lambda rng, size: rng.normal(size=size) * (rng.random((size[0], 1)) < 0.7),
    "thin": lambda rng, size: rng.normal(size=size) * np.geomspace(1, 1e-5, size[1]),
}
seeds, shapes = st.integers(0, 10**6), st.sampled_from(list(SHAPES))
dimensions = st.sampled_from([1, 2, 3, 7, 20, 60])


def least_cost(x, y):
    costs = cdist(x, y, "sqeuclidean") / 2
    return costs[linear_sum_assignment(costs)].mean()


@settings(max_examples=120)
@given(seeds, shapes, shapes, st.sampled_from([1, 2, 3, 17, 33, 201, 330]), dimensions)
def test_the_auction_agrees_with_scipy(seed, source, target, n, dim):
    rng = np.random.default_rng(seed)
    x, y = SHAPES[source](rng, (n, dim)), SHAPES[target](rng, (n, dim))
    plan, best = otmap.couple(x, y), least_cost(x, y)
    assert plan.converged
    assert plan.gap <= 1e-6
    assert abs(plan.cost - best) <= (plan.gap + 1e-10) * plan.cost
    for axis in (0, 1):
        np.testing.assert_allclose(plan.to_dense().sum(axis), 1 / n)


@settings(max_examples=60)
@given(seeds, shapes, st.integers(1, 60), st.integers(1, 60), dimensions)
def test_weights_and_unequal_sizes_agree_with_pot(seed, shape, n, m, dim):
    rng = np.random.default_rng(seed)
    x, y = SHAPES[shape](rng, (n, dim)), SHAPES[shape](rng, (m, dim))
    a, b = rng.dirichlet(np.ones(n)), rng.dirichlet(np.ones(m))
    plan = otmap.couple(x, y, a, b)
    assert plan.cost == pytest.approx(ot.emd2(a, b, cdist(x, y, "sqeuclidean") / 2), rel=1e-6)
    np.testing.assert_allclose(plan.to_dense().sum(1), a, atol=1e-12)
    np.testing.assert_allclose(plan.to_dense().sum(0), b, atol=1e-12)


@settings(max_examples=24)
@given(seeds, shapes, shapes, st.sampled_from([(520, 520), (200, 1300), (3000, 90)]), dimensions)
def test_shortlists_give_pots_cost(seed, source, target, sizes, dim):
    rng = np.random.default_rng(seed)
    x, y = SHAPES[source](rng, (sizes[0], dim)), SHAPES[target](rng, (sizes[1], dim))
    a, b = (rng.dirichlet(np.full(size, 0.5)) for size in sizes)
    a, b = (np.ones(len(w)) / len(w) for w in (a, b)) if seed % 3 == 0 else (a, b)
    plan = otmap.couple(x, y, a, b, solver="auction" if seed % 4 else "emd")
    best = ot.emd2(a, b, cdist(x, y, "sqeuclidean") / 2, numItermax=10**9)
    assert plan.converged
    assert plan.cost == pytest.approx(best, rel=1e-6)
    np.testing.assert_allclose(plan.to_dense().sum(1), a, atol=1e-12)
    np.testing.assert_allclose(plan.to_dense().sum(0), b, atol=1e-12)


def test_the_warm_start_of_emd_changes_nothing(rng):
    x, y = rng.normal(size=(500, 2)), rng.normal(size=(600, 2))
    warm, cold = (otmap.couple(x, y, solver=name) for name in ("emd", "emd[warm=false]"))
    assert warm.cost == pytest.approx(cold.cost, rel=1e-9)


@pytest.mark.parametrize("noise", [0, 1e-9, 1e-4])
def test_a_shuffled_copy_is_put_back_in_order(noise, rng):
    x, order = rng.normal(size=(400, 3)), rng.permutation(400)
    plan = otmap.couple(x[order], x + noise * rng.normal(size=x.shape))
    assert plan.converged
    np.testing.assert_array_equal(plan.to_dense().argmax(1), order)


def test_a_loose_tolerance_is_still_a_true_bound(rng):
    x, y = rng.normal(size=(2, 500, 4))
    plan = Auction()(x, y, tolerance=0.05)
    assert 0 < plan.cost - least_cost(x, y) <= plan.gap * plan.cost <= 0.05 * plan.cost


@pytest.mark.parametrize("solver", ["auction", "sinkhorn"])
def test_moments_give_the_cost_of_moved_points(solver):
    x, y, moved = (
        torch.randn(n, 3, generator=torch.Generator().manual_seed(n)) for n in (9, 14, 9)
    )
    plan = otmap.couple(x, y, solver=solver)
    mass, centres, spread = plan.moments(y)
    expected = (plan.to_dense() * torch.cdist(moved + 1, y) ** 2).sum() / 2
    torch.testing.assert_close(mass @ (moved + 1 - centres).square().sum(1) / 2 + spread, expected)


@pytest.mark.parametrize("solver", ["emd", "sinkhorn", "am"])
def test_a_problem_too_big_for_memory_is_refused_with_its_size(solver, rng):
    with pytest.raises(LimitError, match=r"400,000 x 300,000 points.* GB"):
        otmap.couple(rng.random((400_000, 2)), rng.random((300_000, 2)), solver=solver)


@pytest.mark.parametrize("solver", ["auction", "emd"])
def test_ties_still_give_a_permutation_in_order_of_row(solver, rng):
    for n in (100, 400):
        x, y = rng.integers(4, size=(2, n, 2))
        plan = otmap.couple(x, y, solver=solver)
        assert plan.rows.tolist() == sorted(plan.columns) == list(range(n))
        assert plan.cost == pytest.approx(least_cost(x, y))


@pytest.mark.parametrize("dim", [2, 3])
def test_nested_cells_find_what_the_whole_matrix_has(dim, rng):
    x, y = (p[spatial_order(p)] for p in rng.lognormal(size=(2, 1500, dim)))
    prices, costs = rng.normal(size=1500) / 10, cdist(x, y, "sqeuclidean") / 2
    found = NestedSearch(x, y)(prices, 5, rng.integers(1500, size=1500))
    np.testing.assert_array_equal(found.others, (costs + prices).argsort(1)[:, :5])


def test_a_large_plan_needs_no_matrix_and_is_the_same_on_any_number_of_cores(rng, monkeypatch):
    x, y = rng.normal(size=(20_000, 2)), rng.lognormal(size=(13_000, 2))
    plans = []
    for cores in (1, 3):
        monkeypatch.setattr(search, "usable_cores", lambda cores=cores: cores)
        plans.append(otmap.couple(x, y))
    assert (plans[0].to_sparse() != plans[1].to_sparse()).nnz == 0
    f, g = plans[0].potentials
    assert f.mean() + g.mean() == pytest.approx(plans[0].cost, rel=1e-6)
    assert (cdist(x[::20], y, "sqeuclidean") / 2 - f[::20, None] - g).min() > -1e-9
    np.testing.assert_allclose(plans[0].to_sparse().sum(0), 1 / 13_000)
