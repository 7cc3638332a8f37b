"""What training code asks of a plan: shapes, pairs, a loss, potentials and its own costs."""

import numpy as np
import ot
import pytest
import torch
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

import otmap
from otmap.errors import DataError, IncompatibleError


def test_images_are_points_and_their_pairs_are_a_permutation(rng):
    x, y = torch.tensor(rng.normal(size=(2, 128, 3, 8, 8)), dtype=torch.float32)
    rows, columns = otmap.couple(x, y).pairs()
    assert rows.dtype == columns.dtype == torch.long
    expected = linear_sum_assignment(cdist(x.flatten(1), y.flatten(1), "sqeuclidean"))
    np.testing.assert_array_equal([rows, columns], expected)


def test_a_batch_of_clouds_works_or_says_how(rng):
    x, y = rng.normal(size=(4, 50, 3)), rng.normal(size=(4, 40, 3))
    plans = otmap.couple(x, y, batched=True)
    assert [plan.cost for plan in plans] == [
        otmap.couple(*own).cost for own in zip(x, y, strict=True)
    ]
    with pytest.raises(DataError, match="batched=True"):
        otmap.couple(x, y)
    with pytest.warns(otmap.OtmapWarning, match="batched=True"):
        assert otmap.couple(x, x).shape == (4, 4)


@pytest.mark.parametrize("solver", ["auction", "sinkhorn"])
def test_drawn_pairs_follow_the_plan(solver, rng):
    plan = otmap.couple(rng.normal(size=(7, 2)), rng.normal(size=(5, 2)), solver=solver)
    assert plan.pairs()[0].tolist() == list(range(7))
    counts = np.zeros((7, 5))
    for seed in range(1000):
        np.add.at(counts, plan.pairs(seed=seed), 1)
    np.testing.assert_allclose(counts / 7000, plan.to_dense(), atol=0.01)
    assert len(plan.pairs(100)[1]) == 100


@pytest.mark.parametrize("solver", ["auction", "sinkhorn"])
def test_the_loss_has_the_gradient_of_the_plans_cost(solver, rng):
    x, y = (torch.tensor(rng.normal(size=(n, 2, 2)), requires_grad=True) for n in (9, 6))
    plan = otmap.couple(x, y, solver=solver)
    assert plan.loss().item() == pytest.approx(plan.cost)
    expected = (plan.to_dense() * (x[:, None] - y).square().sum((2, 3))).sum() / 2
    torch.testing.assert_close(
        *(torch.autograd.grad(each, (x, y)) for each in (plan.loss(), expected))
    )


@pytest.mark.parametrize("solver", ["auction", "emd", "sinkhorn", "am[epsilon=0.2]"])
@pytest.mark.parametrize(
    ("n", "m", "dim"), [(30, 20, 1), (30, 20, 3), (320, 320, 2), (250, 300, 6)]
)
def test_the_potentials_are_feasible_and_prove_the_gap(solver, n, m, dim, rng):
    x, y = rng.normal(size=(n, dim)), 3 * rng.normal(size=(m, dim)) + 2
    a, b = (np.ones(k) if n == m else rng.random(k) * (rng.random(k) < 0.9) for k in (n, m))
    plan = otmap.couple(x, y, a, b, solver)
    f, g = plan.potentials
    assert (cdist(x, y, "sqeuclidean") / 2 - f[:, None] - g).min() > -1e-9
    assert plan.cost - a @ f / a.sum() - b @ g / b.sum() <= (plan.gap + 1e-12) * plan.cost


@pytest.mark.parametrize("solver", ["auction", "emd", "sinkhorn"])
@pytest.mark.parametrize("shape", [(40, 40), (30, 50), (400, 250)])
def test_any_matrix_of_costs_gives_pots_plan(solver, shape, rng):
    costs = rng.normal(size=shape) + rng.normal(size=shape[1])
    a, b = (np.ones(k) if shape == (40, 40) else rng.random(k) * (np.arange(k) > 1) for k in shape)
    plan = otmap.couple(cost=costs, a=a, b=b, solver=solver)
    best = ot.emd2(a / a.sum(), b / b.sum(), costs - costs.min()) + costs.min()
    assert -1e-9 <= plan.cost - best <= plan.gap * (plan.to_dense() * abs(costs)).sum() + 1e-12
    assert plan.gap <= (0.1 if solver == "sinkhorn" else 1e-6)
    f, g = plan.potentials
    assert (costs - f[:, None] - g).min() > -1e-9


def test_the_gradient_in_the_costs_is_the_plan(rng):
    costs = torch.tensor(rng.random((6, 9)), requires_grad=True)
    plan = otmap.couple(cost=costs)
    torch.testing.assert_close(torch.autograd.grad(plan.loss(), costs)[0], plan.to_dense())


def test_wrong_calls_say_what_to_give():
    with pytest.raises(otmap.OtmapError, match="Give x and y, or else cost"):
        otmap.couple([0.0], [1.0], cost=[[1.0]])
    with pytest.raises(DataError, match="cost has NaN or infinity"):
        otmap.couple(cost=[[0, np.inf]])
    with pytest.raises(IncompatibleError, match="takes only points"):
        otmap.couple(cost=np.eye(2), solver="geomloss")
