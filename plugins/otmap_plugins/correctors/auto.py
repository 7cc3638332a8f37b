"""The default corrector: `mixture`, refined only where that is worth its time."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from otmap import Correction, Corrector, Experiment
from otmap.toolkit import natural_bounds, spikes
from otmap_plugins.correctors.mixture import MixtureCorrector
from otmap_plugins.correctors.pairwise import LEAST_CELLS, OBJECTIVE, Pairwise, Refiner, refinable
from otmap_plugins.mixture.clusters import Clusters

#: A network is tried with this many cells a column, and a mismatch that a verdict could flag.
_PLENTY_PER_COLUMN, _WORTH_TRYING = 200, 0.04
#: Quantiles are matched if a spike's share is this far off, before and after the mixture.
_SPIKE_GAP, _MOST_SPIKED_COLUMNS = 0.05, 64
_COMPARED_ROWS = 2000


class Auto(Corrector):
    """Tries a refinement where the mixture leaves much, and keeps it if held-out cells gain."""

    takes_covariates = True
    uses_global_generator = False

    def correct(self, experiment: Experiment) -> Correction:
        settings = experiment.settings
        # The mixture never evens out shares, so a balanced correction needs transport maps too.
        if (
            settings.objective
            or settings.balancer
            or settings.steps is not None
            or not settings.unbalanced
        ):
            return Pairwise().correct(experiment)
        found = MixtureCorrector().correct(experiment)
        refiner = Refiner(experiment, found.maps, {n: found.maps[n] for n in found.populations})
        objectives = {
            name: _objective(refiner, name, name in found.explained)
            for name in refinable(experiment, found)
        }
        tried = refiner.fit({name: each for name, each in objectives.items() if each})
        # A fit falls back on its Gaussian map unless another is better on held-out cells.
        kept = {name: each for name, each in tried.items() if each.info["objective"] != "gaussian"}
        return replace(found, refinements=kept)


def _objective(refiner: Refiner, name: str, is_explained: bool) -> str | None:
    """In a batch that the mixture explains, a network could only even out overlapping types."""
    experiment = refiner.experiment
    plenty = not is_explained and experiment.sizes[name] >= _PLENTY_PER_COLUMN * experiment.dim
    spiked = experiment.dim <= _MOST_SPIKED_COLUMNS and any(
        spikes(*column) for column in _with_bounds(experiment.cells(name, _COMPARED_ROWS).points)
    )
    if not (plenty or spiked):
        return None
    request = refiner.request(name, _COMPARED_ROWS, OBJECTIVE)
    x, y = request.source.points.clip(*experiment.bounds), request.target.points
    if min(len(x), len(y)) < LEAST_CELLS:
        return None
    clusters = Clusters.of(x, y, np.random.default_rng(experiment.settings.seed))
    if plenty and clusters.are_common and clusters.mismatch(x, y) > _WORTH_TRYING:
        return OBJECTIVE
    if not spiked:
        return None
    # Any move smears a spike a little, so it is the measured cells that must differ in it.
    measured = replace(refiner, starts={name: None}).request(name, _COMPARED_ROWS, OBJECTIVE)
    gaps = (_spike_gap(each, y, clusters) for each in (x, measured.source.points))
    return "quantile" if min(gaps) > _SPIKE_GAP else None


def _with_bounds(points: np.ndarray) -> Iterator[tuple[np.ndarray, list[float]]]:
    return zip(points.T, natural_bounds(points).T.tolist(), strict=True)


def _spike_gap(x: np.ndarray, y: np.ndarray, clusters: Clusters) -> float:
    """The largest difference within clusters, beyond chance, in the share of a spike of `y`."""
    sides, gaps = zip((clusters.own, clusters.theirs), clusters.counts, strict=True), [0.0]
    a, b = ((clusters.weights / counts.clip(min=1))[side] for side, counts in sides)
    for own, (values, ends) in zip(x.T, _with_bounds(y), strict=True):
        gaps += [abs(a @ (own == at) - b @ (values == at)) for at in spikes(values, ends)]
    return max(gaps) - 1.5 * (a @ a + b @ b) ** 0.5
