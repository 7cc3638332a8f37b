"""From the batches' cells to their maps, by any corrector."""

import copy
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from otmap._runtime.devices import single_threaded_kernels
from otmap._runtime.randomness import seeded
from otmap.correction.batches import BatchStore
from otmap.correction.checking import diagnose_batches
from otmap.correction.experiment import LoadedExperiment
from otmap.correction.reducing import Reduction, narrowed
from otmap.correction.runner import Runner
from otmap.errors import DataError, IncompatibleError, PluginError, did_you_mean, require
from otmap.evaluation.verdict import FEW_POINTS
from otmap.interfaces.corrector import Cells, Correction, CorrectionSettings, Corrector
from otmap.interfaces.map import Map
from otmap.io.tables.table import listed
from otmap.registry import create, describe
from otmap.samples.bounds import choose_bounds
from otmap.samples.components import checked_choice, component_count
from otmap.samples.scales import usual_transform
from otmap.training.settings import Settings, plan_candidates
from otmap.transport.batch_map import BatchMap
from otmap.transport.provenance import BatchProvenance
from otmap.transport.transport_map import TransportMap

#: The most values by which a transform is chosen.
_SURVEY_VALUES = 20_000_000


def check_settings(settings: CorrectionSettings) -> Settings:
    """Refuse a wrong name or value before any file is read."""
    objective, metrics = settings.objective or "auto", settings.metrics
    shared = {
        name: getattr(settings, name) for name in ("steps", "seed", "unbalanced", "resolution")
    }
    checked = Settings(objective, balancer=settings.balancer, metrics=metrics, **shared)
    checked.check_components()
    checked_choice(settings.components)
    return checked


