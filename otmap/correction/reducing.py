"""A correction in principal components: the batches as scores, and their maps on all columns."""

import copy
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from otmap.correction.batches import BatchStore
from otmap.fitting.marginals import bounds_step
from otmap.interfaces.corrector import CorrectionSettings
from otmap.samples.bounds import choose_bounds, is_spike
from otmap.samples.components import Components, component_names
from otmap.samples.conditions import Conditions
from otmap.samples.coordinates import Coordinates
from otmap.samples.knots import matching_knots
from otmap.samples.wide import WideSample, in_coordinates
from otmap.transport.batch_map import BatchMap
from otmap.transport.finish import Marginals
from otmap.transport.model import Model
from otmap.transport.reduced import ReducedModel
from otmap.transport.transport_map import TransportMap

_KNOTS = 24
#: Cells of all the batches together, in which the bounds are looked for.
_BOUNDS_ROWS = 2000


class Reduction:
    """`scores` are the batches for a corrector. An `earlier` correction's components are kept."""

    def __init__(
        self,
        batches: BatchStore,
        columns: Sequence[str] | None,
        settings: CorrectionSettings,
        count: int = 0,
        earlier: BatchMap | None = None,
    ) -> None:
        self._columns, self._settings, self._earlier = columns, settings, earlier
        self._given = {name: batches.wide(name) for name in batches}
        given, labels = list(self._given.values()), [f"the batch '{name}'" for name in batches]
        if earlier is None:
            self._coordinates = Coordinates(
                batches.dim, settings.transform, settings.scale, columns
            )
            samples = in_coordinates(given, self._coordinates, labels, columns)
            self._components, scores = Components.learn(samples, count, settings.seed)
        else:
            first = earlier[earlier.batches[-1]]
            assert isinstance(first.model, ReducedModel)
            self._coordinates = copy.deepcopy(first.coordinates).cpu().double()
            self._components = first.model.components
            samples = [sample.encoded(self._coordinates) for sample in given]
            scores = [self._components.scores(sample) for sample in samples]
        self._pooled = WideSample.joined(
            [each.rows(slice(1 + _BOUNDS_ROWS // len(given))) for each in given]
        )
        self._samples = dict(zip(batches, samples, strict=True))
        self._scores = dict(zip(batches, scores, strict=True))
        self.scores = batches.with_points(self._scores)
        self.names = component_names(self._components.axes.shape[1])
        self.settings = _for_scores(settings)

    def widened(self, inner: BatchMap) -> BatchMap:
        """The correction of all the columns, from that of the `scores`."""
        result, earlier = _without_maps(inner, self._columns, self._settings), self._earlier
        result.dim = len(self._components.centre)
        for name in (name for name in inner.batches if name != inner.reference):
            is_known = earlier is not None and name in earlier.batches
            result.add(
                name, earlier[name] if earlier and is_known else self._map(inner[name], name)
            )
        return result

    def _map(self, own: TransportMap, name: str) -> TransportMap:
        model, scores = ReducedModel.of(own.model, self._components), self._scores[name]
        bounds = choose_bounds(
            self._settings.bounds, self._given[name].rows(slice(2)), self._pooled, self._columns
        )
        if bounds is not None:
            model.finish.bounds = bounds_step(bounds[0], self._coordinates)
            moves = own.transport(scores, warn_outside=False) - scores
            model.finish.marginals = _keeping_floors(
                self._samples[name], moves, self._components.axes
            )
        return _around(model, copy.deepcopy(self._coordinates), self._columns, own)


def narrowed(result: BatchMap) -> BatchMap:
    """The correction of the scores within one that has components."""
    names = component_names(result.anchor.shape[1])
    inner = _without_maps(result, names, _for_scores(result.provenance.choices))
    for name in (name for name in result.batches if name != result.reference):
        own = result[name]
        inner.add(name, _around(own.model.learnt, Coordinates(inner.dim), names, own))
    return inner


def _for_scores(settings: CorrectionSettings) -> CorrectionSettings:
    """They are in the coordinates of the cost already."""
    return replace(settings, transform="none", scale=None, bounds=None, components=None)


def _without_maps(
    like: BatchMap, columns: Sequence[str] | None, settings: CorrectionSettings
) -> BatchMap:
    result = BatchMap(like.anchor, like.anchor_labels, columns, like.reference, {})
    result.anchor_covariates = like.anchor_covariates
    result.provenance = replace(like.provenance, choices=settings)
    result.info = result.provenance.record()
    return result


def _around(
    model: Model, coordinates: Coordinates, columns: Sequence[str] | None, like: TransportMap
) -> TransportMap:
    transport = TransportMap(model, coordinates, Conditions(), columns, dict(like.info))
    transport.provenance, transport.diagnosis = like.provenance, like.diagnosis
    transport.source_support, transport.target_support = like.source_support, like.target_support
    return transport


def _keeping_floors(sample: WideSample, moves: np.ndarray, axes: np.ndarray) -> Marginals | None:
    """Lines that keep a sparse column sparse: its mean changes through the share of its zeros.

    Any move would otherwise lift half of the zeros, or of whatever a column's lowest value is.
    """
    columns, knots, count = [], [], len(sample)
    for some, values in sample.columns():
        images = values + moves @ axes[some].T
        for j, (own, image) in enumerate(zip(values.T, images.T, strict=True), some.start):
            if not is_spike(own, floor := own.min()):
                continue
            above, goal = np.sort(own[own > floor]) - floor, np.full(count, floor)
            if len(above) and (wanted := image.sum() - count * floor) > 0:
                number = int(np.clip(round(wanted / above.mean()), 1, count))
                drawn = above[((np.arange(number) + 0.5) / number * len(above)).astype(int)]
                goal[:number] += drawn * (wanted / drawn.sum() if number == count else 1)
            columns.append(j)
            knots.append(matching_knots(image, goal, _KNOTS, steepest=1))
    if not columns:
        return None
    tensors = {"columns": torch.tensor(columns), "knots": torch.tensor(np.array([knots]))}
    return Marginals(conditions=torch.zeros(1, 0), **tensors)
