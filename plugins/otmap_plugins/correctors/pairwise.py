"""Refine the mixture's correction with a transport map for each batch."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from otmap import Cells, Correction, Experiment, FitRequest, TransportMap
from otmap.toolkit import comparable_rows, natural_bounds, spikes
from otmap_plugins.correctors.mixture import MixtureCorrector
from otmap_plugins.mixture.clusters import Clusters

Refinements = dict[str, TransportMap]

_OBJECTIVE, _STEPS = "auto[networks=1]", 200
#: With more columns a step costs more and a network adds less, so there are up to half as many.
_FEW_COLUMNS = 16
#: A transport map needs this many cells, and this many for each column.
_LEAST_CELLS, _LEAST_PER_COLUMN = 300, 12
#: `auto` tries one with this many cells for each column, and this much of a mismatch left.
_PLENTY_PER_COLUMN, _WORTH_TRYING = 200, 0.02
_COMPARED_ROWS, _MOST_SPIKED_COLUMNS = 2000, 64
#: It matches the columns' quantiles if the mixture has left a spike's share this far off.
_SPIKE_GAP = 0.05


class Pairwise(MixtureCorrector):
    """Maps each batch from where the mixture leaves it to the reference, or to all the batches."""

    def correct(self, experiment: Experiment) -> Correction:
        found = super().correct(experiment)
        least = max(_LEAST_CELLS, min(_LEAST_PER_COLUMN * experiment.dim, 2000))
        names = [n for n in found.populations if n != experiment.reference]
        names = [name for name in names if experiment.sizes[name] >= least]
        objectives = {name: self._objective(experiment, found, name) for name in names}
        requests = {
            name: partial(_request, experiment, found, name, experiment.most_cells, objective)
            for name, objective in objectives.items()
            if objective is not None
        }
        quick = set(objectives.values()) <= {None, "gaussian", "quantile"}
        refinements = experiment.fit("refining", requests, quick)
        return replace(found, refinements=self._kept(experiment, refinements))

    def _objective(self, experiment: Experiment, found: Correction, name: str) -> str | None:
        return experiment.settings.objective or _OBJECTIVE

    def _kept(self, experiment: Experiment, refinements: Refinements) -> Refinements:
        return refinements


class Auto(Pairwise):
    """Refines only where the mixture leaves much, and where held-out cells then show a gain."""

    def _objective(self, experiment: Experiment, found: Correction, name: str) -> str | None:
        if _asks_for_refinement(experiment):
            return super()._objective(experiment, found, name)
        plenty = experiment.sizes[name] >= _PLENTY_PER_COLUMN * experiment.dim
        spiked = experiment.dim <= _MOST_SPIKED_COLUMNS and any(
            spikes(values, ends)
            for values, ends in _with_bounds(experiment.cells(name, _COMPARED_ROWS).points)
        )
        if not (plenty or spiked):
            return None
        request = _request(experiment, found, name, _COMPARED_ROWS, _OBJECTIVE)
        x, y = request.source.points, request.target.points
        if min(len(x), len(y)) < _LEAST_CELLS:
            return None
        clusters = Clusters.of(x, y, np.random.default_rng(experiment.settings.seed))
        if plenty and clusters.are_common and clusters.mismatch(x, y) > _WORTH_TRYING:
            return _OBJECTIVE
        return "quantile" if spiked and _spike_gap(x, y, clusters) > _SPIKE_GAP else None

    def _kept(self, experiment: Experiment, refinements: Refinements) -> Refinements:
        """A fit falls back on its Gaussian map unless another is better on held-out cells."""
        if _asks_for_refinement(experiment):
            return refinements
        return {n: each for n, each in refinements.items() if each.info["objective"] != "gaussian"}


def _asks_for_refinement(experiment: Experiment) -> bool:
    """The mixture never evens out shares, so a balanced correction needs one too."""
    settings = experiment.settings
    return (
        bool(settings.objective or settings.balancer)
        or settings.steps is not None
        or not settings.unbalanced
    )


def _with_bounds(points: np.ndarray) -> Iterator[tuple[np.ndarray, list[float]]]:
    return zip(points.T, natural_bounds(points).T.tolist(), strict=True)


def _spike_gap(x: np.ndarray, y: np.ndarray, clusters: Clusters) -> float:
    """The largest difference within clusters, beyond chance, in the share of a spike of `y`."""
    sides, gaps = zip((clusters.own, clusters.theirs), clusters.counts, strict=True), [0.0]
    a, b = ((clusters.weights / counts.clip(min=1))[side] for side, counts in sides)
    for own, (values, ends) in zip(x.T, _with_bounds(y), strict=True):
        gaps += [abs(a @ (own == at) - b @ (values == at)) for at in spikes(values, ends)]
    return max(gaps) - 1.5 * (a @ a + b @ b) ** 0.5


def _request(
    experiment: Experiment, found: Correction, name: str, rows: int, objective: str
) -> FitRequest:
    def moved(batch: str, count: int) -> Cells:
        stays = batch == experiment.reference
        cells = experiment.cells(batch, count).moved(None if stays else found.maps[batch])
        return cells.at(cells.points.clip(*experiment.bounds))

    settings, source = experiment.settings, moved(name, rows)
    count = min(2 * rows // len(found.populations), len(source))
    target = Cells.joined([moved(batch, count) for batch in found.populations])
    if experiment.reference is not None:
        reference = moved(experiment.reference, 2 * rows)
        # A balanced correction moves all the mass onto the reference's.
        target = (
            _with_what_it_lacks(reference, target, settings.seed)
            if settings.unbalanced
            else reference
        )
    own, theirs = comparable_rows(source.covariates, target.covariates)
    usual = int(_STEPS * np.clip(_FEW_COLUMNS / experiment.dim, 0.5, 1))
    steps = usual if settings.steps is None else settings.steps
    return FitRequest(source[own], target[theirs], objective, steps)


def _with_what_it_lacks(reference: Cells, everyone: Cells, seed: int) -> Cells:
    """A population that the reference lacks meets where the mixture put it."""
    everyone = everyone[: len(reference)]
    clusters = Clusters.of(everyone.points, reference.points, np.random.default_rng(seed))
    return Cells.joined([reference, everyone[~clusters.matched[clusters.own]]])
