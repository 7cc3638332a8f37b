import numpy as np
import pytest
import torch

import otmap
from otmap.errors import IncompatibleError

QUICK = {"steps": 12, "batch_size": 32, "validate": False, "diagnose": False}


def test_the_potential_of_a_gaussian_map_is_its_quadratic(rng):
    x = rng.normal(size=(400, 1)) * 2 + 5
    found = otmap.fit(x, 3 * x - 40, "gaussian", bounds=None, **QUICK).potential(x)
    difference = found - (1.5 * x**2 - 40 * x)[:, 0]
    assert np.ptp(difference) < 1e-3 * np.ptp(found)


@pytest.mark.parametrize("objective", ["semidual", "w2l", "dpot"])
@pytest.mark.parametrize("dose", [None, 0.5])
def test_its_gradient_is_the_map_in_the_users_units(rng, objective, dose):
    x, y = rng.normal(size=(300, 2)) * [30, 1] + 100, rng.gamma(2, size=(300, 2)) @ [[1, 2], [0, 9]]
    doses = {} if dose is None else {"target_condition": np.arange(300) % 2 * 1.0}
    transport = otmap.fit(x, y, objective, bounds=None, **doses, **QUICK)
    points = torch.tensor(x[:20], requires_grad=True)
    (gradient,) = torch.autograd.grad(transport.potential(points, dose).sum(), points)
    assert gradient.numpy() == pytest.approx(transport(x[:20], dose), rel=1e-3, abs=1e-3)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"objective": "gaussian"}, "bounds"),
        ({"objective": "gaussian", "bounds": None, "transform": "arcsinh"}, "transform"),
        (
            {"objective": "maximin", "bounds": None},
            "gradient form",
        ),
    ],
)
def test_a_map_that_is_no_gradient_says_why(rng, options, cause):
    x, y = rng.normal(size=(300, 2)), rng.exponential(size=(300, 2))
    with pytest.raises(IncompatibleError, match=cause):
        otmap.fit(x, y, **options, **QUICK).potential(x)


@pytest.mark.filterwarnings("error")
def test_jacobians_raise_no_warning_and_are_symmetric_without_bounds(rng):
    x, y = rng.normal(size=(300, 2)), rng.exponential(size=(300, 2)) * (rng.random((300, 2)) > 0.3)
    for bounds, symmetric in (("auto", False), (None, True)):
        transport = otmap.fit(x, y @ [[1, 1], [0, 1]], "semidual", bounds=bounds, **QUICK)
        jacobians = torch.vmap(torch.func.jacrev(transport))(torch.tensor(x[:50]))
        assert torch.allclose(jacobians, jacobians.mT, atol=1e-4) == symmetric
