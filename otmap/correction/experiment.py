"""The experiment as a corrector sees it, and a corrector's networks as whole maps."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch

from otmap.correction.batches import rows_to_learn_on
from otmap.correction.runner import Runner
from otmap.fitting.finishing import bounds_step
from otmap.interfaces.corrector import Cells, CorrectionSettings, Experiment, FitRequest
from otmap.interfaces.map import Map
from otmap.interfaces.metric import Remedies
from otmap.registry import describe
from otmap.samples.bounds import choose_bounds
from otmap.samples.conditions import Conditions
from otmap.samples.coordinates import Coordinates
from otmap.transport.finish import Finish
from otmap.transport.model import Model
from otmap.transport.preconditioner import Preconditioner
from otmap.transport.provenance import Provenance
from otmap.transport.transport_map import TransportMap


@dataclass
class LoadedExperiment(Experiment):
    load: Callable[[str], Cells]
    sizes: Mapping[str, int]
    dim: int
    columns: Sequence[str] | None
    reference: str | None
    settings: CorrectionSettings
    runner: Runner

    def __post_init__(self) -> None:
        self.batches, self.most_cells = sorted(self.sizes), rows_to_learn_on(self.dim)
        self._unscaled = Coordinates(self.dim, self.settings.transform, None, self.columns)

    @cached_property
    def coordinates(self) -> Coordinates:
        """A standard scale is each column's spread within the batches."""
        settings = self.settings
        coordinates = Coordinates(self.dim, settings.transform, settings.scale, self.columns)
        if coordinates.scaling != "none":
            variances = [self.transformed(self.load(name).points).var(0) for name in self.batches]
            spread = torch.from_numpy(np.mean(variances, axis=0)).sqrt()
            coordinates.scale = torch.where(spread > 0, spread, 1)
        return coordinates

    def points(self, batch: str) -> np.ndarray:
        return self.coordinates.encode(torch.from_numpy(self.load(batch).points)).numpy()

    def cells(self, batch: str) -> Cells:
        return self.load(batch)

    def transformed(self, values: np.ndarray) -> np.ndarray:
        return self._unscaled.transformed(torch.from_numpy(values)).numpy()

    def untransformed(self, values: np.ndarray) -> np.ndarray:
        return self._unscaled.untransformed(torch.from_numpy(values)).numpy()

    def fit(
        self, title: str, requests: Mapping[str, Callable[[], FitRequest]], quick: bool = False
    ) -> dict[str, TransportMap]:
        return self.runner.fit(title, requests, self.settings, self.columns, quick)

    def whole_map(self, batch: str, network: Map) -> TransportMap:
        """The network between the user's transform and its inverse, within the data's bounds."""
        settings, own = self.settings, self.load(batch).points
        finish = Finish()
        if (bounds := choose_bounds(settings.bounds, own, self._pooled, self.columns)) is not None:
            finish.bounds = bounds_step(bounds[0], self.coordinates)
        model = Model(Preconditioner(self.dim), network, None, finish)
        info = {"objective": settings.corrector, "arch": str(describe(network)), "solver": None}
        info |= {"steps": 0, "seed": settings.seed}  # type: ignore[dict-item]
        coordinates = copy.deepcopy(self.coordinates)
        transport = TransportMap(model, coordinates, Conditions(), self.columns, info)
        remedies = Remedies(transform=coordinates.transform.name == "none", corrector=True)
        transport.provenance = Provenance(remedies=remedies)
        transport.source_support.fit(torch.from_numpy(self.points(batch)))
        return transport

    @cached_property
    def _pooled(self) -> np.ndarray:
        """Values whose natural bounds the output keeps: the reference's, or all batches'."""
        names = self.batches if self.reference is None else [self.reference]
        rows = 1 + self.most_cells // len(names)
        return np.vstack([self.load(name).points[:rows].copy() for name in names])
