"""What every cost must do."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from otmap.errors import IncompatibleError
from otmap.interfaces.cost import Cost
from otmap.registry import create
from otmap.testing.runner import NotApplicable, expect


def _cases(choice: Any) -> Iterator[tuple[Cost, Tensor, Tensor]]:
    cost, rng = create("cost", choice), np.random.default_rng(0)
    for dim in (2, 5):
        x, y = torch.from_numpy(2 * rng.normal(size=(2, 40, dim)))
        yield cost, cost.wrap(x), cost.wrap(y)


def _are_near(cost: Cost, x: Tensor, y: Tensor) -> bool:
    return torch.allclose(cost.embed(x), cost.embed(y), atol=1e-6)


def is_symmetric_and_least_at_rest(choice: Any) -> None:
    for cost, x, y in _cases(choice):
        there = cost.between(x, y)
        expect(there.shape == (len(x),), f"`between` must give one cost a row, not {there.shape}.")
        expect((there > 0).all(), "A move must cost more than 0.")
        expect(cost.between(x, x).abs().max() < 1e-12, "Staying must cost 0.")
        expect(torch.allclose(there, cost.between(y, x)), "Both directions must cost the same.")


def matrix_has_every_pair(choice: Any) -> None:
    for cost, x, y in _cases(choice):
        rows = np.array([cost.between(point.expand_as(y), y).numpy() for point in x[:7]])
        expect(
            np.allclose(cost.between(x[:7, None], y).numpy(), rows),
            "`between` must broadcast, with the columns on the last axis.",
        )
        expect(np.allclose(cost.matrix(x[:7].numpy(), y.numpy()), rows), "`matrix` differs.")


def move_undoes_the_slope(choice: Any) -> None:
    for cost, x, y in _cases(choice):
        try:
            cost.check_maps()
        except IncompatibleError as reason:
            raise NotApplicable(str(reason)) from None
        expect(
            _are_near(cost, cost.move(x, cost.slope(x, y)), y),
            "`move` must give the y at which -dc(x, y) / dx is the slope.",
        )
        expect(_are_near(cost, cost.move(x, 0 * x), x), "A slope of 0 must move nothing.")


def path_is_the_cheapest_way(choice: Any) -> None:
    for cost, x, y in _cases(choice):
        ends = (cost.path(x, y, 0.0), x), (cost.path(x, y, 1.0), y)
        expect(all(_are_near(cost, *pair) for pair in ends), "`path` must lead from x to y.")
        middle = cost.path(x, y, 0.5)
        expect(_are_near(cost, cost.wrap(middle), middle), "`path` leaves the space.")
        other = cost.wrap(middle + 0.05 * cost.pull_back(middle, cost.embed(y.roll(1, 0))))
        through = [cost.between(x, stop) + cost.between(stop, y) for stop in (middle, other)]
        expect((through[0] <= through[1] + 1e-9).all(), "A detour is cheaper than `path`.")


def pull_back_undoes_the_embedding(choice: Any) -> None:
    for cost, x, y in _cases(choice):
        direction = cost.pull_back(x, cost.embed(y))
        direction = direction / direction.norm(dim=1, keepdim=True)
        change = (cost.embed(cost.wrap(x + 1e-6 * direction)) - cost.embed(x)) / 1e-6
        expect(
            torch.allclose(cost.pull_back(x, change), direction, atol=1e-4),
            "`embed` must keep short distances, and `pull_back` must undo its derivative.",
        )


CHECKS = [
    is_symmetric_and_least_at_rest,
    matrix_has_every_pair,
    move_undoes_the_slope,
    path_is_the_cheapest_way,
    pull_back_undoes_the_embedding,
]
