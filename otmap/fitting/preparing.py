"""The first stage: from what the user passed to checked pairs of samples."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from otmap._runtime.devices import single_threaded_kernels
from otmap._runtime.randomness import seeded
from otmap.errors import require
from otmap.interfaces.cost import chosen_cost
from otmap.samples import dataset
from otmap.samples.bounds import BoundsChoice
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


def prepare(inputs: Inputs, settings: Settings) -> Dataset:
    settings.check_components()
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
        )
    return replace(data, draw=lambda number: (source, target)) if settings.fresh else data
