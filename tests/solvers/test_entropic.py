import numpy as np
import ot
import pytest
import torch

import otmap


@pytest.mark.parametrize("name", ["sinkhorn", "geomloss", "ott", "am", "apdamd"])
def test_the_plan_is_pots_at_the_same_epsilon(name, rng):
    x, y = rng.normal(size=(60, 3)), rng.normal(size=(45, 3)) * 2 + 1
    a, b = rng.dirichlet(np.full(60, 5)), rng.dirichlet(np.full(45, 5))
    mean_cost = a @ ot.dist(x - a @ x, y - b @ y) @ b / 2
    expected = ot.sinkhorn(a, b, ot.dist(x, y) / 2, 0.03 * mean_cost, "sinkhorn_log")
    plan = otmap.couple(x, y, a, b, f"{name}[epsilon=0.03,tolerance=1e-4]")
    assert plan.converged
    assert np.abs(plan.to_dense() - expected).sum() < 1e-3


def test_float32_is_stable_at_a_small_epsilon(rng):
    x, y = torch.tensor(rng.normal(size=(2, 150, 2)), dtype=torch.float32)
    plan = otmap.couple(x, y + 1, solver="sinkhorn[epsilon=3e-4]")
    assert plan.converged
    assert plan.to_dense().dtype == torch.float32
    assert plan.cost == pytest.approx(otmap.couple(x, y + 1).cost, rel=3e-3)


@pytest.mark.parametrize("name", ["sinkhorn", "geomloss", "ott"])
def test_a_tiny_epsilon_is_refused_or_owned_up_to(name, rng):
    x, y = rng.normal(size=(60, 3)), rng.normal(size=(45, 3))
    with pytest.raises(otmap.OtmapError, match="auction"):
        otmap.couple(x, y, solver=f"{name}[epsilon=1e-12]")
    with pytest.warns(otmap.OtmapWarning, match=r"error was \d.*max_iterations=20 "):
        plan = otmap.couple(x, y, solver=f"{name}[epsilon=1e-6,max_iterations=20]")
    assert not plan.converged
    np.testing.assert_allclose(plan.to_dense().sum(0), 1 / 45)
    np.testing.assert_allclose(plan.to_dense().sum(1), 1 / 60)
