"""The fourth stage: fit the steps that follow the network, and assemble the map."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from otmap.fitting.balancing import Balanced
from otmap.fitting.choice import Choice
from otmap.fitting.marginals import bounds_step, encoded, needs_ranks, ranked_knots
from otmap.fitting.record import provenance_of
from otmap.fitting.widening import widened
from otmap.interfaces.balancer import Balance, Mixture
from otmap.interfaces.batch import Pair
from otmap.samples.bounds import spikes
from otmap.samples.dataset import Dataset
from otmap.samples.neighbourhoods import neighbourhood_mixture
from otmap.samples.resampling import weighted_order
from otmap.training.settings import Settings
from otmap.transport.finish import Finish, Marginals, SharedMass
from otmap.transport.model import CHUNK_ROWS, Model
from otmap.transport.transport_map import TransportMap

_ROWS, _MOST_VALUES = 30_000, 2_000_000
_LEAST_KNOTS, _MOST_KNOTS = 16, 128


def finish(choice: Choice, balanced: Balanced, settings: Settings) -> TransportMap:
    data, held_back = balanced.data, None if choice.refitted else choice.validation
    trained_on = balanced.pairs if held_back is None else held_back.fold.train
    inverse = settings.inverse or choice.outcome.model.network.owns_inverse
    model = finished(choice.outcome.model, trained_on, balanced, settings, inverse)
    model = model if data.wide is None else widened(model, trained_on, data, inverse)
    transport = TransportMap(model, data.coordinates, data.conditions, data.columns)
    transport.provenance = provenance_of(choice, balanced, settings)
    transport.source_support.fit(torch.cat([pair.x for pair in data.pairs]))
    transport.target_support.fit(torch.cat([pair.y for pair in data.pairs]))
    return transport


def finished(
    model: Model, pairs: Sequence[Pair], balanced: Balanced, settings: Settings, inverse: bool
) -> Model:
    """The model, which was trained on `pairs`, with its bounds, marginals and shared mass."""
    # Among clusters, a point that is in none belongs to one that the fit never saw, and a network
    # could throw it anywhere. So even a balanced map keeps a description of its clusters.
    clustered = all(getattr(pair, "strata", ()) for pair in balanced.pairs)
    # Such a point would not move as another cost has it.
    clustered &= balanced.data.coordinates.cost.quadratic
    guarded = clustered and settings.validate and (settings.compares or model.network.trainable)
    balances = balanced.balances if settings.unbalanced or guarded else ()
    steps = [
        _steps(model, pairs, balanced.data, balances, settings.unbalanced, backward)
        for backward in (False, True)[: 1 + inverse]
    ]
    back = model.inverse_network if inverse else None
    return Model(model.preconditioner, model.network, back, *steps)


def has_spikes(balanced: Balanced) -> bool:
    """Whether finishing will give some columns of any map the target's own distribution."""
    data = balanced.data
    return data.bounds is not None and any(
        spikes(column, ends.tolist())
        for pair in balanced.pairs
        for column, ends in zip(
            pair.y.numpy().T, encoded(data.bounds[0], data.coordinates).T, strict=True
        )
    )


@torch.no_grad()
def _steps(
    model: Model,
    pairs: Sequence[Pair],
    data: Dataset,
    balances: Sequence[Balance],
    unbalanced: bool,
    inverse: bool,
) -> Finish:
    side = int(inverse)
    if data.bounds is None and not balances:
        return Finish()
    rng, generator = np.random.default_rng(0), torch.Generator().manual_seed(0)
    most = int(min(_ROWS, max(1000, _MOST_VALUES / data.dim)) / len(pairs) ** 0.5)
    starts, images, goals = [], [], []
    for pair in pairs:
        x, y = (
            points[weighted_order(weights.numpy(), rng, min(most, len(points)))]
            for points, weights in ((pair.x, pair.a), (pair.y, pair.b))[:: -1 if inverse else 1]
        )
        chunks = x.split(CHUNK_ROWS)
        mapped = [
            model.unfinished(each, pair.condition_rows(len(each)), inverse, generator)
            for each in chunks
        ]
        starts.append(x.numpy())
        images.append(torch.cat(mapped).numpy())
        goals.append(y.numpy())
    conditions = torch.stack(
        [pair.x.new_zeros(0) if pair.condition is None else pair.condition for pair in pairs]
    )
    steps = Finish()
    if data.bounds is not None:
        steps.bounds = bounds_step(data.bounds[side], data.coordinates)
        ends = encoded(data.bounds[side], data.coordinates)
        # Under another cost matching ranks is not optimal, and a map's own inverse must undo it.
        if data.coordinates.cost.quadratic and not (inverse and model.inverse_network is None):
            steps.marginals = _marginals(
                *_pooled(images, goals, conditions, data.conditions.periodic), ends.numpy()
            )
    if balances:
        mixtures = [
            _mixture(*each, side, unbalanced) for each in zip(balances, data.pairs, strict=True)
        ]
        tensors = [_tensors(*each) for each in zip(mixtures, starts, images, strict=True)]
        stacked = {name: _stacked([each[name] for each in tensors], name) for name in tensors[0]}
        steps.shared = SharedMass(conditions=conditions.clone(), **stacked)
    return steps


