"""A verdict for each batch, for a corrector that gives none of its own."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
from scipy.stats import mode

from otmap._runtime.host import quiet
from otmap.correction.experiment import LoadedExperiment
from otmap.errors import DataError, OtmapWarning
from otmap.evaluation.evaluate import evaluate
from otmap.interfaces.corrector import Cells
from otmap.transport.diagnosis import Diagnosis
from otmap.transport.transport_map import TransportMap

Maps = Mapping[str, TransportMap]

_FOLDS, _MOST_HELD_OUT = 5, 2000
#: What counts as distortion: a factor in a column's spread, and a rise in the share of its ties.
_RESCALED, _PILED_UP = 2.0, 0.05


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
    distortion = "" if experiment.reference is not None else _distortion(experiment, maps)
    found = {}
    for name in sorted(maps.keys() & before.keys()):
        others = [after[n] for n in after if n != name and experiment.reference in (None, n)]
        if others and (diagnosis := _diagnosis(maps[name], before[name], others, experiment)):
            if distortion:
                flags, verdict = ["distorted", *diagnosis.flags], f"Use with care. {distortion}"
                diagnosis = replace(diagnosis, flags=flags, verdict=verdict)
            found[name] = diagnosis
    return found


def moved(transport: TransportMap | None, cells: Cells) -> Cells:
    if transport is None:
        return cells
    return cells.at(transport.transport(cells.points, warn_outside=False))


def _distortion(experiment: LoadedExperiment, maps: Maps) -> str:
    """Harm that all batches share, which comparing them with each other cannot show."""
    spreads, ties = [], []
    for name in experiment.batches:
        cells = experiment.cells(name)[:_MOST_HELD_OUT]
        both = [experiment.transformed(each.points) for each in (cells, moved(maps[name], cells))]
        spreads.append([points.std(0) for points in both])
        ties.append([(mode(points).count - 1) / len(points) for points in both])
    (was, now), (tied_before, tied_now) = np.mean(spreads, 0), np.swapaxes(ties, 0, 1)
    for j in map(int, np.flatnonzero(was)):
        column = repr(experiment.columns[j]) if experiment.columns else f"column {j + 1}"
        if not 1 / _RESCALED < now[j] / was[j] < _RESCALED:
            return (
                f"The correction leaves {column} with {now[j] / was[j]:.0%} of its spread within "
                "the batches. Try another corrector, or name a --reference."
            )
        if tied_now[:, j].max() > tied_before[:, j].max() + _PILED_UP:
            return (
                f"The correction puts up to {tied_now[:, j].max():.0%} of a batch's values of "
                f"{column} on one value, such as a bound. Try a --transform, or another corrector."
            )
    return ""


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
