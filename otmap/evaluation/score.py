"""Rank maps on held-out points, without the true map.

The semi-dual value E f(x) + E f*(y) of a potential f exceeds its minimum by about half the
squared error of the map that f gives (Vacher and Vialard, 2022). Unlike a held-out W2 distance,
it does not reward a map for shrinking. A map without a potential is ranked by energy distance.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

import torch
from torch import Tensor

from otmap._runtime.workers import Workers
from otmap.evaluation.conjugate import conjugate_value
from otmap.evaluation.cost_transform import Peak, cost_transform, estimated_height, higher
from otmap.evaluation.strata import Strata, restratified
from otmap.interfaces.batch import Pair
from otmap.interfaces.cost import DEFAULT_COST, Cost
from otmap.interfaces.cost_map import CostMap
from otmap.interfaces.map import Map
from otmap.transport.model import Model, network_dtype

_REFINEMENT_STEPS = 20
_ANCHORS, _SEARCHED_AT_ONCE = 1024, 2560
_ENERGY_ROWS = 2000


@dataclass(frozen=True)
class Score:
    """The change from the Gaussian map, lower being better, and its standard error."""

    value: float
    error: float
    #: Each held-out point's contribution to the error. Without them, no two scores tie.
    deviations: Tensor | None = field(default=None, compare=False, repr=False)

    def error_against(self, other: "Score") -> float:
        """The standard error of the difference between two scores on the same points."""
        if self.deviations is None or other.deviations is None:
            return 0.0
        return float((self.deviations - other.deviations).norm())


class Scorer:
    """Scores maps against `baseline`, on the same points, so that most of the noise cancels.

    `wholes` are the pairs that `held_out` were taken from, for the shares of their populations.
    `own_terms` are an objective's `held_out_terms`, which then replace the usual ones.
    """

    def __init__(
        self,
        held_out: Sequence[Pair],
        baseline: Model,
        by_potential: bool,
        ties: bool = False,
        wholes: Sequence[Pair] = (),
        cost: Cost = DEFAULT_COST,
        own_terms: Callable[[Map, Pair], tuple[Tensor, Tensor]] | None = None,
    ) -> None:
        self._strata: list[list[Strata | None]] = [[None, None]] * len(held_out)
        if wholes:
            held_out, self._strata = map(
                list, zip(*map(restratified, held_out, wholes), strict=True)
            )
        self._pairs, self._ties = held_out, ties
        self._terms: Callable[[Model, Pair, Workers | None], tuple[Tensor, Tensor]]
        if own_terms is not None:
            self._terms = partial(_objective_terms, terms=own_terms)
        elif not by_potential:
            self._terms = partial(_energy_terms, cost=cost)
        else:
            self._terms = _semidual_terms if cost.quadratic else _terms_under_cost
        self._baseline = [
            (0 * pair.a, 0 * pair.b) if own_terms else self._terms(baseline, pair, None)
            for pair in held_out
        ]
        targets = [(pair.b, cost.embed(pair.y)) for pair in held_out]
        variance = sum(float(b @ (y - b @ y).square().sum(1)) for b, y in targets)
        # In these units a semi-dual score is about the change in L2-UVP, as a fraction.
        unit = variance / 2 if by_potential or own_terms else (variance * len(held_out)) ** 0.5
        self._unit = unit or 1.0

    def __call__(self, model: Model, workers: Workers | None = None) -> Score:
        score = self._score(model, workers)
        return score if self._ties else Score(score.value, score.error)

    def error_between(self, one: Model, other: Model) -> float:
        """The standard error of the difference between two maps' scores."""
        return self._score(one, None).error_against(self._score(other, None))

    def _score(self, model: Model, workers: Workers | None) -> Score:
        value, parts = 0.0, []
        for pair, baseline, both in zip(self._pairs, self._baseline, self._strata, strict=True):
            sides = zip(
                self._terms(model, pair, workers), baseline, (pair.a, pair.b), both, strict=True
            )
            for terms, reference, weights, strata in sides:
                change, weights = terms - reference, _leading(weights, len(terms))
                mean = weights @ change
                value += float(mean)
                parts.append(
                    strata.deviations(change, weights) if strata else weights * (change - mean)
                )
        deviations = torch.cat(parts) / self._unit
        error = float(deviations.norm())
        return Score(value / self._unit, error, deviations)


def _leading(weights: Tensor, count: int) -> Tensor:
    return weights[:count] / weights[:count].sum()


