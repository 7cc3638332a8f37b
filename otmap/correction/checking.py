"""A verdict for each batch. It rests on the corrected cells alone, whatever the corrector."""

from collections.abc import Mapping

import numpy as np
import torch
from scipy.sparse.csgraph import connected_components

from otmap.correction.experiment import LoadedExperiment
from otmap.evaluation.diagnosis import MIN_ROWS, Examination
from otmap.evaluation.optimality import monge_gap, twist
from otmap.interfaces.balancer import BalanceSettings, TwoSamples
from otmap.interfaces.corrector import Cells
from otmap.interfaces.metric import Case, Evidence, Flag, Measurement
from otmap.io.tables.table import listed
from otmap.registry import create
from otmap.samples.covariates import comparable_rows
from otmap.transport.diagnosis import Diagnosis
from otmap.transport.transport_map import TransportMap

Maps = Mapping[str, TransportMap]

#: Every batch is put to these, and its verdict gives their findings in this order.
_METRICS = ("common-ground", "local-match", "structure", "label-agreement")
_ROWS, _GAP_ROWS, _TWIST_ROWS = 1000, 128, 16
#: What counts as distortion: a factor in a column's spread, and a rise in the share of its ties.
_RESCALED, _PILED_UP = 2.0, 0.05
#: Two batches touch if one's cells have this part of their due share of neighbours in the other.
_TOUCHING, _GRAPH_ROWS, _NEIGHBOURS = 0.1, 2000, 10


def diagnose_batches(experiment: LoadedExperiment, maps: Maps) -> dict[str, Diagnosis]:
    """Compare each batch with all the others' corrected cells. One with very few gets nothing."""
    before = {name: experiment.cells(name, _ROWS) for name in experiment.batches}
    after = {n: c.at(_move(maps[n], c.points)) if n in maps else c for n, c in before.items()}
    shared_harm = {}
    if flag := _distortion(experiment, before, after):
        shared_harm["distortion"] = Measurement(1.0, flag)
    islands = _islands(after)
    found, rows = {}, 2 * _ROWS // (len(before) - 1)
    for name, transport in maps.items():
        others = Cells.joined([cells[:rows] for other, cells in after.items() if other != name])
        own, theirs = comparable_rows(before[name].covariates, others.covariates)
        if min(own.sum(), theirs.sum()) >= MIN_ROWS:
            sides = before[name][own], after[name][own], others[theirs]
            evidence = _evidence(experiment, transport, *sides)
            measured = {metric: create("metric", metric).measure(evidence) for metric in _METRICS}
            standard = shared_harm | {key: each for key, each in measured.items() if each}
            if name in islands:
                standard["islands"] = Measurement(1.0, islands[name])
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


def _islands(batches: Mapping[str, Cells]) -> dict[str, Flag]:
    """Groups of batches can each mix within themselves, and yet not with each other."""
    batches = {name: cells for name, cells in batches.items() if len(cells) >= MIN_ROWS}
    if len(batches) < 4:  # a batch that is alone fails its own checks
        return {}
    parts = [c.points[: max(MIN_ROWS, _GRAPH_ROWS // len(batches))] for c in batches.values()]
    points, sizes = torch.from_numpy(np.vstack(parts)), np.array([*map(len, parts)])
    points, owners = points - points.mean(0), np.repeat(np.arange(len(parts)), sizes)
    nearest = torch.cdist(points, points).topk(_NEIGHBOURS, largest=False).indices.numpy()
    links = np.zeros((len(parts), len(parts)))
    np.add.at(links, (owners[:, None], owners[nearest]), 1)
    due = _NEIGHBOURS * np.outer(sizes, sizes) / sizes.sum()
    groups = connected_components(links > _TOUCHING * due, directed=False)[1]
    names, counts = np.array(list(batches)), np.bincount(groups)
    found: dict[str, Flag] = {}
    for group in np.flatnonzero(counts > 1) if (counts > 1).sum() > 1 else ():
        members = names[groups == group].tolist()
        finding = f"The batches {listed(members, 4)} mix with each other, but not with the rest."
        advice = "Name the cell types with --labels, or try another --seed."
        found |= dict.fromkeys(members, Flag("unshared", finding, advice))
    return found


def _distortion(experiment: LoadedExperiment, *stages: Mapping[str, Cells]) -> Flag | None:
    """Harm that all batches share, which comparing them with each other cannot show."""
    moving = [name for name in experiment.batches if name != experiment.reference]
    was, now = (np.mean([stage[name].points.std(0) for name in moving], 0) for stage in stages)
    goal = was if experiment.reference is None else stages[0][experiment.reference].points.std(0)
    tied_before, tied_now = (
        np.max([_most_ties(c.points) / max(len(c), 100) for c in stage.values()], 0)
        for stage in stages
    )
    for j in map(int, np.flatnonzero(was)):
        column = repr(experiment.columns[j]) if experiment.columns else f"column {j + 1}"
        if not min(was[j], goal[j]) / _RESCALED < now[j] < max(was[j], goal[j]) * _RESCALED:
            finding = (
                f"The correction leaves {column} with {now[j] / was[j]:.0%} of its spread within "
                "the batches."
            )
            return Flag("distorted", finding, "Try another corrector.")
        if tied_now[j] > tied_before[j] + _PILED_UP:
            finding = (
                f"The correction puts up to {tied_now[j]:.0%} of a batch's values of {column} on "
                "one value, such as a bound."
            )
            return Flag("distorted", finding, "Try a --transform, or another corrector.")
    return None


def _most_ties(points: np.ndarray) -> np.ndarray:
    """For each column, how often its commonest value repeats."""
    ordered, places = np.sort(points, 0), np.arange(len(points))[:, None]
    is_new = np.diff(ordered, axis=0, prepend=np.nan) != 0
    return (places - np.maximum.accumulate(places * is_new)).max(0)
