"""Fit batches to an anchor, as the user chose."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch

from otmap.correction.batches import Batches, Cells, rows_to_learn_on
from otmap.correction.jobs import request
from otmap.correction.order import SKETCH_ROWS, joining_order
from otmap.correction.runner import Runner
from otmap.devices import single_threaded_kernels
from otmap.samples.bounds import choose_bounds
from otmap.samples.coordinates import Coordinates
from otmap.training.settings import Settings, plan_candidates
from otmap.transport.transport_map import TransportMap

Maps = dict[str, TransportMap]

_OBJECTIVE, _STIFF, _STEPS = "auto[networks=1]", "gaussian", 200
#: With more columns a step costs more and a network adds less, so there are up to half as many.
_FEW_COLUMNS = 16
#: Cells of a batch for a map that is only a step on the way.
ROUGH_ROWS = 6000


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


class Fitter:
    def __init__(
        self, batches: Batches, columns: Sequence[str] | None, choices: Choices, runner: Runner
    ) -> None:
        self.batches, self.columns, self.choices, self._runner = batches, columns, choices, runner
        self.rows = rows_to_learn_on(batches.dim)
        self.steps = int(_STEPS * np.clip(_FEW_COLUMNS / batches.dim, 0.5, 1))
        self.coordinates = Coordinates(batches.dim, choices.transform, choices.scale, columns)
        # Wrong options, and values that the transform cannot take, stop it before any training.
        settings = Settings(**self._settings(False))
        plan_candidates(settings, settings.task(batches.dim, self.rows, 1, 0))
        for name in batches:
            points = batches[name].points
            choose_bounds(choices.bounds, points[:2], points[:2], columns)
            self.coordinates.check_domain(torch.from_numpy(points), f"the batch '{name}'", columns)

    def rounds(self, names: Sequence[str], first: str | None) -> list[list[str]]:
        sketches = self.comparable([self.batches[name].points[:SKETCH_ROWS] for name in names])
        return joining_order(dict(zip(names, sketches, strict=True)), first)

    def comparable(self, samples: Sequence[np.ndarray]) -> list[np.ndarray]:
        """On the scale of the cost."""
        samples = list(map(self.encoded, samples))
        spread = np.vstack(samples).std(0) if self.choices.scale == "standard" else 1
        return [each / np.where(spread, spread, 1) for each in samples]

    def encoded(self, points: np.ndarray) -> np.ndarray:
        return self.coordinates.transformed(torch.from_numpy(points)).numpy()

    def final(self, names: Sequence[str], anchor: Cells, origin: Cells | None = None) -> Maps:
        return self.fit("fitting", names, anchor, self.rows, origin)

    def fit(
        self,
        stage: str,
        names: Sequence[str],
        anchor: Cells,
        rows: int,
        origin: Cells | None = None,
        **more: Any,
    ) -> Maps:
        """`origin` is where the anchor's cells were measured, and `more` are settings."""

        def of(name: str) -> Any:
            settings = self._settings(self.batches.is_small(name)) | more
            return self._request(self.batches[name], anchor, rows, settings, origin)

        quick = all(map(self.batches.is_small, names))
        return self._runner.fit(stage, {name: partial(of, name) for name in names}, quick)

    def fit_cells(self, stage: str, name: str, cells: Cells, anchor: Cells, count: int) -> Maps:
        """So many maps, each from its own seed, for cells that are no one batch's."""
        settings = self._settings(False)
        jobs = {
            f"{name}, {k + 1}": partial(
                self._request, cells, anchor, self.rows, settings | {"seed": settings["seed"] ^ k}
            )
            for k in range(count)
        }
        return self._runner.fit(stage, jobs)

    def _settings(self, small: bool) -> dict[str, Any]:
        choices = self.choices
        return {
            "objective": _STIFF if small else choices.objective or _OBJECTIVE,
            "steps": self.steps if choices.steps is None else choices.steps,
            "seed": int(choices.seed),
            "unbalanced": choices.unbalanced,
            "resolution": choices.resolution,
            "effort": "brief",
        }

    def _request(
        self,
        cells: Cells,
        anchor: Cells,
        rows: int,
        settings: dict[str, Any],
        origin: Cells | None = None,
    ) -> Any:
        data = {name: getattr(self.choices, name) for name in ("transform", "scale", "bounds")}
        data["columns"] = self.columns
        return request(
            cells[:rows], anchor[: 2 * rows], data, settings, origin and origin[: 2 * rows]
        )


def moved(transport: TransportMap, cells: Cells, inverse: bool = False) -> Cells:
    with single_threaded_kernels():
        return cells.at(transport.transport(cells.points, inverse=inverse, warn_outside=False))


def unshared(transport: TransportMap, cells: Cells) -> np.ndarray:
    with single_threaded_kernels():
        return transport.unshared(cells.points)
