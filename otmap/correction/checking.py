"""A verdict for each batch, for a corrector that gives none of its own."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from otmap._runtime.host import quiet
from otmap.correction.experiment import LoadedExperiment
from otmap.errors import DataError, OtmapWarning
from otmap.evaluation.evaluate import evaluate
from otmap.interfaces.corrector import Cells
from otmap.transport.diagnosis import Diagnosis
from otmap.transport.transport_map import TransportMap

Maps = Mapping[str, TransportMap]

_FOLDS, _MOST_HELD_OUT = 5, 2000
_COLLAPSED = (
    "Use with care. The corrected batch has under half the spread of the narrowest batch before "
    "the correction, so it may agree with the others only because all of them have shrunk."
)


def diagnose_batches(
    experiment: LoadedExperiment, learn: Callable[[LoadedExperiment], Maps]
) -> dict[str, Diagnosis]:
    """Learn again without some cells. Then compare those with the reference's, or the others'."""

    def held_out(cells: Cells) -> int:
        return min(len(cells) // _FOLDS, _MOST_HELD_OUT)

    def rest(name: str) -> Cells:
        return (cells := experiment.cells(name))[held_out(cells) :]

    maps = learn(replace(experiment, load=rest))
    before = {}
    for name in experiment.batches:
        cells = experiment.cells(name)
        before[name] = cells[np.arange(held_out(cells))]
    before = {name: cells for name, cells in before.items() if len(cells) > 1}
    after = {name: moved(maps.get(name), cells) for name, cells in before.items()}
    spreads = [_spread(experiment, cells) for cells in before.values()]
    found = {}
    for name in sorted(maps.keys() & before.keys()):
        others = [after[n] for n in after if n != name and experiment.reference in (None, n)]
        if others and (diagnosis := _diagnosis(maps[name], before[name], others, experiment)):
            if diagnosis.passed and _spread(experiment, after[name]) < min(spreads) / 2:
                diagnosis = replace(diagnosis, flags=["collapsed"], verdict=_COLLAPSED)
            found[name] = diagnosis
    return found


def moved(transport: TransportMap | None, cells: Cells) -> Cells:
    if transport is None:
        return cells
    return cells.at(transport.transport(cells.points, warn_outside=False))


def _spread(experiment: LoadedExperiment, cells: Cells) -> float:
    return float(experiment.transformed(cells.points).var(0).sum() ** 0.5)


def _diagnosis(
    transport: TransportMap, source: Cells, others: list[Cells], experiment: LoadedExperiment
) -> Diagnosis | None:
    """None if there are too few cells."""
    target, settings = Cells.joined(others)[: 2 * _MOST_HELD_OUT], experiment.settings
    labelled = bool(set(source.labels) & set(target.labels) - {""})
    try:
        with quiet(OtmapWarning):
            return evaluate(
                transport,
                source.points,
                target.points,
                source_labels=source.labels if labelled else None,
                target_labels=target.labels if labelled else None,
                seed=settings.seed,
                unbalanced=settings.unbalanced,
                balancer=settings.balancer,
                metrics=settings.metrics,
            )
    except DataError:
        return None
