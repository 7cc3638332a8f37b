"""From the batches' cells to their maps. docs/correct.md describes the method."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch

from otmap.correction.batches import Batches, Cells, rows_to_learn_on
from otmap.correction.jobs import request
from otmap.correction.order import SKETCH_ROWS, joining_order
from otmap.correction.runner import Runner
from otmap.devices import single_threaded_kernels
from otmap.errors import DataError, did_you_mean, require
from otmap.samples.bounds import choose_bounds
from otmap.samples.coordinates import Coordinates
from otmap.samples.scales import usual_transform
from otmap.training.settings import Settings, plan_candidates
from otmap.transport.batch_map import BatchMap
from otmap.transport.transport_map import TransportMap

_OBJECTIVE, _STIFF, _STEPS = "auto[networks=1]", "gaussian", 200
#: With more columns a step costs more and a network adds less, so there are up to half as many.
_FEW_COLUMNS = 16
#: The barycenter averages the errors of the first maps away, so many batches share these steps.
_ROUGH_STEPS, _LEAST_ROUGH_STEPS, _ROUGH_ROWS = 400, 25, 6000
#: Cells without a counterpart join the anchor if they are this share of their batch.
_LEAST_NEW_SHARE = 0.01


@dataclass(frozen=True)
class Choices:
    """How each batch is fitted; `otmap.correct` documents the fields. A map remembers them."""

    objective: str | None = None
    steps: int | None = None
    transform: str | None = None
    scale: str | None = None
    bounds: Any = "auto"
    unbalanced: bool = True
    resolution: float = 1.0
    seed: int = 0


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
        fitter = _Fitter(batches, known.columns, Choices(**known.info["choices"]), runner)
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
    fitter = _Fitter(batches, columns, choices, runner)
    if reference is None:
        anchor, origin = fitter.barycenter()
        maps = fitter.final(list(batches), anchor, origin)
    else:
        anchor, maps = fitter.grown(fitter.rounds(list(batches), reference), fitter.final)
    return _assembled(anchor, maps, reference, fitter, {})


class _Fitter:
    def __init__(
        self, batches: Batches, columns: Sequence[str] | None, choices: Choices, runner: Runner
    ) -> None:
        self.batches, self.columns, self.choices, self._runner = batches, columns, choices, runner
        self._rows = rows_to_learn_on(batches.dim)
        self._steps = int(_STEPS * np.clip(_FEW_COLUMNS / batches.dim, 0.5, 1))
        self._coordinates = Coordinates(batches.dim, choices.transform, choices.scale, columns)
        # Wrong options, and values that the transform cannot take, stop it before any training.
        settings = Settings(**self._settings(False))
        plan_candidates(settings, settings.task(batches.dim, self._rows, 1, 0))
        for name in batches:
            points = batches[name].points
            choose_bounds(choices.bounds, points[:2], points[:2], columns)
            self._coordinates.check_domain(torch.from_numpy(points), f"the batch '{name}'", columns)

    def rounds(self, names: Sequence[str], first: str | None) -> list[list[str]]:
        sketches = {name: self._encoded(self.batches[name].points[:SKETCH_ROWS]) for name in names}
        spread = (
            np.vstack(list(sketches.values())).std(0) if self.choices.scale == "standard" else 1
        )
        spread = np.where(spread, spread, 1)
        return joining_order({name: each / spread for name, each in sketches.items()}, first)

    def final(
        self, names: Sequence[str], anchor: Cells, origin: Cells | None = None
    ) -> dict[str, TransportMap]:
        return self._fit("fitting", names, anchor, self._rows, {"effort": "brief"}, origin)

    def grown(
        self,
        rounds: Sequence[Sequence[str]],
        fit: Callable[[Sequence[str], Cells], dict[str, TransportMap]],
    ) -> tuple[Cells, dict[str, TransportMap]]:
        """Map each round to the first batch, and to what the rounds before it alone have had."""
        anchor = self.batches[rounds[0][0]]
        maps: dict[str, TransportMap] = {}
        size = len(anchor)
        for names in rounds[1:]:
            maps |= fit(names, anchor)
            parts = []
            for name in names if self.choices.unbalanced else ():
                cells = self.batches[name][:_ROUGH_ROWS]
                with single_threaded_kernels():
                    lone = cells[maps[name].unshared(cells.points)]
                    if len(lone) >= max(10, _LEAST_NEW_SHARE * len(cells)):
                        lone = lone[: size * len(lone) // len(cells) + 10]
                        parts.append(lone.at(_moved(maps[name], lone.points)))
            anchor = Cells.joined([anchor, *(p[: len(p) // len(parts) + 10] for p in parts)])
        return anchor, maps

    def barycenter(self) -> tuple[Cells, Cells]:
        """One batch's cells, at the mean of their places in every batch, and where they were.

        The first maps' errors would pass for populations, so those are matched where they were.
        """
        large = [name for name in self.batches if not self.batches.is_small(name)]
        names = large or list(self.batches)
        rounds = self.rounds(names, None) if len(names) > 1 else [names]
        steps = max(_LEAST_ROUGH_STEPS, min(self._steps, _ROUGH_STEPS // max(1, len(names) - 1)))
        rough = {"effort": "rough", "inverse": True, "diagnose": False}
        rough |= {"steps": min(steps, self.choices.steps or steps)}
        rows = self._rows if len(names) <= 3 else _ROUGH_ROWS
        anchor, maps = self.grown(
            rounds, lambda some, anchor: self._fit("meeting", some, anchor, rows, rough)
        )
        anchor = anchor[: self._rows]
        with single_threaded_kernels():
            places = (_moved(each, anchor.points, inverse=True) for each in maps.values())
            mean = sum(map(self._encoded, places), self._encoded(anchor.points)) / len(names)
            return anchor.at(
                self._coordinates.untransformed(torch.from_numpy(mean)).numpy()
            ), anchor

    def _encoded(self, points: np.ndarray) -> np.ndarray:
        return self._coordinates.transformed(torch.from_numpy(points)).numpy()

    def _settings(self, small: bool) -> dict[str, Any]:
        choices = self.choices
        return {
            "objective": _STIFF if small else choices.objective or _OBJECTIVE,
            "steps": self._steps if choices.steps is None else choices.steps,
            "seed": int(choices.seed),
            "unbalanced": choices.unbalanced,
            "resolution": choices.resolution,
        }

    def _fit(
        self,
        stage: str,
        names: Sequence[str],
        anchor: Cells,
        rows: int,
        more: dict[str, Any],
        origin: Cells | None = None,
    ) -> dict[str, TransportMap]:
        data = {name: getattr(self.choices, name) for name in ("transform", "scale", "bounds")}
        data["columns"] = self.columns

        def of(name: str) -> Any:
            settings = self._settings(self.batches.is_small(name)) | more
            return request(
                self.batches[name][:rows],
                anchor[: 2 * rows],
                data,
                settings,
                origin and origin[: 2 * rows],
            )

        quick = all(map(self.batches.is_small, names))
        return self._runner.fit(stage, {name: partial(of, name) for name in names}, quick)


def _moved(transport: TransportMap, points: np.ndarray, inverse: bool = False) -> np.ndarray:
    return transport.transport(points, inverse=inverse, warn_outside=False)


def _assembled(
    anchor: Cells,
    maps: dict[str, TransportMap],
    reference: str | None,
    fitter: _Fitter,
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
        rows.append(row | {"diagnosis": found and found.to_json()})
    return rows
