"""From what the user passed to `fit` to checked pairs of samples."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import sparse
from torch import Tensor

from otmap._runtime.limits import MAX_COLUMNS, MAX_TRAINING_VALUES, check_limit
from otmap.errors import DataError, IncompatibleError, OtmapWarning
from otmap.interfaces.batch import Pair
from otmap.interfaces.cost import DEFAULT_COST, Cost
from otmap.interfaces.foreign import as_pandas
from otmap.metadata.units import MapUnits
from otmap.samples.bounds import BoundsChoice, choose_bounds
from otmap.samples.components import ComponentChoice, Components, component_count
from otmap.samples.conditions import Conditions, Periods, condition_table
from otmap.samples.coordinates import Coordinates
from otmap.samples.frames import choose_columns, is_named, select_columns, units_of, with_cycles
from otmap.samples.grouping import Side, group
from otmap.samples.labels import encode_labels, spellings
from otmap.samples.points import as_tensor, check_finite
from otmap.samples.wide import WideSample, checked_sparse, in_coordinates

#: Points drawn from a sampler function.
SAMPLER_DRAWS = 100_000
#: Beyond these columns, a network needs so many rows for each to learn from them all.
_MANY_COLUMNS, _ROWS_PER_COLUMN = 200, 50
#: Rows of a wide sample in which its bounds are looked for.
_BOUNDS_ROWS = 5000


@dataclass(frozen=True)
class Sample:
    """One side as the user gave it."""

    label: str
    points: Any
    weights: Any = None
    condition: Any = None
    labels: Any = None


@dataclass(frozen=True)
class Wide:
    """All the columns of data whose pairs hold only scores in principal components."""

    samples: Sequence[WideSample]
    components: Components
    bounds: np.ndarray | None
    #: The user did not ask for components, and so expects every column to be mapped.
    is_automatic: bool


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
    wide: Wide | None = None
    units: MapUnits = field(default_factory=MapUnits)

    def pairs_of_round(self, number: int) -> list[Pair]:
        assert self.draw is not None
        samples = [*map(_drawn, self.draw(number))]
        points = [_dense(_points(sample, self.columns)) for sample in samples]
        return pair_up(samples, [*map(self.coordinates.encode, points)], self.conditions, 0)[0]

    @property
    def is_bounded(self) -> bool:
        return (self.wide or self).bounds is not None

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
    roles: dict[str, Sequence[str]] = {}
    for role, names in (("condition", condition), ("weights", weights), ("labels", labels)):
        if names is None:
            continue
        listed = [names] if isinstance(names, str) else names
        if not isinstance(listed, list | tuple) or not all(isinstance(n, str) for n in listed):
            raise DataError(
                f"`{role}` names a DataFrame's columns. Pass values as source_{role} and "
                f"target_{role}."
            )
        roles[role] = listed
    also = [name for listed in roles.values() for name in listed]
    samples = tuple(
        replace(s, points=with_cycles(as_pandas(s.points, True, also), also))
        for s in (source, target)
    )
    for role, listed in roles.items():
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
    components: ComponentChoice = None,
    compares: bool = False,
    period: Periods = None,
) -> Dataset:
    """A fit that `compares` objectives leaves "auto" free to prefer components."""
    samples = [_drawn(source), _drawn(target)]
    names, left_alone = _column_names(samples, columns, ignore)
    x, y = (_points(sample, names) for sample in samples)
    if x.shape[1] != y.shape[1]:
        raise DataError(
            f"The source has {x.shape[1]} dimensions and the target has {y.shape[1]}. "
            "A map needs the same columns on both sides."
        )
    units = MapUnits(*(_units(sample, names) for sample in samples))
    if unsure := units.unconfirmed(names or range(1, x.shape[1] + 1)):
        warnings.warn(unsure, OtmapWarning, stacklevel=5)
    dim, rows = x.shape[1], min(x.shape[0], y.shape[0], MAX_TRAINING_VALUES // x.shape[1])
    is_wide = compares and cost.quadratic and dim > _MANY_COLUMNS and rows < _ROWS_PER_COLUMN * dim
    if count := component_count(components, dim, rows, is_wide):
        if not cost.quadratic:
            raise IncompatibleError("Only the default cost can be learnt in principal components.")
        coordinates = Coordinates(dim, transform, scale, names)
        wide, scores = _reduced((x, y), coordinates, count, bounds, names, seed)
        conditions = _conditions(samples, scores, period)
        pairs, label_names = pair_up(samples, scores, conditions, seed, numbered=True)
        wide = replace(wide, is_automatic=components == "auto")
        return Dataset(
            pairs, coordinates, conditions, names, left_alone, label_names, wide=wide, units=units
        )

    thinned = [
        thinned_sparse(sample, side, seed) for sample, side in zip(samples, (x, y), strict=True)
    ]
    samples, (x, y) = [sample for sample, _ in thinned], (_dense(side) for _, side in thinned)
    coordinates = Coordinates(dim, transform, scale, names, cost.adapted_to(y))
    coordinates.check_domain(x, "the source", names)
    coordinates.check_domain(y, "the target", names)
    coordinates.fit_scale(x, y)
    conditions = _conditions(samples, (x, y), period)
    limits = choose_bounds(bounds, x.numpy(), y.numpy(), names, units)
    if not cost.flat and limits is not None:
        if not (isinstance(bounds, str) and bounds.lower() == "auto"):
            raise IncompatibleError("A curved space has no bounds. Leave them out under this cost.")
        limits = None
    pairs, label_names = pair_up(samples, [*map(coordinates.encode, (x, y))], conditions, seed)
    return Dataset(
        pairs, coordinates, conditions, names, left_alone, label_names, limits, units=units
    )


def _conditions(samples: Sequence[Sample], points: Sequence[Tensor], period: Periods) -> Conditions:
    tables = [
        condition_table(sample.condition, len(own), sample.label)
        for sample, own in zip(samples, points, strict=True)
        if sample.condition is not None
    ]
    return Conditions.learn(pd.concat(tables) if tables else pd.DataFrame(), period)


def _units(sample: Sample, names: list[str] | None) -> list[str]:
    """Empty if no column states any."""
    if not isinstance(frame := sample.points, pd.DataFrame) or "units" not in frame.attrs:
        return []
    named = names is not None and is_named(frame)
    return units_of(frame, select_columns(frame, names or [], sample.label) if named else [*frame])


def _reduced(
    sides: Sequence[Any],
    coordinates: Coordinates,
    count: int,
    bounds: BoundsChoice,
    names: list[str] | None,
    seed: int,
) -> tuple[Wide, list[Tensor]]:
    """It sets the scale of the `coordinates`. The tensors are each side's scores."""
    given = [WideSample.of(side.numpy() if isinstance(side, Tensor) else side) for side in sides]
    samples = in_coordinates(given, coordinates, ("the source", "the target"), names)
    components, scores = Components.learn(samples, count, seed)
    rng = np.random.default_rng(seed)
    x, y = (each.rows(np.sort(rng.permutation(len(each))[:_BOUNDS_ROWS])) for each in given)
    wide = Wide(samples, components, choose_bounds(bounds, x, y, names), False)
    return wide, [*map(torch.from_numpy, scores)]