@torch.no_grad()
def _objective_terms(
    model: Model,
    pair: Pair,
    workers: Workers | None,
    terms: Callable[[Map, Pair], tuple[Tensor, Tensor]],
) -> tuple[Tensor, Tensor]:
    frame = model.preconditioner
    source, target = terms(model.network, frame.encode_pair(pair, torch.device("cpu")))
    return frame.gain * source.double(), frame.gain * target.double()


@torch.no_grad()
def _semidual_terms(model: Model, pair: Pair, workers: Workers | None) -> tuple[Tensor, Tensor]:
    """f(x) and f*(y), with both samples measured from their own means."""
    frame, network = model.preconditioner, model.network
    dtype = network_dtype(network, torch.float32)
    for_x, for_y = pair.condition_rows(len(pair.x)), pair.condition_rows(len(pair.y))
    x, y = (
        frame.encode_source(pair.x, for_x).to(dtype),
        frame.encode_target(pair.y, for_y).to(dtype),
    )
    source_mean, target_mean = (mean.reshape(-1) for mean in frame.means(pair.condition_rows(1)))
    if for_x is not None and for_y is not None:
        for_x, for_y = for_x.to(dtype), for_y.to(dtype)

    # A potential that is not convex has false peaks, which would flatter it. So one search starts
    # from the best source point, and another from the inverse network's guess.
    potential = network.potential(x, for_x)
    anchors = x[:_ANCHORS]

    @torch.no_grad()
    def search(job: tuple[bool, slice]) -> Tensor:
        targets, condition = y[job[1]], None if for_y is None else for_y[job[1]]
        if job[0]:
            start = anchors[torch.addmm(-potential[:_ANCHORS], targets, anchors.T).argmax(1)]
        else:
            start = (
                targets
                if model.inverse_network is None
                else model.inverse_network(targets, condition)
            )
        return conjugate_value(network, targets, start, condition, _REFINEMENT_STEPS)

    parts = [
        slice(first, first + _SEARCHED_AT_ONCE) for first in range(0, len(y), _SEARCHED_AT_ONCE)
    ]
    jobs = list(itertools.product([False] if network.convex else [False, True], parts))
    peaks = (workers or Workers(1)).map("searches", search, jobs)
    conjugate = torch.cat(peaks).reshape(-1, len(y)).amax(0)

    source_centre, target_centre = pair.a @ pair.x, pair.b @ pair.y
    return (
        frame.gain * potential + (pair.x - source_mean) @ (target_mean - target_centre),
        frame.gain * conjugate + (pair.y - target_centre) @ (source_mean - source_centre),
    )


@torch.no_grad()
def _terms_under_cost(model: Model, pair: Pair, workers: Workers | None) -> tuple[Tensor, Tensor]:
    """psi(x) and its conjugate at y. The Gaussian map has no such potential, and counts as 0."""
    if not isinstance(network := model.network, CostMap):
        return 0 * pair.a, 0 * pair.b
    x, y, condition = pair.x.float(), pair.y.float(), pair.condition_rows(len(pair.y))
    potential = network.potential(x, pair.condition_rows(len(x)))
    costs = network.cost.matrix(pair.y.numpy(), pair.x[:_ANCHORS].numpy())
    starts = [x[(costs + potential[:_ANCHORS].numpy()).argmin(1)]]
    starts += [y if model.inverse_network is None else model.inverse_network(y, condition)]

    def search(start: Tensor) -> Peak:
        return cost_transform(network, y, start, condition, _REFINEMENT_STEPS // 2)

    peak = higher(*(workers or Workers(1)).map("searches", search, starts))
    return potential.double(), estimated_height(network, peak, y).double()


@torch.no_grad()
def _energy_terms(
    model: Model, pair: Pair, workers: Workers | None, cost: Cost
) -> tuple[Tensor, Tensor]:
    """Each point's share of the energy distance, without the part that no map can change."""
    x, y = pair.x[:_ENERGY_ROWS], cost.embed(pair.y[:_ENERGY_ROWS])
    a, b = _leading(pair.a, len(x)), _leading(pair.b, len(y))
    mapped = cost.embed(model.pushforward()(x, pair.condition_rows(len(x)))) - b @ y
    across = torch.cdist(mapped, y - b @ y)
    within = torch.cdist(mapped, mapped) @ a / (1 - a @ a)
    return 2 * (across @ b - within) + a @ within, 2 * (a @ across - a @ across @ b)
