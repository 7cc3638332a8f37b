import pickle

import numpy as np
import pandas as pd
import pytest
import torch

import otmap


@pytest.fixture(scope="module")
def transport():
    x, y = np.random.default_rng(0).normal(size=(2, 400, 2))
    frames = (pd.DataFrame(points, columns=["a", "b"]) for points in (x, y**3))
    return otmap.fit(*frames, "dpot", inverse=True, steps=15, diagnose=False, validate=False)


def test_output_is_of_the_inputs_kind(transport, rng):
    x = rng.normal(size=(5, 2))
    expected = transport(x)
    assert expected.dtype == np.float64
    assert transport(x.astype(np.float32)).dtype == np.float32
    np.testing.assert_allclose(transport(torch.tensor(x)).numpy(), expected)
    np.testing.assert_allclose(transport(x[0]), expected[0], atol=1e-5)
    assert transport(np.empty((0, 2))).shape == (0, 2)
    with torch.inference_mode():
        np.testing.assert_allclose(transport(torch.tensor(x)).numpy(), expected)


def test_a_frame_keeps_its_index_order_and_other_columns(transport):
    frame = pd.DataFrame({"id": ["007", "008"], "b": [1, 0], "n": [5, 6], "a": [0.5, -1]}, [9, 9])
    mapped = transport(frame)
    pd.testing.assert_frame_equal(mapped[["id", "n"]], frame[["id", "n"]])
    assert list(mapped) == list(frame)
    np.testing.assert_array_equal(mapped[["a", "b"]], transport(np.array([[0.5, 1], [-1, 0]])))
    with pytest.raises(otmap.DataError, match="lacks the column a"):
        transport(frame.drop(columns="a"))


def test_interpolation_is_a_straight_line(transport, rng):
    x = rng.normal(size=(9, 2))
    np.testing.assert_array_equal(transport.interpolate(x, t=0), x)
    np.testing.assert_allclose(transport.interpolate(x, t=0.25), 0.75 * x + 0.25 * transport(x))


def test_gradients_pass_through_a_frozen_map_in_a_model(transport):
    model = torch.nn.Sequential(torch.nn.Linear(2, 2), transport)
    model(torch.randn(4, 2)).sum().backward()
    assert [p.grad is not None for p in model.parameters()].count(True) == 2
    x = torch.tensor([[0.3, -0.2], [1.0, 0.5]], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(pickle.loads(pickle.dumps(transport)).double(), x)


def test_points_far_from_the_training_data_warn(transport, rng):
    x = rng.normal(size=(300, 2))
    assert transport.outside(x).mean() < 0.01
    with pytest.warns(otmap.OtmapWarning, match="far outside"):
        transport(x + 20)


def test_what_a_map_cannot_do_is_refused(transport, clouds):
    with pytest.raises(otmap.DataError, match="2 dimensions"):
        transport(np.zeros((4, 3)))
    with pytest.raises(otmap.DataError, match="no condition"):
        transport(np.zeros((4, 2)), condition=1)
    with pytest.raises(otmap.OtmapError, match="--inverse"):
        otmap.fit(*clouds, "gaussian").inverse(clouds[1])
