"""The corrector `pairwise`: refine the mixture's correction with a transport map for each batch."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from otmap import Cells, Correction, Experiment, FitRequest, Map
from otmap.toolkit import comparable_rows
from otmap_plugins.correctors.barycenter import barycenter_maps
from otmap_plugins.correctors.mixture import MixtureCorrection, MixtureCorrector
from otmap_plugins.maps.local_affine import LocalAffine
from otmap_plugins.mixture.clusters import Clusters

OBJECTIVE = "auto[networks=1]"
#: A transport map needs this many cells, and this many for each column.
LEAST_CELLS, _LEAST_PER_COLUMN = 300, 12
#: With more columns a step costs more and a network adds less, so there are up to half as many.
_STEPS, _FEW_COLUMNS = 200, 16
_MOST_LINEAR_COLUMNS = 256


@dataclass(frozen=True)
class Refiner:
    experiment: Experiment
    #: The maps that a refinement follows, and those whose images of the batches are its target.
    starts: Mapping[str, Map | None]
    goals: Mapping[str, Map]

    def fit(self, objectives: Mapping[str, str]) -> dict:
        """A transport map for each of those batches."""
        rows = self.experiment.most_cells
        requests = {n: partial(self.request, n, rows, each) for n, each in objectives.items()}
        quick = set(objectives.values()) <= {"gaussian", "quantile"}
        return self.experiment.fit("refining", requests, quick)

    def request(self, name: str, rows: int, objective: str) -> FitRequest:
        experiment, settings = self.experiment, self.experiment.settings
        source = experiment.cells(name, rows).moved(self.starts[name])
        count = min(2 * rows // len(self.goals), len(source))
        target = Cells.joined([self._at_goal(batch, count) for batch in self.goals])
        if experiment.reference is not None:
            target = self._with_what_it_lacks(
                experiment.cells(experiment.reference, 2 * rows), target
            )
        own, theirs = comparable_rows(source.covariates, target.covariates)
        usual = int(_STEPS * np.clip(_FEW_COLUMNS / experiment.dim, 0.5, 1))
        steps = usual if settings.steps is None else settings.steps
        return FitRequest(source[own], target[theirs], objective, steps)

    def _at_goal(self, batch: str, rows: int) -> Cells:
        cells = self.experiment.cells(batch, rows).moved(self.goals[batch])
        return cells.at(cells.points.clip(*self.experiment.bounds))

    def _with_what_it_lacks(self, reference: Cells, everyone: Cells) -> Cells:
        """A population that the reference lacks meets where the mixture put it."""
        if not (settings := self.experiment.settings).unbalanced:
            return reference
        everyone, rng = everyone[: len(reference)], np.random.default_rng(settings.seed)
        clusters = Clusters.of(everyone.points, reference.points, rng)
        return Cells.joined([reference, everyone[~clusters.matched[clusters.own]]])


def refinable(experiment: Experiment, found: Correction) -> list[str]:
    """The batches that have enough cells, and that the mixture has joined to any other."""
    least = max(LEAST_CELLS, min(_LEAST_PER_COLUMN * experiment.dim, 2000))
    moved = (name for name in found.populations if name != experiment.reference)
    return [name for name in moved if experiment.sizes[name] >= least]


class Pairwise(MixtureCorrector):
    """Maps each batch from where the mixture leaves it to the reference, or to all the batches.

    With no populations to keep apart, only optimality says where a cell belongs. A batch's map
    then starts from its cells as they were measured, and is an optimal one as a whole.
    """

    def correct(self, experiment: Experiment) -> MixtureCorrection:
        found = super().correct(experiment)
        names, goals = refinable(experiment, found), {n: found.maps[n] for n in found.populations}
        is_one_cloud = (
            len(goals) == len(experiment.batches)
            and all(len(each) == 1 for each in found.populations.values())
            and not experiment.cells(experiment.batches[0], 1).covariates.size
        )
        starts = dict(found.maps)
        if is_one_cloud or not experiment.settings.unbalanced:
            unmoved = LocalAffine.by_column(np.ones(experiment.dim), np.zeros(experiment.dim))
            starts |= dict.fromkeys(names, unmoved)
        if (
            is_one_cloud
            and experiment.reference is None
            and len(names) > 1
            and experiment.dim <= _MOST_LINEAR_COLUMNS
        ):
            goals = dict(zip(names, barycenter_maps([*map(experiment.points, names)]), strict=True))
        objectives = dict.fromkeys(names, experiment.settings.objective or OBJECTIVE)
        return replace(
            found, maps=starts, refinements=Refiner(experiment, starts, goals).fit(objectives)
        )
