"""The experiment as a corrector sees it, and a corrector's networks as whole maps."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from functools import cached_property

import numpy as np
import torch

from otmap.correction.batches import BatchStore, rows_to_learn_on
from otmap.correction.runner import Runner
from otmap.correction.screening import dead_columns, extreme_cells, usual_deviations
from otmap.fitting.marginals import bounds_step
from otmap.interfaces.corrector import Cells, Correction, CorrectionSettings, Experiment, FitRequest
from otmap.interfaces.metric import Remedies
from otmap.io.tables.table import listed
from otmap.registry import describe
from otmap.samples.bounds import choose_bounds
from otmap.samples.conditions import Conditions
from otmap.samples.coordinates import Coordinates
from otmap.samples.covariates import Design
from otmap.transport.batch_map import BatchMap
from otmap.transport.finish import Finish
from otmap.transport.model import CorrectionModel
from otmap.transport.provenance import Provenance
from otmap.transport.transport_map import TransportMap

#: The name under which an earlier correction's anchor is the reference of later batches.
ANCHOR = " anchor"
#: Of all the batches together, to find what is usual.
_SURVEY_ROWS = 4000


class LoadedExperiment(Experiment):
    """The batches of a store. With an `earlier` map, only the new ones, and that map's anchor."""

    def __init__(
        self,
        store: BatchStore,
        columns: Sequence[str] | None,
        reference: str | None,
        settings: CorrectionSettings,
        runner: Runner,
        earlier: BatchMap | None = None,
    ) -> None:
        self._store, self._earlier, self.runner = store, earlier, runner
        self._new = [name for name in store if earlier is None or name not in earlier.batches]
        self.sizes = {name: store.sizes[name] for name in self._new}
        if earlier is None:
            values = np.vstack([store[name].covariates for name in store])
            self.design = Design.of(store.covariates, values)
        else:
            self.sizes[reference := ANCHOR] = len(earlier.anchor)
            self.design = earlier.provenance.covariates
        self.batches, self.reference, self.settings = sorted(self.sizes), reference, settings
        self.dim, self.columns, self.has_controls = store.dim, columns, store.has_controls
        self.most_cells = rows_to_learn_on(self.dim)
        self.coordinates = Coordinates(self.dim, settings.transform, settings.scale, columns)
        self.left_alone = np.zeros(self.dim, bool)
        self.left_alone[earlier.provenance.left_alone if earlier else []] = True
        self._kept: dict[str, np.ndarray] = {}

    def screen(self) -> None:
        """Leave out extreme cells and dead columns, and then find the columns' scale."""
        for name in self._new:
            points, label = torch.from_numpy(self._store[name].points), f"the batch '{name}'"
            self.coordinates.check_domain(points, label, self.columns)
        rows = 1 + _SURVEY_ROWS // len(self.batches)
        survey = [self.cells(name, rows).points for name in self.batches]
        self._leave_out_cells(usual_deviations(survey))
        self._leave_columns_alone(np.vstack(survey))
        if self.coordinates.scaling != "none":
            variances = [self.points(name).var(0) for name in self.batches]
            spread = torch.from_numpy(np.mean(variances, axis=0)).sqrt()
            self.coordinates.scale = torch.where(spread > 0, spread, 1)

    def _leave_out_cells(self, usual: np.ndarray) -> None:
        named = []
        for name in self._new:
            given, (rows, columns) = self._store[name], extreme_cells(self.points(name), usual)
            self._kept[name] = np.delete(np.arange(len(given.points)), rows)
            named += [
                f"{self._store.place(given.origins[i])} ({self._title(j)} = {given.points[i, j]:g})"
                for i, j in zip(rows, columns, strict=True)
            ]
        if named:
            self.runner.note(f"Extreme cells were moved, but not learnt on: {listed(named, 5)}.")

    def _leave_columns_alone(self, pooled: np.ndarray) -> None:
        dead = dead_columns(map(self.points, self._new), pooled)
        named = {j: name for name, own in zip(self._new, dead, strict=True) for j in own.tolist()}
        if named:
            self.left_alone[list(named)] = True
            titles = listed([f"{self._title(j)} (batch '{name}')" for j, name in named.items()], 6)
            self.runner.note(f"Left alone, since a batch has only one value there: {titles}.")

    def _title(self, column: int) -> str:
        return self.columns[column] if self.columns else f"column {column + 1}"

    def cells(self, batch: str, rows: int | None = None) -> Cells:
        cells = self.given(batch, rows)
        points = self.coordinates.encode(torch.from_numpy(cells.points)).numpy()
        points[:, self.left_alone] = 0
        return cells.at(points)

    def given(self, batch: str, rows: int | None = None) -> Cells:
        """A copy of the first of a batch's cells, in the user's units."""
        if batch == ANCHOR and (earlier := self._earlier) is not None:
            names, known = np.array([*earlier.provenance.labels, ""]), earlier.anchor_covariates
            parts = (
                earlier.anchor,
                earlier.anchor_labels,
                earlier.anchor[:, :0] if known is None else known,
            )
            points, labels, covariates = (
                each[:rows].cpu().double().numpy().copy() for each in parts
            )
            return Cells(points, names[labels.astype(int)], covariates)
        own = self._store[batch]
        own = own.some(self._kept[batch][:rows] if batch in self._kept else slice(rows))
        return Cells(own.points.astype(float), own.labels, self.design.encode(own.covariates))

    def fit(
        self, title: str, requests: Mapping[str, Callable[[], FitRequest]], quick: bool = False
    ) -> dict[str, TransportMap]:
        return self.runner.fit(title, requests, self.settings, quick)

    def whole_map(self, batch: str, found: Correction) -> TransportMap:
        """The map between the user's transform and its inverse, within the data's bounds."""
        settings, network = self.settings, found.maps[batch]
        refinement = found.refinements.get(batch)
        model = CorrectionModel(network, refinement and refinement.model, self._finish)
        model.left_alone = torch.tensor(self.left_alone)
        if refinement is not None:
            support = refinement.target_support
            model.reach = torch.stack([support.low, support.high])
        info = {"objective": found.method or settings.corrector, "arch": str(describe(network))}
        info |= {"solver": None, "steps": 0, "seed": settings.seed}  # type: ignore[dict-item]
        info |= {} if refinement is None else refinement.info
        populations = found.populations.get(batch, ())
        info["populations"] = [{"condition": "", **asdict(each)} for each in populations]  # type: ignore[assignment]
        coordinates = copy.deepcopy(self.coordinates)
        transport = TransportMap(
            copy.deepcopy(model), coordinates, Conditions(), self.columns, info
        )
        transport.provenance = Provenance(
            settings.unbalanced, settings.balancer, settings.resolution, remedies=self.remedies
        )
        points = torch.from_numpy(self.given(batch).points)
        transport.source_support.fit(coordinates.encode(points))
        return transport

    @property
    def bounds(self) -> np.ndarray:
        if self._finish.bounds is None:
            return np.tile([[-np.inf], [np.inf]], self.dim)
        return self._finish.bounds.encoded.numpy()

    @property
    def remedies(self) -> Remedies:
        return Remedies(
            network=not self.settings.corrector.startswith("pairwise"),
            transform=self.coordinates.transform.name == "none",
            corrector=True,
        )

    @cached_property
    def _finish(self) -> Finish:
        """The output keeps the natural bounds of the reference, or else of all the batches."""
        names = self.batches if self.reference is None else [self.reference]
        pooled = np.vstack([self.given(n, 1 + self.most_cells // len(names)).points for n in names])
        if (
            bounds := choose_bounds(self.settings.bounds, pooled[:2], pooled, self.columns)
        ) is None:
            return Finish()
        bounds[0][:, self.left_alone] = [[-np.inf], [np.inf]]
        return Finish(bounds=bounds_step(bounds[0], self.coordinates))
