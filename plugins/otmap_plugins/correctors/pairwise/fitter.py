"""Fit batches to an anchor, as the user chose."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from otmap import Cells, Experiment, FitRequest, TransportMap
from otmap.toolkit import single_threaded_kernels
from otmap_plugins.correctors.pairwise.order import SKETCH_ROWS, joining_order

Maps = dict[str, TransportMap]

_OBJECTIVE, _FOR_SMALL_BATCHES, _STEPS = "auto[networks=1]", "gaussian", 200
#: With more columns a step costs more and a network adds less, so there are up to half as many.
_FEW_COLUMNS = 16
#: A batch is small below this many cells, or this many for each column.
_SMALL, _SMALL_PER_COLUMN = 300, 12
#: Cells of a batch for a map that is only a step on the way.
ROUGH_ROWS = 6000


class Fitter:
    def __init__(self, experiment: Experiment) -> None:
        self.experiment, self.settings = experiment, experiment.settings
        self.rows = experiment.most_cells
        self.steps = int(_STEPS * np.clip(_FEW_COLUMNS / experiment.dim, 0.5, 1))

    def is_small(self, name: str) -> bool:
        least = max(_SMALL, min(_SMALL_PER_COLUMN * self.experiment.dim, 2000))
        return self.experiment.sizes[name] < least

    def rounds(self, names: Sequence[str], first: str | None) -> list[list[str]]:
        sketches = [self.experiment.cells(name).points[:SKETCH_ROWS].copy() for name in names]
        return joining_order(dict(zip(names, self.comparable(sketches), strict=True)), first)

    def comparable(self, samples: Sequence[np.ndarray]) -> list[np.ndarray]:
        """The samples on the scale of the cost."""
        samples = list(map(self.experiment.transformed, samples))
        spread = np.vstack(samples).std(0) if self.settings.scale == "standard" else 1
        return [each / np.where(spread, spread, 1) for each in samples]

    def final(self, names: Sequence[str], anchor: Cells, origin: Cells | None = None) -> Maps:
        return self.fit(
            "fitting", names, anchor, self.rows, origin=origin and origin[: 2 * self.rows]
        )

    def fit(self, title: str, names: Sequence[str], anchor: Cells, rows: int, **more: Any) -> Maps:
        """A map for each batch, from so many of its rows. `more` are fields of `FitRequest`."""

        def request(name: str) -> FitRequest:
            usual = self._request(self.experiment.cells(name), anchor, rows)
            simple = {"objective": _FOR_SMALL_BATCHES} if self.is_small(name) else {}
            return replace(usual, **simple | more)

        quick = all(map(self.is_small, names))
        return self.experiment.fit(title, {name: partial(request, name) for name in names}, quick)

    def fit_cells(self, title: str, name: str, cells: Cells, anchor: Cells, count: int) -> Maps:
        """So many maps, each from its own seed, for cells that are no one batch's."""
        usual, seed = self._request(cells, anchor, self.rows), int(self.settings.seed)
        requests = {
            f"{name}, {k + 1}": partial(replace, usual, seed=seed ^ k) for k in range(count)
        }
        return self.experiment.fit(title, requests)

    def _request(self, cells: Cells, anchor: Cells, rows: int) -> FitRequest:
        objective, steps = self.settings.objective or _OBJECTIVE, self.settings.steps
        return FitRequest(
            cells[:rows], anchor[: 2 * rows], objective, self.steps if steps is None else steps
        )


def moved(transport: TransportMap, cells: Cells, inverse: bool = False) -> Cells:
    with single_threaded_kernels():
        return cells.at(transport.transport(cells.points, inverse=inverse, warn_outside=False))


def unshared(transport: TransportMap, cells: Cells) -> np.ndarray:
    with single_threaded_kernels():
        return transport.unshared(cells.points)
