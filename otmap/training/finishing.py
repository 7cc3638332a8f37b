"""Fit the steps that follow the network, once it is trained."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from otmap.interfaces.batch import Pair
from otmap.samples.bounds import spikes
from otmap.samples.dataset import Dataset
from otmap.samples.knots import matching_knots
from otmap.samples.populations.census import Census
from otmap.samples.populations.mixture import products
from otmap.samples.resampling import weighted_order
from otmap.transport.finish import Bounds, Finish, Marginals, SharedMass
from otmap.transport.model import CHUNK_ROWS, Model

_ROWS, _MOST_VALUES = 30_000, 2_000_000
#: With more than this share of a column past its bound, clipping would leave a false spike.
_OVERFLOW = 0.002
_LEAST_KNOTS, _MOST_KNOTS = 16, 128


def finished(
    model: Model, pairs: Sequence[Pair], data: Dataset, censuses: Sequence[Census], inverse: bool
) -> Model:
    """The model was trained on `pairs`. Without `censuses`, every point follows it."""
    directions = (False, True)[: 1 + inverse]
    finishes = [_finish(model, pairs, data, censuses, backward) for backward in directions]
    back = model.inverse_network if inverse else None
    return Model(model.preconditioner, model.network, back, *finishes)


def encoded(bounds: np.ndarray, data: Dataset) -> Tensor:
    """In the cost's coordinates. An end beyond the transform's own domain limits nothing."""
    given = torch.from_numpy(bounds)
    ends = torch.where(given.isinf(), given, data.coordinates.encode(given))
    return ends.nan_to_num(-torch.inf, torch.inf, -torch.inf)


@torch.no_grad()
def _finish(
    model: Model, pairs: Sequence[Pair], data: Dataset, censuses: Sequence[Census], inverse: bool
) -> Finish:
    side = int(inverse)
    if data.bounds is None and not censuses:
        return Finish()
    rng = np.random.default_rng(0)
    most = int(min(_ROWS, max(1000, _MOST_VALUES / data.dim)) / len(pairs) ** 0.5)
    starts, images, goals = [], [], []
    for pair in pairs:
        x, y = (
            points[weighted_order(weights.numpy(), rng, min(most, len(points)))]
            for points, weights in ((pair.x, pair.a), (pair.y, pair.b))[:: -1 if inverse else 1]
        )
        parts = x.split(CHUNK_ROWS)
        mapped = [model.unfinished(part, pair.condition_rows(len(part)), inverse) for part in parts]
        starts.append(x.numpy())
        images.append(torch.cat(mapped).numpy())
        goals.append(y.numpy())
    conditions = torch.stack(
        [pair.x.new_zeros(0) if pair.condition is None else pair.condition for pair in pairs]
    )
    finish = Finish()
    if data.bounds is not None:
        given, ends = torch.from_numpy(data.bounds[side]), encoded(data.bounds[side], data)
        finish.bounds = Bounds(given=given, encoded=ends) if given.isfinite().any() else None
        finish.marginals = _marginals(images, goals, ends.numpy(), conditions)
    if censuses:
        whole = [(pair.x, pair.y)[side].numpy() for pair in data.pairs]
        parts = [_parts(*each, side) for each in zip(censuses, whole, starts, images, strict=True)]
        stacked = {name: _stacked([each[name] for each in parts], name) for name in parts[0]}
        finish.shared = SharedMass(conditions=conditions.clone(), **stacked)
    return finish


def _marginals(
    images: Sequence[np.ndarray],
    goals: Sequence[np.ndarray],
    bounds: np.ndarray,
    conditions: Tensor,
) -> Marginals | None:
    """A smooth map can neither make a spike nor stop at a bound, so those columns go by rank."""
    goals = [goal.clip(*bounds) for goal in goals]
    mapped = np.vstack(images)
    overflows = ((mapped < bounds[0]) | (mapped > bounds[1])).mean(0) > _OVERFLOW
    columns = [
        j
        for j, overflow in enumerate(overflows)
        if overflow or any(spikes(goal[:, j], bounds[:, j].tolist()) for goal in goals)
    ]
    if not columns:
        return None
    rows = np.median(
        [min(len(image), len(goal)) for image, goal in zip(images, goals, strict=True)]
    )
    size = int(np.clip(rows**0.5, _LEAST_KNOTS, _MOST_KNOTS))
    knots = [
        [matching_knots(image[:, j], goal[:, j], size) for j in columns]
        for image, goal in zip(images, goals, strict=True)
    ]
    return Marginals(
        conditions=conditions, columns=torch.tensor(columns), knots=torch.tensor(np.array(knots))
    )


def _parts(
    census: Census, whole: np.ndarray, x: np.ndarray, mapped: np.ndarray, side: int
) -> dict[str, Any]:
    """The tensors of `SharedMass` for one condition. `x` is drawn from the shared mass."""
    classifier = census.classifiers[side]
    view, parts, belongs = classifier.view, classifier.parts, classifier.belongs
    memberships = np.vstack([each for _, each in classifier.part_memberships(x)])
    sizes, trusted = memberships.sum(0), belongs @ census.has_counterpart
    some = whole[np.random.default_rng(0).permutation(len(whole))[:CHUNK_ROWS]]
    densities = parts.left_out_log_density(products(view(some)))
    rare, usual = np.quantile(densities, [0.001, 0.5])
    pulled = (parts.precisions @ parts.means[..., None])[..., 0]
    return {
        "centre": view.centre,
        "basis": view.basis,
        "constant": np.log(parts.shares) + parts.log_peaks - (pulled * parts.means).sum(1) / 2,
        "linear": pulled.T,
        "square": -parts.precisions.transpose(1, 2, 0) / 2,
        "fringe": rare - np.array([0.5, 1.0]) * (usual - rare + 1),
        "shared": belongs @ census.shared(side),
        "trusted": trusted,
        "means": parts.means,
        "moves": memberships.T @ (mapped - x) / sizes[:, None],
        "say": sizes * np.maximum(trusted, 1e-9) / sizes.sum(),
    }


def _stacked(arrays: Sequence[np.ndarray], name: str) -> Tensor:
    """Conditions differ in their numbers of parts, so the rest are ones that no point is in."""
    shape = np.max([array.shape for array in arrays], axis=0)
    fill = -1e30 if name == "constant" else 0.0
    padded = [
        np.pad(array, [(0, more) for more in shape - array.shape], constant_values=fill)
        for array in arrays
    ]
    return torch.from_numpy(np.stack(padded))
