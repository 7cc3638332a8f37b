import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from otmap._runtime.devices import seeded
from otmap.registry import create


def scrambled(spec, seed, scale=0.5):
    with seeded(seed):
        network = create("map", spec, 3, 1).double()
        for weight in network.parameters():
            torch.nn.init.normal_(weight, std=scale)
        return (
            network,
            2 * torch.randn(2, 200, 3).double(),
            torch.randn(1, 1).double().expand(200, 1),
        )


def is_monotone(network, points, condition):
    first, second = (network(x, condition) for x in points)
    return bool((((first - second) * (points[0] - points[1])).sum(1) >= 0).all())


@given(st.integers(0, 999), st.integers(1, 4), st.integers(0, 3), st.floats(0.01, 3))
def test_icnn_is_convex_whatever_its_weights(seed, depth, rank, scale):
    network, points, condition = scrambled(f"icnn[width=8,depth={depth},rank={rank}]", seed, scale)
    ends = sum(network.potential(x, condition) for x in points) / 2
    assert (network.potential(points.mean(0), condition) <= ends + 1e-9).all()
    assert is_monotone(network, points, condition)


def test_an_unconstrained_potential_is_not():
    assert not is_monotone(*scrambled("mlp[form=gradient]", 0))


@pytest.mark.parametrize("name", ["mlp", "modified-mlp", "resnet"])
@pytest.mark.parametrize("form", ["displacement", "gradient"])
def test_only_the_gradient_form_has_a_symmetric_jacobian(name, form):
    network, points, condition = scrambled(f"{name}[width=8,form={form},fourier=3]", 0)
    jacobian = torch.autograd.functional.jacobian(
        lambda x: network(x[None], condition[:1])[0], points[0, 0]
    )
    assert torch.allclose(jacobian, jacobian.T) == (form == "gradient")
    fresh = create("map", f"{name}[form={form}]", 3, 0)
    torch.testing.assert_close(fresh(points[0].float()), points[0].float())