def _pooled(
    images: list[np.ndarray], goals: list[np.ndarray], conditions: Tensor, periodic: Sequence[int]
) -> tuple[list[np.ndarray], list[np.ndarray], Tensor]:
    """One set of lines serves a whole period, or the map would jump from each bin to the next."""
    if not periodic:
        return images, goals, conditions
    kept, sets = conditions.index_fill(1, torch.tensor(periodic), 0).unique(
        dim=0, return_inverse=True
    )
    members = [(sets == k).nonzero()[:, 0] for k in range(len(kept))]
    images, goals = (
        [np.vstack([side[k] for k in own]) for own in members] for side in (images, goals)
    )
    return images, goals, kept


def _marginals(
    images: Sequence[np.ndarray],
    goals: Sequence[np.ndarray],
    conditions: Tensor,
    bounds: np.ndarray,
) -> Marginals | None:
    goals = [goal.clip(*bounds) for goal in goals]
    if not len(columns := np.flatnonzero(needs_ranks(images, goals, bounds))):
        return None
    rows = np.median(
        [min(len(image), len(goal)) for image, goal in zip(images, goals, strict=True)]
    )
    size = int(np.clip(rows**0.5, _LEAST_KNOTS, _MOST_KNOTS))
    knots = [ranked_knots(*sides, columns, size) for sides in zip(images, goals, strict=True)]
    return Marginals(
        conditions=conditions, columns=torch.tensor(columns), knots=torch.tensor(np.array(knots))
    )


def _mixture(balance: Balance, pair: Pair, side: int, unbalanced: bool) -> Mixture:
    points, weights = (
        (pair.x, pair.y)[side].numpy(),
        (balance.source_weights, balance.target_weights),
    )
    mixture = balance.mixture(side, points) or neighbourhood_mixture(points, weights[side])
    everything = np.ones(len(mixture.means))
    return mixture if unbalanced else replace(mixture, shared=everything, matched=everything)


def _tensors(mixture: Mixture, x: np.ndarray, mapped: np.ndarray) -> dict[str, Any]:
    """The tensors of `SharedMass` for one condition. `x` is drawn from the shared mass."""
    memberships = mixture.memberships(x)
    sizes = memberships.sum(0).clip(min=1e-30)
    pulled = (mixture.precisions @ mixture.means[..., None])[..., 0]
    return {
        "centre": mixture.centre,
        "basis": mixture.basis,
        "constant": mixture.log_peaks - (pulled * mixture.means).sum(1) / 2,
        "linear": pulled.T,
        "square": -mixture.precisions.transpose(1, 2, 0) / 2,
        "fringe": mixture.fringe,
        "shared": mixture.shared,
        "trusted": mixture.matched,
        "means": mixture.means,
        "moves": memberships.T @ (mapped - x) / sizes[:, None],
        "say": sizes * np.maximum(mixture.matched, 1e-9) / sizes.sum(),
    }


def _stacked(arrays: Sequence[np.ndarray], name: str) -> Tensor:
    """A condition with fewer components than another is padded with ones that hold no point."""
    shape = np.max([array.shape for array in arrays], axis=0)
    fill = -1e30 if name == "constant" else 0.0
    padded = [
        np.pad(array, [(0, more) for more in shape - array.shape], constant_values=fill)
        for array in arrays
    ]
    return torch.from_numpy(np.stack(padded))
