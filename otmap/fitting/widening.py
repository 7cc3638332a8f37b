"""After a map in components: the steps that follow it in each column, and its test on them all."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from otmap.evaluation.diagnosis import Background, Examination, gather_evidence
from otmap.fitting.changes import blended, real_shares
from otmap.fitting.holdout import Fold
from otmap.fitting.marginals import bounds_step, encoded, needs_ranks, ranked_knots, straight_knots
from otmap.interfaces.batch import Pair
from otmap.interfaces.metric import Measurement
from otmap.registry import create
from otmap.samples.dataset import Dataset
from otmap.samples.labels import rows_of
from otmap.samples.resampling import weighted_order
from otmap.samples.wide import WideSample
from otmap.training.precondition import gaussian_model
from otmap.transport.finish import Marginals
from otmap.transport.model import Model
from otmap.transport.reduced import ReducedModel

#: Rows from which the columns' distributions are found.
_ROWS = 5000
#: Values, and least rows, of each side that are tested.
_TESTED_VALUES, _LEAST_TESTED = 2_000_000, 100
#: The standard metrics that can see what the components leave out.
_ON_ALL_COLUMNS = "energy", "spread", "marginals"


class _Moved(NamedTuple):
    """Rows of equal weight, their moves in the components, and rows of the target."""

    starts: WideSample
    moves: np.ndarray
    goals: WideSample


@torch.no_grad()
def widened(inner: Model, pairs: Sequence[Pair], data: Dataset, inverse: bool) -> ReducedModel:
    """`inner` was trained on `pairs`, which hold the scores of the data's rows."""
    wide = data.wide
    assert wide is not None
    model, rng = ReducedModel.of(inner, wide.components), np.random.default_rng(0)
    if wide.bounds is None and not wide.is_automatic:
        return model
    generator, most = torch.Generator().manual_seed(0), int(_ROWS / len(pairs) ** 0.5)
    conditions = torch.stack(
        [pair.x.new_zeros(0) if pair.condition is None else pair.condition for pair in pairs]
    )
    for side in (0, 1)[: 1 + inverse]:
        cases = []
        for pair in pairs:
            drawn = [weighted_order(w.numpy(), rng, min(most, len(w))) for w in (pair.a, pair.b)]
            rows = [wide.samples[k].rows(rows_of(pair)[k][drawn[k]]) for k in (0, 1)]
            scores = (pair.x, pair.y)[side][drawn[side]]
            images = inner(scores, pair.condition_rows(len(scores)), bool(side), generator)
            cases.append(_Moved(rows[side], (images - scores).numpy(), rows[1 - side]))
        finish, ends = model.finish_of(bool(side)), None
        if wide.bounds is not None:
            finish.bounds = bounds_step(wide.bounds[side], data.coordinates)
            ends = encoded(wide.bounds[side], data.coordinates).numpy()
        axes = wide.components.axes
        finish.marginals = _column_steps(cases, axes, ends, conditions, wide.is_automatic)
    return model


def _column_steps(
    cases: Sequence[_Moved],
    axes: np.ndarray,
    ends: np.ndarray | None,
    conditions: Tensor,
    matches_moments: bool,
) -> Marginals | None:
    """Columns with a spike or a bound go by rank, and the rest to the target's mean and spread."""
    rows = [len(side) for case in cases for side in (case.starts, case.goals)]
    size, dim = int(np.clip(np.median(rows) ** 0.5, 16, 48)), len(axes)
    knots, ranked = np.zeros((len(cases), dim, 2, size)), np.zeros(dim, bool)
    moments = np.zeros((len(cases), 2, 3, dim))
    real = [real_shares(case.starts, case.goals) for case in cases]
    sides = [side.columns(sum(rows)) for case in cases for side in (case.starts, case.goals)]
    for parts in zip(*sides, strict=True):
        some, starts = parts[0][0], [values for _, values in parts[::2]]
        each = zip(starts, parts[1::2], real, strict=True)
        goals = [blended(x, y, shares[some]) for x, (_, y), shares in each]
        images = [x + c.moves @ axes[some].T for x, c in zip(starts, cases, strict=True)]
        if ends is not None:
            goals = [goal.clip(*ends[:, some]) for goal in goals]
            constant = np.ptp(np.vstack(goals), 0) == 0
            ranked[some] = constant | needs_ranks(images, goals, ends[:, some])
        for k, both in enumerate(zip(images, goals, strict=True)):
            chosen = np.flatnonzero(ranked[some])
            knots[k, some.start + chosen] = ranked_knots(*both, chosen, size)
            moments[k, :, :, some] = [_moments(values) for values in both]
    if matches_moments and not ranked.all():
        knots[:, ~ranked] = [straight_knots(own, goal, size) for own, goal in moments[..., ~ranked]]
    if not len(columns := np.flatnonzero(ranked | matches_moments)):
        return None
    tensors = {"columns": torch.from_numpy(columns), "knots": torch.from_numpy(knots[:, columns])}
    return Marginals(conditions=conditions.clone(), **tensors)


def _moments(values: np.ndarray) -> list[np.ndarray]:
    """Each column's mean, its variance, and the squared error of that variance's logarithm."""
    squares = np.square(values - values.mean(0))
    variances = squares.mean(0)
    return [values.mean(0), variances, squares.var(0) / (len(values) * variances**2 + 1e-300)]


def examined_in_all_columns(
    in_components: Examination, inner: Model, fold: Fold, data: Dataset
) -> Examination:
    """The components may match where the rest does not, so a flag from either view stands."""
    wide = data.wide
    assert wide is not None
    seen, rng, held_out = in_components.evidence, np.random.default_rng(0), fold.held_out
    model = widened(inner, fold.train, data, inverse=False)
    most = max(_LEAST_TESTED, _TESTED_VALUES // (model.network.dim * len(held_out)))
    pairs = []
    for pair in held_out:
        taken = [rng.permutation(len(weights))[:most] for weights in (pair.a, pair.b)]
        x, y = (wide.samples[k].rows(rows_of(pair)[k][taken[k]]).dense() for k in (0, 1))
        a, b = pair.a[taken[0]], pair.b[taken[1]]
        pairs.append(
            Pair(torch.tensor(x), torch.tensor(y), a / a.sum(), b / b.sum(), pair.condition)
        )
    background = Background(
        model.unfinished,
        data.columns,
        balance_settings=seen.balance_settings,
        remedies=replace(seen.remedies, components=True),
        drawn=seen.drawn,
    )
    names = [data.conditions.spell(pair.condition) for pair in pairs]
    baseline = ReducedModel.of(gaussian_model(fold.train), wide.components)
    function = model.pushforward(seen.balance_settings.seed)
    evidence = gather_evidence(function, [baseline] * len(pairs), pairs, names, background)
    standard: dict[str, Measurement] = dict(in_components.standard)
    for name in _ON_ALL_COLUMNS:
        if (found := create("metric", name).measure(evidence)) is not None:
            earlier = standard.get(name)
            standard[name] = replace(found, flag=(earlier and earlier.flag) or found.flag)
    return Examination(evidence, standard)
