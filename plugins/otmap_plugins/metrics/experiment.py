"""Harm that a correction does to a whole experiment, and that no single batch shows."""

from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np
from scipy.sparse.csgraph import connected_components

from otmap import CorrectedBatches, Evidence, Flag, Measurement, Metric
from otmap_plugins.mixture.em import batch_weights
from otmap_plugins.mixture.fitting import refitted
from otmap_plugins.mixture.kmeans import squared_distances
from otmap_plugins.mixture.sample import Sample
from otmap_plugins.mixture.view import View

#: What counts as distortion: a factor in a column's spread, and a rise in the share of its ties.
_RESCALED, _PILED_UP = 2.0, 0.05
#: Two batches touch if one's cells have this part of their due share of neighbours in the other.
_TOUCHING, _GRAPH_ROWS, _NEIGHBOURS = 0.1, 2000, 10
_LEAST_CELLS, _NAMES_SHOWN = 8, 4
#: The cells of each of B batches that are fitted again are this many over the root of B.
_REFIT_ROWS = 2000

_Found = TypeVar("_Found")


def _once(function: Callable[..., _Found]) -> Callable[..., _Found]:
    """Every batch of an experiment asks the same question."""
    answers: WeakKeyDictionary[CorrectedBatches, _Found] = WeakKeyDictionary()

    @wraps(function)
    def answer(experiment: CorrectedBatches, *others: Any) -> _Found:
        if experiment not in answers:
            answers[experiment] = function(experiment, *others)
        return answers[experiment]

    return answer


class Overcorrection(Metric):
    """How much further apart the batches' populations are than they were, in their own spreads.

    The populations are those of a mixture with free shares, which starts from the corrected cells
    and is fitted to the measured ones. A correction that helps has a negative figure.
    """

    def __init__(self, tolerance: float = 0.07) -> None:
        self.tolerance = tolerance

    def measure(self, evidence: Evidence) -> Measurement | None:
        if evidence.experiment is None or not evidence.unbalanced:
            return None
        before, after = _misalignments(evidence.experiment, evidence.balance_settings.seed)
        finding = (
            "The correction moved these cells further than any batch effect that their populations "
            "show, so it may have removed differences in the shares of cell types."
        )
        advice = "Name the cell types with --labels, or use --balanced if their shares are alike."
        flag = Flag("overcorrected", finding, advice)
        return Measurement(after - before, flag if after > before + self.tolerance else None)


@_once
def _misalignments(experiment: CorrectedBatches, seed: int) -> tuple[float, float]:
    """How far the measured cells, and the corrected ones, are from where that mixture puts them."""
    rows = int(_REFIT_ROWS / len(experiment.after) ** 0.5)
    view = View.of([cells.points[:rows] for cells in experiment.after.values()])
    samples = Sample.of_batches([cells[:rows] for cells in experiment.before.values()], view)
    corrected = [view(cells.points[:rows]) for cells in experiment.after.values()]
    model = refitted(samples, corrected, np.random.default_rng(seed))
    sizes, dim = [len(sample) for sample in samples], samples[0].dim
    weights, members = (
        np.repeat(batch_weights(samples) / sizes, sizes),
        np.hstack(model.memberships),
    )
    goal = np.vstack([model.moved(b)[:, :dim] for b in range(len(samples))])
    variances = np.einsum("kjj->kj", model.components.covariances)[:, :dim].mean(1)

    def distance(parts: Sequence[np.ndarray]) -> float:
        # Where the batches meet is a matter of choice: a common gain, and each population's place.
        points = np.vstack(parts)
        left = points * goal.std(0) / (points.std(0) + 1e-12) - goal
        left -= members.T @ (members * weights @ left / (members @ weights + 1e-12)[:, None])
        return float(weights @ np.square(left).mean(1) / (variances @ members @ weights)) ** 0.5

    return distance([sample.points for sample in samples]), distance(corrected)


