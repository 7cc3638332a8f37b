"""The first stage: from what the user passed to checked pairs of samples."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from otmap._runtime.devices import single_threaded_kernels
from otmap._runtime.randomness import seeded
from otmap.errors import OtmapWarning, require
from otmap.interfaces.cost import chosen_cost
from otmap.interfaces.map import Map
from otmap.samples import dataset
from otmap.samples.bounds import BoundsChoice
from otmap.samples.components import ComponentChoice, checked_choice
from otmap.samples.conditions import Periods
from otmap.samples.dataset import Dataset, Sample, take_named
from otmap.training.settings import Settings


@dataclass(frozen=True)
class Inputs:
    """The arguments of `otmap.fit` that describe its data."""

    x: Any
    y: Any
    condition: str | Sequence[str] | None
    source_condition: Any
    target_condition: Any
    weights: str | None
    source_weights: Any
    target_weights: Any
    labels: str | None
    source_labels: Any
    target_labels: Any
    columns: Sequence[str] | None
    ignore: Sequence[str]
    transform: str | None
    scale: str | None
    bounds: BoundsChoice
    components: ComponentChoice
    period: Periods


def prepare(inputs: Inputs, settings: Settings) -> Dataset:
    settings.check_components()
    components = checked_choice(inputs.components)
    x, y, samplers = inputs.x, inputs.y, [callable(inputs.x), callable(inputs.y)]
    require(all(samplers) or not settings.fresh, "fresh=True needs x and y to be functions.")
    source, target = take_named(
        Sample("source", x, inputs.source_weights, inputs.source_condition, inputs.source_labels),
        Sample("target", y, inputs.target_weights, inputs.target_condition, inputs.target_labels),
        inputs.condition,
        inputs.weights,
        inputs.labels,
    )
    with seeded(settings.seed, private=not any(samplers)), single_threaded_kernels():
        data = dataset.prepare(
            source,
            target,
            columns=inputs.columns,
            ignore=inputs.ignore,
            transform=inputs.transform,
            scale=inputs.scale,
            seed=settings.seed,
            bounds=inputs.bounds,
            cost=chosen_cost(settings.cost),
            components=components,
            period=inputs.period,
            # A network that the user built, or fresh points, have all the columns.
            compares=settings.compares and not (settings.fresh or isinstance(settings.arch, Map)),
        )
    require(not (data.wide and settings.fresh), "A fit in components cannot draw fresh points.")
    if data.wide is not None and data.wide.is_automatic:
        warnings.warn(
            f"There are too few rows to learn from {len(data.wide.components.centre):,} columns, "
            f"so the map is learnt in {data.dim} principal components, and then adjusted column by "
            "column. Choose otherwise with --components (components=...).",
            OtmapWarning,
            stacklevel=4,
        )
    return replace(data, draw=lambda number: (source, target)) if settings.fresh else data
