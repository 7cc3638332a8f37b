"""A verdict for each batch. It rests on the corrected cells alone, whatever the corrector."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import torch

from otmap.correction.experiment import LoadedExperiment
from otmap.evaluation.diagnosis import MIN_ROWS, Examination
from otmap.evaluation.optimality import monge_gap, twist
from otmap.interfaces.balancer import BalanceSettings, TwoSamples
from otmap.interfaces.corrector import Cells
from otmap.interfaces.metric import Case, CorrectedBatches, Evidence, Measurement
from otmap.registry import create
from otmap.samples.covariates import comparable_rows
from otmap.transport.diagnosis import Diagnosis
from otmap.transport.transport_map import TransportMap

Maps = Mapping[str, TransportMap]

#: Every batch is put to these, and its verdict gives their findings in this order.
_METRICS = (
    *("distortion", "overcorrection", "common-ground", "local-match"),
    *("structure", "label-agreement", "islands"),
)
_ROWS, _GAP_ROWS, _TWIST_ROWS = 1000, 128, 16


def diagnose_batches(experiment: LoadedExperiment, maps: Maps) -> dict[str, Diagnosis]:
    """Compare each batch with all the others' corrected cells. One with very few gets nothing."""
    before = {name: experiment.cells(name, _ROWS) for name in experiment.batches}
    after = {n: c.at(_move(maps[n], c.points)) if n in maps else c for n, c in before.items()}
    whole = CorrectedBatches(before, after, experiment.reference)
    found, rows = {}, 2 * _ROWS // (len(before) - 1)
    for name, transport in maps.items():
        others = Cells.joined([cells[:rows] for other, cells in after.items() if other != name])
        own, theirs = comparable_rows(before[name].covariates, others.covariates)
        if min(own.sum(), theirs.sum()) >= MIN_ROWS:
            sides = before[name][own], after[name][own], others[theirs]
            evidence = replace(
                _evidence(experiment, transport, *sides), experiment=whole, batch=name
            )
            measured = {metric: create("metric", metric).measure(evidence) for metric in _METRICS}
            standard = {key: each for key, each in measured.items() if each}
            standard["optimality"] = _optimality(evidence.cases[0])
            found[name] = Examination(evidence, standard).diagnosis(experiment.settings.metrics)
    return found


@torch.no_grad()
def _move(transport: TransportMap, points: np.ndarray) -> np.ndarray:
    return transport.model(torch.from_numpy(points)).numpy()


def _evidence(
    experiment: LoadedExperiment, transport: TransportMap, own: Cells, moved: Cells, others: Cells
) -> Evidence:
    x, y, settings = own.points, others.points, experiment.settings
    names, codes = np.unique(np.concatenate([[""], own.labels, others.labels]), return_inverse=True)
    weights = np.full(len(x), 1 / len(x)), np.full(len(y), 1 / len(y))
    labels = codes[1 : 1 + len(x)] - 1, codes[1 + len(x) :] - 1
    samples = TwoSamples(x, y, *weights, *labels, names[1:].tolist())
    standardised = (x - x.mean(0)) / np.where(x.std(0) > 0, x.std(0), 1) * y.std(0) + y.mean(0)

    def move(points: np.ndarray) -> np.ndarray:
        return _move(transport, np.array(points, float))

    return Evidence(
        [Case("", x, y, moved.points, standardised, move, move, samples, samples)],
        experiment.columns,
        settings.unbalanced,
        BalanceSettings(settings.seed, settings.resolution),
        experiment.remedies,
        same_material=experiment.has_controls
        or bool(experiment.design.width)
        or not settings.unbalanced,
    )


def _optimality(case: Case) -> Measurement:
    """Figures without a flag, since a correction need not be the shortest way."""
    gap = monge_gap(case.source[:_GAP_ROWS], case.mapped[:_GAP_ROWS])
    figures = {"monge_gap": gap, "twist": twist(case.move, case.source[:_TWIST_ROWS])}
    return Measurement(gap, figures=figures)