def learn(
    batches: BatchStore,
    columns: Sequence[str] | None,
    reference: str | None,
    settings: CorrectionSettings,
    corrector: Corrector,
    runner: Runner,
    instrument: str = "",
    is_too_large: bool = False,
) -> BatchMap:
    """`is_too_large` says that the data is sparse, and would not fit in memory if it were dense."""
    require(len(batches.sizes) > 1, "There is only one batch. Give two or more.")
    if reference is not None and reference not in batches.sizes:
        hint = did_you_mean(reference, batches)
        raise DataError(f"There is no batch '{reference}' to be the reference. {hint}")
    require(
        max(batches.sizes.values()) > 1, "Each batch has one cell. Is the column an identifier?"
    )
    spelt = Counter(name.casefold() for name in batches)
    if alike := sorted(name for name in batches if spelt[name.casefold()] > 1):
        runner.note(f"These differ only in case, and count as different batches: {listed(alike)}.")
    if settings.transform is None:
        rows = min(2000, 1 + _SURVEY_VALUES // (batches.dim * len(batches.sizes)))
        some = np.vstack([batches.first_points(name, rows) for name in batches])
        if usual := usual_transform(some, columns, instrument):
            runner.note(f"Scale: {usual[0]}, for {usual[1]}. --transform chooses another, or none.")
            settings = replace(settings, transform=usual[0])
    cells = sum(batches.sizes.values())
    if count := component_count(
        checked_choice(settings.components), batches.dim, cells, is_too_large
    ):
        if settings.components == "auto":
            runner.note(
                f"The {batches.dim:,} columns are corrected in {count} principal components, and "
                "the rest passes through. Choose otherwise with --components (components=...)."
            )
        reduction = Reduction(batches, columns, settings, count)
        given = reduction.scores, reduction.names, reference, reduction.settings
        return reduction.widened(learn(*given, corrector, runner))
    experiment = LoadedExperiment(batches, columns, reference, settings, runner)
    maps = _maps(corrector, experiment)
    anchor = _anchor(experiment, maps)
    names, codes = np.unique(np.append(anchor.labels, ""), return_inverse=True)
    tensors = torch.tensor(anchor.points), torch.from_numpy(codes[:-1] - 1)
    result = BatchMap(*tensors, columns, reference, {})
    if experiment.design.width:
        result.anchor_covariates = torch.tensor(anchor.covariates)
    result.provenance = BatchProvenance(
        settings,
        names[1:].tolist(),
        covariates=experiment.design,
        left_alone=np.flatnonzero(experiment.left_alone).tolist(),
    )
    return _filled(result, maps, dict(batches.sizes))


def extend(known: BatchMap, batches: BatchStore, corrector: Corrector, runner: Runner) -> BatchMap:
    """A copy of `known` with the batches that it lacks, which are learnt on its own settings."""
    kept = known.provenance.covariates.names
    require(
        batches.covariates == kept,
        f"The earlier map keeps {listed(kept) or 'no covariates'}. Give later batches the same.",
    )
    if batches.dim != known.dim:
        raise DataError(
            f"The earlier map takes {known.dim} columns, and the data has {batches.dim}."
        )
    if not known.anchor.is_cpu:
        known = copy.deepcopy(known).cpu()
    if known.components is not None:
        reduction = Reduction(batches, known.columns, known.provenance.choices, earlier=known)
        return reduction.widened(extend(narrowed(known), reduction.scores, corrector, runner))
    maps = {name: known[name] for name in known.batches if name != known.reference}
    if sizes := {name: batches.sizes[name] for name in batches if name not in known.batches}:
        settings = replace(known.provenance.choices, corrector=str(describe(corrector)))
        experiment = LoadedExperiment(batches, known.columns, None, settings, runner, known)
        maps |= _maps(corrector, experiment)
    tensors = known.anchor, known.anchor_labels
    result = BatchMap(*tensors, known.columns, known.reference, {})
    result.anchor_covariates, result.provenance = known.anchor_covariates, known.provenance
    return _filled(result, maps, sizes)


def chosen_corrector(choice: str | Corrector | None, known: BatchMap | None) -> Corrector:
    usual = CorrectionSettings() if known is None else known.provenance.choices
    return create("corrector", choice or usual.corrector)


def _maps(corrector: Corrector, experiment: LoadedExperiment) -> dict[str, TransportMap]:
    """A diagnosed map for each batch but the reference."""
    _check_options(corrector, experiment)
    progress, seed = experiment.runner.progress, experiment.settings.seed
    wanted = [name for name in experiment.batches if name != experiment.reference]
    # One thread, so that the number of cores does not show in the result.
    with single_threaded_kernels():
        experiment.screen()
        progress.update("fitting", 0.0)
        with seeded(seed, private=not corrector.uses_global_generator):
            found = corrector.correct(experiment)
        if fault := _fault(found, wanted, experiment.dim):
            raise PluginError(f"The corrector '{describe(corrector).name}' returned {fault}.")
        maps = {name: experiment.whole_map(name, found) for name in wanted}
        progress.update("diagnosing", 1.0)
        for name, diagnosis in diagnose_batches(experiment, maps).items():
            maps[name].diagnosis = diagnosis
    return maps


def _fault(found: Any, batches: Sequence[str], dim: int) -> str:
    if not isinstance(found, Correction):
        return f"a {type(found).__name__}, not an otmap.Correction"
    for name in batches:
        if (each := found.maps.get(name)) is None:
            return f"no map for the batch '{name}'"
        if not isinstance(each, Map):
            return f"a {type(each).__name__} for the batch '{name}', not a map such as otmap.Affine"
        if each.dim != dim:
            return f"a map of {each.dim} dimensions for the batch '{name}', which has {dim}"
        if any(bool(tensor.isnan().any()) for tensor in each.state_dict().values()):
            return f"a map that holds NaN for the batch '{name}'"
    return ""


def _check_options(corrector: Corrector, experiment: LoadedExperiment) -> None:
    """Refuse those that do not suit the data."""
    chosen, dim = experiment.settings, experiment.dim
    settings = check_settings(chosen)
    if chosen.objective is not None:
        methods = plan_candidates(settings, settings.task(dim, experiment.most_cells, 1, 0))
        if any(method.outline.can_draw for method, _ in methods):
            raise IncompatibleError(
                f"The objective '{settings.name}' gives a cell many images, and their means would "
                "shrink the batch. Correct with another, such as semidual."
            )
    choose_bounds(chosen.bounds, np.zeros((2, dim)), np.zeros((2, dim)), experiment.columns)
    if experiment.design.width:
        if not corrector.takes_covariates:
            raise IncompatibleError(
                f"The corrector '{describe(corrector).name}' cannot keep covariates. Leave them "
                "out, or use the default corrector."
            )
        for covariate, alike in experiment.design.lookalikes():
            experiment.runner.note(
                f"The covariate '{covariate}' has {listed([*map(repr, alike)])}, which count as "
                "different categories. Spell them alike if they are one."
            )
        known = [experiment.given(name).covariates for name in experiment.batches]
        experiment.design.check_unconfounded(known)


def _anchor(experiment: LoadedExperiment, maps: Mapping[str, TransportMap]) -> Cells:
    """Corrected cells of all the batches. A reference, which has no error, gives up to half."""
    rows = experiment.most_cells // (1 if experiment.reference is None else 2)
    parts = [] if experiment.reference is None else [experiment.given(experiment.reference, rows)]
    rows = min([rows, *map(len, parts)])
    with single_threaded_kernels():
        for name, transport in maps.items():
            cells = experiment.given(name, max(1, rows // len(maps)))
            parts.append(cells.at(transport.transport(cells.points, warn_outside=False)))
    return Cells.joined(parts)


def _filled(result: BatchMap, maps: Mapping[str, TransportMap], sizes: dict[str, int]) -> BatchMap:
    for name in sorted(maps):
        result.add(name, maps[name])
    made, sizes = result.provenance, dict(sorted(sizes.items()))
    small = [name for name, size in sizes.items() if name in maps and size < FEW_POINTS]
    remember(result, sizes=made.sizes | sizes, small=[*made.small, *small])
    return result


def remember(result: BatchMap, **facts: Any) -> None:
    """Add to the map's provenance, and to its record."""
    result.provenance = replace(result.provenance, **facts)
    result.info = result.provenance.record()


def short_verdict(row: Mapping[str, Any]) -> str:
    """For a table of the rows of `summary`."""
    word, tested = row["verdict"].partition(".")[0], (row.get("diagnosis") or {}).get("points")
    few = row["passed"] and tested is not None and tested < FEW_POINTS
    return f"{word}, but tested on only {tested} cells" if few else word


def on_small_batches(names: Sequence[str]) -> str:
    """One sentence for all of them."""
    if len(names) == 1:
        return f"The batch '{names[0]}' has few cells, so its map is cautious."
    return f"{len(names)} batches have few cells, so their maps are cautious: {listed(names, 6)}."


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
        row["verdict"] = found.verdict if found else "Unchecked: it has too few cells."
        row["group"] = info.get("group", [])
        rows.append(row | {"diagnosis": found and found.to_json()})
    return rows