def thinned_sparse(
    sample: Sample, points: Any, seed: int, values: int = MAX_TRAINING_VALUES
) -> tuple[Sample, Any]:
    """The rows of a sparse matrix that are worth making dense, with what is known of them."""
    count, most = points.shape[0], values // points.shape[1]
    if not sparse.issparse(points) or count <= most:
        return sample, points
    rows = _drawn_rows(np.arange(count), most, sample.label, seed)
    known: dict[str, Any] = {"weights": _weights(sample, count)[rows]}
    if sample.condition is not None:
        known["condition"] = condition_table(sample.condition, count, sample.label).iloc[rows]
    if sample.labels is not None:
        codes, words = spellings(sample.labels, count, sample.label)
        known["labels"] = np.array(words)[codes[rows]]
    return replace(sample, points=points[rows], **known), points[rows]


def _drawn_rows(rows: np.ndarray, most: int, label: str, seed: int) -> np.ndarray:
    message = f"Using {most:,} of the {label}'s {len(rows):,} rows, drawn at random."
    warnings.warn(message, OtmapWarning, stacklevel=3)
    return np.sort(np.random.default_rng(seed).choice(rows, most, replace=False))


def _dense(points: Any) -> Tensor:
    values = as_tensor(points, "sample")
    return values.to(torch.float64, copy=values.is_inference())


def pair_up(
    samples: Sequence[Sample],
    points: Sequence[Tensor],
    conditions: Conditions,
    seed: int,
    numbered: bool = False,
) -> tuple[list[Pair], list[str]]:
    """The pair of each condition, and the names of the labels."""
    codes: Sequence[np.ndarray | None] = [None, None]
    names: list[str] = []
    if any(sample.labels is not None for sample in samples):
        codes, names = encode_labels([sample.labels for sample in samples], [*map(len, points)])
    source, target = (
        weighted_side(sample, own, conditions, seed, labels, numbered)
        for sample, own, labels in zip(samples, points, codes, strict=True)
    )
    return group(source, target, conditions), names


def weighted_side(
    sample: Sample,
    points: Tensor,
    conditions: Conditions,
    seed: int,
    labels: np.ndarray | None = None,
    numbered: bool = False,
) -> Side:
    """The sample with its weights and encoded condition, without weightless or surplus rows."""
    side = Side(points, _weights(sample, len(points)), labels=labels)
    side = replace(side, numbers=np.arange(len(points))) if numbered else side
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
        keep = _drawn_rows(keep, most, sample.label, seed)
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


def _points(sample: Sample, names: list[str] | None) -> Any:
    """A checked tensor, or a sparse matrix."""
    points = sample.points
    if names is not None and is_named(points):
        points = points[select_columns(points, names, sample.label)]
    is_sparse = sparse.issparse(points) and points.ndim == 2
    values = points if is_sparse else as_tensor(points, sample.label).detach().cpu()
    if values.ndim == 1:
        values = values[:, None]
    if values.ndim != 2 or 0 in values.shape:
        raise DataError(
            f"The {sample.label} has shape {tuple(values.shape)}. It must be a table of numbers "
            "with one point a row."
        )
    check_limit("Dimensions", values.shape[1], MAX_COLUMNS, "Keep the columns that vary most.")
    if names is not None and len(names) != values.shape[1]:
        raise DataError(
            f"The {sample.label} has {values.shape[1]} dimensions, but {len(names)} columns are "
            "to be mapped. A map needs the same columns on both sides."
        )
    if is_sparse:
        return checked_sparse(values, sample.label, names)
    check_finite(values, sample.label, names)
    return values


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
