import numpy as np
import pytest
import torch

from otmap.interfaces.batch import Pair
from otmap.interfaces.cost import DEFAULT_COST
from otmap.registry import create
from otmap.training.batches import BatchStream, Matcher


def stream(x, y, size=50, b=None, matched=True):
    x, y = torch.tensor(x), torch.tensor(y)
    a = torch.full((len(x),), 1 / len(x), dtype=x.dtype)
    b = torch.tensor(np.full(len(y), 1 / len(y)) if b is None else b / b.sum())
    pairs = [Pair(x, y, a, b)]
    return BatchStream(
        pairs,
        pairs,
        size,
        0,
        Matcher(create("solver", "auction"), DEFAULT_COST) if matched else None,
    )


def dealt(batches, count):
    return [torch.cat([getattr(batches[k], side) for k in range(count)]).numpy() for side in "xy"]


@pytest.mark.parametrize("ties", [False, True])
@pytest.mark.parametrize("rows", [1000, 9000])
def test_a_pass_of_matched_batches_holds_every_point_once(rng, rows, ties):
    samples = rng.normal(size=(2, rows, 2))
    samples = samples.round() if ties else samples
    for given, got in zip(samples, dealt(stream(*samples), rows // 50), strict=True):
        assert sorted(map(tuple, got)) == sorted(map(tuple, given))


def test_matching_cancels_the_noise_between_the_two_sides(rng):
    samples = rng.normal(size=(2, 2000, 2))

    def noise(batches):
        return torch.stack([(batches[k].x - batches[k].y).mean(0) for k in range(40)]).var(0).sum()

    assert noise(stream(*samples)) < noise(stream(*samples, matched=False)) / 10


def test_matched_batches_follow_weights_and_unequal_sizes(rng):
    x, y = rng.normal(size=(1000, 1)), np.linspace(0, 1, 300)[:, None]
    sources, targets = dealt(stream(x, y, b=y[:, 0]), 20)
    assert sources.mean() == pytest.approx(x.mean())
    assert targets.mean() == pytest.approx(2 / 3, abs=0.01)


def test_a_matched_batch_does_not_depend_on_those_before_it(rng):
    samples = rng.normal(size=(2, 200, 3))
    unbroken = stream(*samples)
    last = [unbroken[k] for k in range(70)][-1]
    assert torch.equal(stream(*samples)[69].y, last.y)
