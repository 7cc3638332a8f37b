"""From what the user passed to `fit` to checked pairs of samples."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from otmap._runtime.limits import MAX_DIMENSIONS, MAX_TRAINING_VALUES, check_limit
from otmap.errors import DataError, IncompatibleError, OtmapWarning
from otmap.interfaces.batch import Pair
from otmap.interfaces.cost import DEFAULT_COST, Cost
from otmap.interfaces.foreign import as_pandas
from otmap.samples.bounds import BoundsChoice, choose_bounds
from otmap.samples.conditions import Conditions, condition_table
from otmap.samples.coordinates import Coordinates
from otmap.samples.frames import choose_columns, is_named, select_columns
from otmap.samples.grouping import Side, group
from otmap.samples.labels import encode_labels
from otmap.samples.points import as_tensor, check_finite

#: Points drawn from a sampler function.
SAMPLER_DRAWS = 100_000


@dataclass(frozen=True)
class Sample:
    """One side as the user gave it."""

    label: str
    points: Any
    weights: Any = None
    condition: Any = None
    labels: Any = None


@dataclass(frozen=True)
class Dataset:
    """Pairs in the coordinates of the cost, in float64 on the host, and how to get there."""

    pairs: list[Pair]
    coordinates: Coordinates
    conditions: Conditions
    columns: list[str] | None
    #: The frames' other columns, each with the reason.
    left_alone: dict[str, str] = field(default_factory=dict)
    #: What the numbers in the pairs' labels stand for.
    label_names: Sequence[str] = ()
    #: In the user's units, as `choose_bounds` gives them.
    bounds: np.ndarray | None = None
    #: Gives the samples of a later round, if training is to have fresh points.
    draw: Callable[[int], tuple[Sample, Sample]] | None = None

    def pairs_of_round(self, number: int) -> list[Pair]:
        assert self.draw is not None
        samples = [*map(_drawn, self.draw(number))]
        points = [_points(sample, self.columns) for sample in samples]
        return pair_up(samples, [*map(self.coordinates.encode, points)], self.conditions, 0)[0]

    @property
    def dim(self) -> int:
        return self.pairs[0].x.shape[1]


def take_named(
    source: Sample,
    target: Sample,
    condition: str | Sequence[str] | None,
    weights: str | None,
    labels: str | None = None,
) -> tuple[Sample, Sample]:
    """Move the named condition, weight and label columns out of the frames that have them."""
    samples = tuple(replace(s, points=as_pandas(s.points, unmasked=True)) for s in (source, target))
    for role, names in (("condition", condition), ("weights", weights), ("labels", labels)):
        if names is None:
            continue
        listed = [names] if isinstance(names, str) else names
        if not isinstance(listed, list | tuple) or not all(isinstance(n, str) for n in listed):
            raise DataError(
                f"`{role}` names a DataFrame's columns. Pass values as source_{role} and "
                f"target_{role}."
            )
        moved = _take(samples[0], role, listed), _take(samples[1], role, listed)
        if moved[0] is samples[0] and moved[1] is samples[1]:
            raise DataError(f"Neither sample has the {role} column {', '.join(listed)}.")
        samples = moved
    return samples[0], samples[1]


def prepare(
    source: Sample,
    target: Sample,
    *,
    columns: Sequence[str] | None = None,
    ignore: Sequence[str] = (),
    transform: str | None = None,
    scale: str | None = None,
    seed: int = 0,
    bounds: BoundsChoice = None,
    cost: Cost = DEFAULT_COST,
) -> Dataset:
    samples = [_drawn(source), _drawn(target)]
    names, left_alone = _column_names(samples, columns, ignore)
    x, y = (_points(sample, names) for sample in samples)
    if x.shape[1] != y.shape[1]:
        raise DataError(
            f"The source has {x.shape[1]} dimensions and the target has {y.shape[1]}. "
            "A map needs the same columns on both sides."
        )
    coordinates = Coordinates(x.shape[1], transform, scale, names, cost.adapted_to(y))
    coordinates.check_domain(x, "the source", names)
    coordinates.check_domain(y, "the target", names)
    coordinates.fit_scale(x, y)
    tables = [
        condition_table(sample.condition, len(points), sample.label)
        for sample, points in zip(samples, (x, y), strict=True)
        if sample.condition is not None
    ]
    conditions = Conditions.learn(pd.concat(tables)) if tables else Conditions()
    limits = choose_bounds(bounds, x.numpy(), y.numpy(), names)
    if not cost.flat and limits is not None:
        if not (isinstance(bounds, str) and bounds.lower() == "auto"):
            raise IncompatibleError("A curved space has no bounds. Leave them out under this cost.")
        limits = None
    pairs, label_names = pair_up(samples, [*map(coordinates.encode, (x, y))], conditions, seed)
    return Dataset(pairs, coordinates, conditions, names, left_alone, label_names, limits)


def pair_up(
    samples: Sequence[Sample], points: Sequence[Tensor], conditions: Conditions, seed: int
) -> tuple[list[Pair], list[str]]:
    """The pair of each condition, and the names of the labels."""
    codes: Sequence[np.ndarray | None] = [None, None]
    names: list[str] = []
    if any(sample.labels is not None for sample in samples):
        codes, names = encode_labels([sample.labels for sample in samples], [*map(len, points)])
    source, target = (
        weighted_side(sample, own, conditions, seed, labels)
        for sample, own, labels in zip(samples, points, codes, strict=True)
    )
    return group(source, target, conditions), names


def weighted_side(
    sample: Sample,
    points: Tensor,
    conditions: Conditions,
    seed: int,
    labels: np.ndarray | None = None,
) -> Side:
    """The sample with its weights and encoded condition, without weightless or surplus rows."""
    side = Side(points, _weights(sample, len(points)), labels=labels)
    if sample.condition is not None:
        table = condition_table(sample.condition, len(points), sample.label)
        if len(conditions.columns) == table.shape[1] == 1:
            table.columns = conditions.names
        encoded = conditions.encode(table, len(points))
        side = replace(side, condition=None if encoded is None else encoded.numpy())
    keep = np.flatnonzero(side.weights.numpy())
    if len(keep) < 2:
        raise DataError(
            f"The {sample.label} has {len(keep)} usable row{'s' * (len(keep) != 1)}. "
            "A map needs at least 2 on each side, and far more to be of use."
        )
    if len(keep) > (most := MAX_TRAINING_VALUES // points.shape[1]):
        message = f"Using {most:,} of the {sample.label}'s {len(keep):,} rows, drawn at random."
        warnings.warn(message, OtmapWarning, stacklevel=2)
        keep = np.sort(np.random.default_rng(seed).choice(keep, most, replace=False))
    return side if len(keep) == len(side) else side.rows(keep)


def _take(sample: Sample, role: str, names: Sequence[str]) -> Sample:
    frame = sample.points
    if not isinstance(frame, pd.DataFrame) or not set(names) & set(map(str, frame.columns)):
        return sample
    labels = select_columns(frame, names, sample.label)
    return replace(sample, points=frame.drop(columns=labels), **{role: frame[labels]})


def _drawn(sample: Sample) -> Sample:
    points = sample.points(SAMPLER_DRAWS) if callable(sample.points) else sample.points
    return replace(sample, points=as_pandas(points, unmasked=True))


def _column_names(
    samples: list[Sample], columns: Sequence[str] | None, ignore: Sequence[str]
) -> tuple[list[str] | None, dict[str, str]]:
    frames = {sample.label: sample.points for sample in samples if is_named(sample.points)}
    names = None if columns is None else _as_names(columns)
    if frames:
        return choose_columns(frames, names, _as_names(ignore))
    if names is None and len(ignore):
        raise DataError(f"Cannot ignore {', '.join(_as_names(ignore))}: no sample has names.")
    return names, {}


def _as_names(columns: Sequence[str]) -> list[str]:
    return [columns] if isinstance(columns, str) else [str(name) for name in columns]


def _points(sample: Sample, names: list[str] | None) -> Tensor:
    points = sample.points
    if names is not None and is_named(points):
        points = points[select_columns(points, names, sample.label)]
    values = as_tensor(points, sample.label).detach().cpu()
    if values.ndim == 1:
        values = values[:, None]
    if values.ndim != 2 or 0 in values.shape:
        raise DataError(
            f"The {sample.label} has shape {tuple(values.shape)}. It must be a table of numbers "
            "with one point a row."
        )
    check_limit(
        "Dimensions", values.shape[1], MAX_DIMENSIONS, "Reduce them first, for example by PCA."
    )
    if names is not None and len(names) != values.shape[1]:
        raise DataError(
            f"The {sample.label} has {values.shape[1]} dimensions, but {len(names)} columns are "
            "to be mapped. A map needs the same columns on both sides."
        )
    check_finite(values, sample.label, names)
    return values.to(torch.float64, copy=values.is_inference())


def _weights(sample: Sample, rows: int) -> Tensor:
    if sample.weights is None:
        return torch.ones(rows, dtype=torch.float64)
    weights = as_tensor(sample.weights, f"{sample.label}'s weights").detach().cpu().double()
    if weights.numel() != rows:
        raise DataError(f"The {sample.label} has {rows} rows, but {weights.numel()} weights.")
    weights = weights.reshape(rows)
    if not (usable := weights.isfinite() & (weights >= 0)).all():
        row = int((~usable).nonzero()[0])
        raise DataError(
            f"The {sample.label}'s weight in row {row + 1} is {weights[row]:g}. "
            "Weights must be finite and not negative."
        )
    return weights / weights.max().clamp(min=1e-300)
