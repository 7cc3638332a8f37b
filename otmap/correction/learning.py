"""From the batches' cells to their maps, by any corrector."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import torch

from otmap._runtime.devices import single_threaded_kernels
from otmap._runtime.randomness import seeded
from otmap.correction.batches import BatchStore
from otmap.correction.checking import diagnose_batches, moved
from otmap.correction.experiment import LoadedExperiment
from otmap.correction.runner import Runner
from otmap.errors import DataError, PluginError, did_you_mean, require
from otmap.evaluation.verdict import FEW_POINTS
from otmap.interfaces.corrector import Cells, Correction, CorrectionSettings, Corrector
from otmap.interfaces.map import Map
from otmap.registry import create, describe
from otmap.samples.bounds import choose_bounds
from otmap.samples.coordinates import Coordinates
from otmap.samples.scales import usual_transform
from otmap.training.settings import Settings, plan_candidates
from otmap.transport.batch_map import BatchMap
from otmap.transport.provenance import BatchProvenance
from otmap.transport.transport_map import TransportMap

#: The name under which an earlier correction's anchor is the reference of later batches.
_ANCHOR = " anchor"


def check_settings(settings: CorrectionSettings) -> Settings:
    """Refuse a wrong name or value before any file is read."""
    objective, metrics = settings.objective or "auto", settings.metrics
    shared = {
        name: getattr(settings, name) for name in ("steps", "seed", "unbalanced", "resolution")
    }
    checked = Settings(objective, balancer=settings.balancer, metrics=metrics, **shared)
    checked.check_components()
    return checked


def learn(
    batches: BatchStore,
    columns: Sequence[str] | None,
    reference: str | None,
    settings: CorrectionSettings,
    corrector: Corrector,
    runner: Runner,
    instrument: str = "",
) -> BatchMap:
    require(len(batches.sizes) > 1, "There is only one batch. Give two or more.")
    if reference is not None and reference not in batches.sizes:
        hint = did_you_mean(reference, batches)
        raise DataError(f"There is no batch '{reference}' to be the reference. {hint}")
    if settings.transform is None:
        some = np.vstack([batches[name].points[:2000].copy() for name in batches])
        if usual := usual_transform(some, columns, instrument):
            runner.note(f"Scale: {usual[0]}, for {usual[1]}. --transform chooses another, or none.")
            settings = replace(settings, transform=usual[0])
    experiment = LoadedExperiment(
        batches.__getitem__, batches.sizes, batches.dim, columns, reference, settings, runner
    )
    found = _run(corrector, corrector.correct, experiment)
    anchor = found.anchor or _meeting_place(experiment, found)
    names, codes = np.unique(np.append(anchor.labels, ""), return_inverse=True)
    tensors = torch.tensor(anchor.points), torch.from_numpy(codes[:-1] - 1)
    result = BatchMap(*tensors, columns, reference, {})
    result.provenance = BatchProvenance(settings, names[1:].tolist())
    return _filled(result, found, dict(batches.sizes))


def extend(known: BatchMap, batches: BatchStore, corrector: Corrector, runner: Runner) -> BatchMap:
    """A copy of `known` with the batches that it lacks, which are learnt on its own settings."""
    made, anchor = known.provenance, known.anchor.cpu()
    labels = np.array([*made.labels, ""])[known.anchor_labels.cpu().numpy()]

    def load(name: str) -> Cells:
        return Cells(anchor.numpy().copy(), labels) if name == _ANCHOR else batches[name]

    sizes = {name: batches.sizes[name] for name in batches if name not in known.batches}
    found = Correction({})
    if sizes:
        with_anchor = sizes | {_ANCHOR: len(anchor)}
        settings = replace(made.choices, corrector=str(describe(corrector)))
        experiment = LoadedExperiment(
            load, with_anchor, known.dim, known.columns, _ANCHOR, settings, runner
        )
        found = _run(corrector, corrector.extend, experiment)
    earlier = {name: known[name] for name in known.batches if name != known.reference}
    result = BatchMap(anchor, known.anchor_labels.cpu(), known.columns, known.reference, {})
    result.provenance = made
    return _filled(result, replace(found, maps={**earlier, **found.maps}), sizes)


def chosen_corrector(choice: str | Corrector | None, known: BatchMap | None) -> Corrector:
    usual = CorrectionSettings() if known is None else known.provenance.choices
    return create("corrector", choice or usual.corrector)


def _run(
    corrector: Corrector, method: Callable[[Any], Correction], experiment: LoadedExperiment
) -> Correction:
    """The correction, with a diagnosed `TransportMap` for each batch."""
    _check_data(experiment)

    def learnt(own: LoadedExperiment) -> Correction:
        with seeded(own.settings.seed, private=not corrector.uses_global_generator):
            found = method(own)
        wanted = [name for name in own.batches if name != own.reference]
        if fault := _fault(found, wanted, own.dim):
            raise PluginError(f"The corrector '{describe(corrector).name}' returned {fault}.")
        maps = {name: found.maps[name] for name in wanted}
        maps |= {n: own.whole_map(n, each) for n, each in maps.items() if isinstance(each, Map)}
        return replace(found, maps=maps)

    found = learnt(experiment)
    if not corrector.diagnoses_itself:
        experiment.runner.progress.update("diagnosing", 1.0)
        with single_threaded_kernels():
            diagnoses = diagnose_batches(experiment, lambda rest: learnt(rest).maps)
        for name, transport in found.maps.items():
            transport.diagnosis = diagnoses.get(name)
    return found


def _fault(found: Any, batches: Sequence[str], dim: int) -> str:
    if not isinstance(found, Correction):
        return f"a {type(found).__name__}, not an otmap.Correction"
    for name in batches:
        if (each := found.maps.get(name)) is None:
            return f"no map for the batch '{name}'"
        if not isinstance(each, Map | TransportMap):
            return f"a {type(each).__name__} for the batch '{name}', not a map such as otmap.Affine"
        if each.dim != dim:
            return f"a map of {each.dim} dimensions for the batch '{name}', which has {dim}"
        if any(bool(tensor.isnan().any()) for tensor in each.state_dict().values()):
            return f"a map that holds NaN for the batch '{name}'"
    return ""


def _check_data(experiment: LoadedExperiment) -> None:
    """Options that do not suit the data, and values that the transform cannot take."""
    chosen, columns, dim = experiment.settings, experiment.columns, experiment.dim
    settings = check_settings(chosen)
    plan_candidates(settings, settings.task(dim, experiment.most_cells, 1, 0))
    coordinates = Coordinates(dim, chosen.transform, chosen.scale, columns)
    for name in experiment.batches:
        points = experiment.cells(name).points
        choose_bounds(chosen.bounds, points[:2], points[:2], columns)
        coordinates.check_domain(torch.from_numpy(points), f"the batch '{name}'", columns)


def _meeting_place(experiment: LoadedExperiment, found: Correction) -> Cells:
    if experiment.reference is not None:
        return experiment.cells(experiment.reference)
    rows = experiment.most_cells // len(found.maps)
    return Cells.joined([moved(each, experiment.cells(n)[:rows]) for n, each in found.maps.items()])


def _filled(result: BatchMap, found: Correction, sizes: dict[str, int]) -> BatchMap:
    for name in sorted(found.maps):
        result.add(name, found.maps[name])
        if name in found.groups:
            result[name].info["group"] = list(found.groups[name])
    made = result.provenance
    remember(
        result, sizes=made.sizes | dict(sorted(sizes.items())), small=[*made.small, *found.small]
    )
    return result


def remember(result: BatchMap, **facts: Any) -> None:
    """Add to the map's provenance, and to its record."""
    result.provenance = replace(result.provenance, **facts)
    result.info = asdict(result.provenance)


def short_verdict(row: Mapping[str, Any]) -> str:
    """For a table of the rows of `summary`."""
    word, tested = row["verdict"].partition(".")[0], (row.get("diagnosis") or {}).get("points")
    few = row["passed"] and tested is not None and tested < FEW_POINTS
    return f"{word}, but tested on only {tested} cells" if few else word


def summary(result: BatchMap) -> list[dict[str, Any]]:
    """For each batch, plain JSON: its cells to learn on, its method and its verdict."""
    rows, made = [], result.provenance
    for name in result.batches:
        row = {"batch": name, "cells": made.sizes[name], "small": name in made.small}
        if name == result.reference:
            rows.append(row | {"objective": None, "passed": True, "verdict": "The reference."})
            continue
        found, info = result[name].diagnosis, result[name].info
        row |= {"objective": info.get("objective"), "passed": bool(found and found.passed)}
        row["verdict"] = found.verdict if found else "Unchecked: too few cells to hold any out."
        row["group"] = info.get("group", [])
        rows.append(row | {"diagnosis": found and found.to_json()})
    return rows
