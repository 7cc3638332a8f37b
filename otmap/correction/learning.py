"""From the batches' cells to their maps. docs/correct.md describes the method."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import torch

from otmap.correction.anchor import barycenter, grown
from otmap.correction.batches import Batches, Cells
from otmap.correction.fitter import Choices, Fitter, Maps
from otmap.correction.groups import set_apart, through_groups
from otmap.correction.runner import Runner
from otmap.errors import DataError, did_you_mean, require
from otmap.samples.scales import usual_transform
from otmap.transport.batch_map import BatchMap


def learn(
    batches: Batches,
    columns: Sequence[str] | None,
    reference: str | None,
    choices: Choices,
    runner: Runner,
    known: BatchMap | None = None,
    instrument: str = "",
) -> BatchMap:
    """With `known`, the batches that it lacks are added to a copy of it, on its own terms."""
    if known is not None:
        fitter = Fitter(batches, known.columns, Choices(**known.info["choices"]), runner)
        labels = np.array([*known.info["labels"], ""])[known.anchor_labels.numpy()]
        anchor, reference = Cells(known.anchor.numpy(), labels), known.reference
        maps = {name: known[name] for name in known.batches if name != reference}
        maps |= fitter.final([name for name in batches if name not in known.batches], anchor)
        return _assembled(anchor, maps, reference, fitter, known.info)

    require(len(batches.sizes) > 1, "There is only one batch. Give two or more.")
    if reference is not None and reference not in batches.sizes:
        hint = did_you_mean(reference, batches)
        raise DataError(f"There is no batch '{reference}' to be the reference. {hint}")
    if choices.transform is None:
        some = np.vstack([batches[name].points[:2000] for name in batches])
        if usual := usual_transform(some, columns, instrument):
            runner.note(f"Scale: {usual[0]}, for {usual[1]}. --transform chooses another, or none.")
            choices = replace(choices, transform=usual[0])
    fitter = Fitter(batches, columns, choices, runner)
    if reference is None:
        anchor, origin, rough = barycenter(fitter)
        apart = set_apart(fitter, rough)
        maps = fitter.final([name for name in batches if name not in apart], anchor, origin)
        maps |= through_groups(fitter, apart, anchor, maps)
        maps |= fitter.final([name for name in apart if name not in maps], anchor, origin)
    else:
        anchor, maps = grown(fitter, fitter.rounds(list(batches), reference), fitter.final)
        maps |= through_groups(fitter, set_apart(fitter, maps), anchor, maps)
    return _assembled(anchor, maps, reference, fitter, {})


def _assembled(
    anchor: Cells,
    maps: Maps,
    reference: str | None,
    fitter: Fitter,
    info: dict[str, Any],
) -> BatchMap:
    names, codes = np.unique(np.append(anchor.labels, ""), return_inverse=True)
    new = [name for name in fitter.batches if name not in info.get("sizes", ())]
    small = [name for name in new if fitter.batches.is_small(name) and name != reference]
    info = info | {
        "choices": asdict(fitter.choices),
        "labels": names[1:].tolist(),
        "sizes": info.get("sizes", {}) | {name: fitter.batches.sizes[name] for name in new},
        "small": [*info.get("small", ()), *small],
    }
    tensors = torch.from_numpy(anchor.points), torch.from_numpy(codes[:-1] - 1)
    result = BatchMap(*tensors, fitter.columns, reference, info)
    for name in sorted(maps):
        result.add(name, maps[name])
    return result


def summary(result: BatchMap) -> list[dict[str, Any]]:
    """For each batch, plain JSON: its cells to learn on, its method and its verdict."""
    rows = []
    for name in result.batches:
        row = {
            "batch": name,
            "cells": result.info["sizes"][name],
            "small": name in result.info["small"],
        }
        if name == result.reference:
            rows.append(row | {"objective": None, "passed": True, "verdict": "The reference."})
            continue
        found = result[name].diagnosis
        row |= {"objective": result[name].info["objective"], "passed": bool(found and found.passed)}
        row["verdict"] = found.verdict if found else "Unchecked: too few cells to hold any out."
        row["group"] = result[name].info.get("group", [])
        rows.append(row | {"diagnosis": found and found.to_json()})
    return rows
