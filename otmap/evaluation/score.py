"""Rank maps on held-out points, without the true map.

The semi-dual value E f(x) + E f*(y) of a potential f exceeds its minimum by about half the
squared error of the map that f gives (Vacher and Vialard, 2022). Unlike a held-out W2 distance,
it does not reward a map for shrinking. A map without a potential is ranked by energy distance.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from otmap._runtime.workers import Workers
from otmap.evaluation.conjugate import conjugate_value
from otmap.evaluation.strata import Strata, restratified
from otmap.interfaces.batch import Pair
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
    """

    def __init__(
        self,
        held_out: Sequence[Pair],
        baseline: Model,
        by_potential: bool,
        ties: bool = False,
        wholes: Sequence[Pair] = (),
    ) -> None:
        self._strata: list[list[Strata | None]] = [[None, None]] * len(held_out)
        if wholes:
            held_out, self._strata = map(
                list, zip(*map(restratified, held_out, wholes), strict=True)
            )
        self._pairs, self._ties = held_out, ties
        self._terms = _semidual_terms if by_potential else _energy_terms
        self._baseline = [self._terms(baseline, pair, None) for pair in held_out]
        variance = sum(
            float(pair.b @ (pair.y - pair.b @ pair.y).square().sum(1)) for pair in held_out
        )
        # In these units a semi-dual score is about the change in L2-UVP, as a fraction.
        unit = variance / 2 if by_potential else (variance * len(held_out)) ** 0.5
        self._unit = unit or 1.0

    def __call__(self, model: Model, workers: Workers | None = None) -> Score:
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
        return Score(value / self._unit, error, deviations if self._ties else None)


def _leading(weights: Tensor, count: int) -> Tensor:
    return weights[:count] / weights[:count].sum()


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
def _energy_terms(model: Model, pair: Pair, workers: Workers | None) -> tuple[Tensor, Tensor]:
    """Each point's share of the energy distance, without the part that no map can change."""
    x, y = pair.x[:_ENERGY_ROWS], pair.y[:_ENERGY_ROWS]
    a, b = _leading(pair.a, len(x)), _leading(pair.b, len(y))
    mapped = model(x, pair.condition_rows(len(x))) - b @ y
    across = torch.cdist(mapped, y - b @ y)
    within = torch.cdist(mapped, mapped) @ a / (1 - a @ a)
    return 2 * (across @ b - within) + a @ within, 2 * (a @ across - a @ across @ b)
