"""What every map must do. Weights are shaken first, since the identity satisfies anything."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from otmap.interfaces.map import Map
from otmap.registry import create
from otmap.testing.runner import NotApplicable, expect

_DRAWS = 4000


def _build(choice: Any, dim: int, condition_dim: int) -> Map:
    if isinstance(choice, type):
        return choice(dim, condition_dim)
    return create("map", choice, dim, condition_dim)


def _cases(choice: Any) -> Iterator[tuple[Map, Tensor, Tensor | None]]:
    shapes = [(1, 0), (3, 0), (2, 2)]
    # A closed-form map serves one objective, which may not know conditions.
    for dim, condition_dim in shapes if _build(choice, 1, 0).trainable else shapes[:2]:
        network, x = _build(choice, dim, condition_dim), torch.randn(64, dim)
        network.adapt(x)
        with torch.no_grad():
            for weight in network.parameters():
                weight.add_(0.1 * torch.randn_like(weight))
        yield network.eval(), x, torch.randn(64, condition_dim) if condition_dim else None


def _close(a: Tensor, b: Tensor) -> bool:
    return bool((a - b).norm() <= 1e-4 * (1 + b.norm()))


def moves_each_point_alone(choice: Any) -> None:
    for network, x, condition in _cases(choice):
        before = x.clone()
        moved = network(x, condition)
        expect(moved.shape == x.shape, f"It turned shape {x.shape} into {moved.shape}.")
        expect(moved.isfinite().all(), "Its output is not finite.")
        expect(torch.equal(x, before), "It changed its input.")
        alone = network(x[:1], None if condition is None else condition[:1])
        expect(_close(alone, moved[:1]), "A point's image depends on the rest of the batch.")


def can_be_trained(choice: Any) -> None:
    for network, x, condition in _cases(choice):
        if network.trainable:
            moved = network(x, condition)
            expect(moved.requires_grad, "Its output depends on no parameter.")
            if condition is not None:
                expect(not torch.equal(moved, network(x, -condition)), "It ignores the condition.")


def is_rebuilt_from_its_state(choice: Any) -> None:
    for network, x, condition in _cases(choice):
        rebuilt = _build(choice, network.dim, network.condition_dim).eval()
        rebuilt.load_state_dict(network.state_dict())
        expect(
            _close(rebuilt(x, condition), network(x, condition)),
            "A saved copy would differ. Register every tensor as a parameter or a buffer.",
        )


def follows_its_device(choice: Any) -> None:
    for network, x, condition in _cases(choice):
        moved = network.to("meta")(
            x.to("meta"), None if condition is None else condition.to("meta")
        )
        expect(moved.is_meta, "It makes a tensor on a fixed device.")


def has_the_potential_it_claims(choice: Any) -> None:
    for network, x, condition in _cases(choice):
        expect(network.has_potential or not network.convex, "`convex` needs `has_potential`.")
        if network.has_potential:
            moved = network(x, condition)
            gradient = network.potential_gradient(x, condition)
            expect(_close(moved, gradient), "The map is not the gradient of its potential.")
        if network.convex:
            other = x.roll(1, 0)
            slopes = ((moved - network(other, condition)) * (x - other)).sum(1)
            expect(slopes.min() >= -1e-4, "Its potential is not convex.")


def has_the_inverse_it_claims(choice: Any) -> None:
    for network, x, condition in _claiming(choice, "owns_inverse"):
        miss = (network.inverse_image(network(x, condition), condition) - x).norm(dim=1)
        expect(miss.median() <= 0.01, "`inverse_image` does not undo the map.")


def has_the_path_it_claims(choice: Any) -> None:
    for network, x, condition in _claiming(choice, "owns_path"):
        end = network(x, condition)
        times = (torch.arange(len(x)) % 2)[:, None].float()
        for generator in (None, torch.Generator()):
            reached = network.path_point(x, end, times, condition, generator)
            expect(
                _close(reached, torch.lerp(x, end, times)),
                "Its path does not lead from a point at time 0 to its image at time 1.",
            )


@torch.no_grad()
def draws_as_it_claims(choice: Any) -> None:
    for network, x, condition in _claiming(choice, "can_draw"):
        many = x[:4].repeat(_DRAWS, 1)
        given = None if condition is None else condition[:4].repeat(_DRAWS, 1)
        first, again, other = (
            network.drawn_image(many, given, torch.Generator().manual_seed(s)) for s in (0, 0, 1)
        )
        expect(
            torch.equal(first, again) and not torch.equal(first, other),
            "`drawn_image` must take all its randomness from `generator`.",
        )
        misses = (first - network(many, given)).reshape(_DRAWS, -1)
        expect(
            (misses.mean(0).abs() <= 6 * misses.std(0) / _DRAWS**0.5 + 1e-5).all(),
            "Its output is not the mean of its draws.",
        )


def _claiming(choice: Any, ability: str) -> Iterator[tuple[Map, Tensor, Tensor | None]]:
    if not getattr(_build(choice, 1, 0), ability):
        raise NotApplicable(f"The map does not set {ability}.")
    return _cases(choice)


CHECKS = [
    moves_each_point_alone,
    can_be_trained,
    is_rebuilt_from_its_state,
    follows_its_device,
    has_the_potential_it_claims,
    has_the_inverse_it_claims,
    has_the_path_it_claims,
    draws_as_it_claims,
]
