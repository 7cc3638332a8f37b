"""`otmap.evaluate`: diagnose any map on two samples."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from os import PathLike
from typing import Any

import torch
from scipy import sparse
from torch import Tensor

from otmap._runtime.devices import moved_like, usual_modes
from otmap._runtime.host import quiet
from otmap.errors import DataError, OtmapWarning
from otmap.evaluation.diagnosis import Background, Function, MetricChoice, create_metrics, examine
from otmap.interfaces.balancer import Balancer, BalanceSettings
from otmap.interfaces.batch import Pair
from otmap.interfaces.cost import Cost, chosen_cost
from otmap.registry import Spec, catalog
from otmap.samples.balancing import find_balances, shared_mass
from otmap.samples.conditions import Conditions
from otmap.samples.dataset import Sample, pair_up, prepare, take_named, thinned_sparse
from otmap.samples.detrending import detrended
from otmap.samples.gaussian import fit_gaussian
from otmap.samples.points import as_tensor, check_finite
from otmap.transport.diagnosis import Diagnosis
from otmap.transport.provenance import Provenance
from otmap.transport.reduced import ReducedModel
from otmap.transport.transport_map import TransportMap

#: A sparse sample is tested on rows that hold this many values.
_SPARSE_VALUES = 10_000_000


@usual_modes()
def evaluate(
    transport: TransportMap | Callable[[Any], Any],
    x: Any,
    y: Any,
    *,
    source_condition: Any = None,
    target_condition: Any = None,
    source_weights: Any = None,
    target_weights: Any = None,
    picture: str | PathLike[str] | None = None,
    seed: int = 0,
    labels: str | None = None,
    source_labels: Any = None,
    target_labels: Any = None,
    unbalanced: bool | None = None,
    balancer: str | Balancer | None = None,
    metrics: MetricChoice = (),
    cost: str | Cost | None = None,
) -> Diagnosis:
    """Diagnose a map on a source and a target sample.

    Use samples that the map was not fitted on: on its training points the result flatters it.

    Args:
        transport: A `TransportMap`, or any function from an array of points to their images.
        x: The source sample, in any form that `fit` takes.
        y: The target sample.
        source_condition: Each source row's condition, for a conditional map and an array.
        target_condition: Each target row's condition.
        source_weights: A weight for each source row.
        target_weights: A weight for each target row.
        picture: An image file for the marginals and a projection, before and after the map.
        seed: The seed that picks the points of a large sample.
        labels: The frames' column of known populations.
        source_labels: Each source row's label, for an array.
        target_labels: Each target row's label.
        unbalanced: Compare only the mass that the samples share. By default that is done if the
            map is unbalanced, or if a balancer is named.
        balancer: What finds the shared mass. By default it is the map's own balancer.
        metrics: Metrics to run besides the standard ones, as names, specs or instances.
        cost: The cost that the map should be optimal for. By default it is the map's own.

    Returns:
        The figures, the flags and the verdict.

    Examples:
        >>> import numpy as np, otmap
        >>> x, y = np.random.default_rng(0).normal(size=(2, 500, 2))
        >>> otmap.evaluate(lambda points: points + 3, x, y + 3).passed
        True
        >>> otmap.evaluate(lambda points: 3 - points, x, y + 3).flags
        ['not-optimal']
    """
    metrics = create_metrics(metrics)
    named = source_condition is None and target_condition is None
    source, target = take_named(
        Sample("source", x, source_weights, source_condition, source_labels),
        Sample("target", y, target_weights, target_condition, target_labels),
        (getattr(transport, "condition_names", None) or None) if named else None,
        None,
        labels,
    )
    if isinstance(transport, TransportMap):
        wholes, names = _pairs_for(transport, source, target, seed)
        function = _on_host(transport, transport.model.pushforward(seed))
        unfinished = _on_host(transport, transport.model.unfinished)
        columns, conditions, made = transport.columns, transport.conditions, transport.provenance
        cost = transport.cost if cost is None else chosen_cost(cost)
    else:
        data = prepare(source, target, cost=chosen_cost(cost))
        cost = data.coordinates.cost
        wholes, names, columns = data.pairs, list(data.label_names), data.columns
        function = unfinished = _on_arrays(transport, cost)
        conditions, made = Conditions(), Provenance()
    if unbalanced is None:
        unbalanced = made.unbalanced or balancer is not None
    settings = BalanceSettings(seed, made.resolution, bool(unbalanced), len(wholes))
    pairs, balances = [*map(detrended, wholes)] if cost.flat else wholes, []
    if unbalanced:
        balances = find_balances(balancer or _installed(made.balancer), wholes, names, settings)
        pairs = list(map(shared_mass, pairs, balances))
    background = Background(
        unfinished,
        columns,
        names,
        wholes,
        balances,
        bool(unbalanced),
        settings,
        made.remedies,
        cost,
        isinstance(transport, TransportMap) and transport.can_draw,
    )
    gaussians = [_gaussian(transport, pair) for pair in pairs]
    titles = [conditions.spell(pair.condition) for pair in pairs]
    diagnosis = examine(function, gaussians, pairs, titles, background).diagnosis(metrics)
    if picture is not None:
        _draw(picture, function, wholes, columns)
    return diagnosis


def _installed(balancer: str | None) -> str | None:
    names = [component.name for component in catalog().components("balancer")]
    if balancer is None or Spec.parse(balancer).name in names:
        return balancer
    message = f"The map's balancer '{balancer}' is not installed, so the default one is used."
    warnings.warn(message, OtmapWarning, stacklevel=4)
    return None


def save_picture(path: str | PathLike[str], transport: TransportMap, **samples: Any) -> None:
    """The picture of `evaluate` alone, from the same keyword arguments."""
    source, target = (
        Sample(side, samples[points], samples[f"{side}_weights"], samples[f"{side}_condition"])
        for side, points in (("source", "x"), ("target", "y"))
    )
    function = _on_host(transport, transport.model.pushforward())
    _draw(path, function, _pairs_for(transport, source, target, 0)[0], transport.columns)


def _draw(
    path: str | PathLike[str], function: Function, pairs: list[Pair], columns: Sequence[str] | None
) -> None:
    from otmap.evaluation.pictures import draw_match, save_figure

    save_figure(path, lambda figure: draw_match(figure, function, pairs, columns))


def _pairs_for(
    transport: TransportMap, source: Sample, target: Sample, seed: int
) -> tuple[list[Pair], list[str]]:
    sides: list[Any] = []
    samples = []
    for sample in (source, target):
        if sparse.issparse(sample.points):
            with quiet(OtmapWarning):  # a diagnosis looks at only some rows in any case
                sample = thinned_sparse(sample, sample.points.tocsr(), seed, _SPARSE_VALUES)[0]
        samples.append(sample)
        points = transport.read_points(sample.points, sample.label, bool(sides))[0].detach()
        points = transport.coordinates.encode(moved_like(points, transport.coordinates.scale))
        sides.append(points.cpu().double())
    return pair_up(samples, sides, transport.conditions, seed)


def _on_host(transport: TransportMap, move: Function) -> Function:
    home = transport.coordinates.scale

    def function(points: Tensor, condition: Tensor | None) -> Tensor:
        given = None if condition is None else moved_like(condition, home)
        return moved_like(move(moved_like(points, home), given), points)

    return function


def _on_arrays(move: Callable[[Any], Any], cost: Cost) -> Function:
    def function(points: Tensor, condition: Tensor | None) -> Tensor:
        moved = as_tensor(move(points.numpy().copy()), "map's output").to(points)
        if moved.shape != points.shape:
            raise DataError(f"The map turns shape {tuple(points.shape)} into {tuple(moved.shape)}.")
        check_finite(moved, "map's output")
        return cost.wrap(moved)

    return function


def _gaussian(transport: object, pair: Pair) -> Function:
    """The Gaussian map of the training data if the map holds it, or else that of the pair."""
    if isinstance(transport, TransportMap) and transport.provenance.holds_gaussian_map:
        return _on_host(transport, transport.model.gaussian)
    if isinstance(transport, TransportMap) and isinstance(model := transport.model, ReducedModel):
        centre, axes = (torch.from_numpy(each) for each in vars(model.components).values())
        inner = _gaussian(
            None, replace(pair, x=(pair.x - centre) @ axes, y=(pair.y - centre) @ axes)
        )
        return lambda x, _: x + (inner(scores := (x - centre) @ axes, None) - scores) @ axes.T
    fitted = fit_gaussian(pair)
    return lambda points, condition: torch.from_numpy(fitted(points.numpy()))