class Islands(Metric):
    """The number of groups of batches that mix within themselves, but not with each other."""

    def measure(self, evidence: Evidence) -> Measurement | None:
        if evidence.experiment is None:
            return None
        groups, flag = _groups(evidence.experiment), None
        # A batch that is alone fails its own checks.
        for names in (group for group in groups if len(groups) > 1 and evidence.batch in group):
            more = f" and {len(names) - _NAMES_SHOWN} more" * (len(names) > _NAMES_SHOWN)
            shown = ", ".join(names[:_NAMES_SHOWN]) + more
            finding = f"The batches {shown} mix with each other, but not with the rest."
            advice = "Name the cell types with --labels, or try another --seed."
            flag = Flag("unshared", finding, advice)
        return Measurement(len(groups), flag)


@_once
def _groups(experiment: CorrectedBatches) -> list[list[str]]:
    """Those of two or more batches whose cells are each other's neighbours."""
    batches = {name: c.points for name, c in experiment.after.items() if len(c) >= _LEAST_CELLS}
    if len(batches) < 4:
        return [list(batches)]
    parts = [
        points[: max(_LEAST_CELLS, _GRAPH_ROWS // len(batches))] for points in batches.values()
    ]
    points, sizes = np.vstack(parts) - parts[0].mean(0), np.array([*map(len, parts)])
    owners = np.repeat(np.arange(len(parts)), sizes)
    nearest = squared_distances(points, points).argpartition(_NEIGHBOURS, 1)[:, :_NEIGHBOURS]
    links = np.zeros((len(parts), len(parts)))
    np.add.at(links, (owners[:, None], owners[nearest]), 1)
    due = _NEIGHBOURS * np.outer(sizes, sizes) / sizes.sum()
    groups = connected_components(links > _TOUCHING * due, directed=False)[1]
    names = np.array(list(batches))
    return [names[groups == k].tolist() for k in np.flatnonzero(np.bincount(groups) > 1)]


class Distortion(Metric):
    """The number of columns whose spread a correction halves or doubles, or that it piles up."""

    def measure(self, evidence: Evidence) -> Measurement | None:
        if evidence.experiment is None:
            return None
        flags = _distortions(evidence.experiment, evidence.columns)
        return Measurement(len(flags), flags[0] if flags else None)


@_once
def _distortions(experiment: CorrectedBatches, columns: Sequence[str] | None) -> list[Flag]:
    stages, reference = (experiment.before, experiment.after), experiment.reference
    moving = [name for name in experiment.before if name != reference]
    was, now = (np.mean([stage[name].points.std(0) for name in moving], 0) for stage in stages)
    goal = was if reference is None else experiment.before[reference].points.std(0)
    tied_before, tied_now = (
        np.max([_most_ties(c.points) / max(len(c), 100) for c in stage.values()], 0)
        for stage in stages
    )
    flags = []
    for j in map(int, np.flatnonzero(was)):
        column = repr(columns[j]) if columns else f"column {j + 1}"
        if not min(was[j], goal[j]) / _RESCALED < now[j] < max(was[j], goal[j]) * _RESCALED:
            finding = (
                f"The correction leaves {column} with {now[j] / was[j]:.0%} of its spread within "
                "the batches."
            )
            flags.append(Flag("distorted", finding, "Try another corrector."))
        elif tied_now[j] > tied_before[j] + _PILED_UP:
            finding = (
                f"The correction puts up to {tied_now[j]:.0%} of a batch's values of {column} on "
                "one value, such as a bound."
            )
            flags.append(Flag("distorted", finding, "Try a --transform, or another corrector."))
    return flags


def _most_ties(points: np.ndarray) -> np.ndarray:
    """For each column, how often its commonest value repeats."""
    ordered, places = np.sort(points, 0), np.arange(len(points))[:, None]
    is_new = np.diff(ordered, axis=0, prepend=np.nan) != 0
    return (places - np.maximum.accumulate(places * is_new)).max(0)
