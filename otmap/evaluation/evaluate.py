"""`otmap.evaluate`: diagnose any map on two samples."""

from collections.abc import Callable
from os import PathLike
from typing import Any

import torch
from torch import Tensor

from otmap.errors import DataError
from otmap.evaluation.diagnosis import Diagnosis, Function, diagnose_pairs
from otmap.interfaces.batch import Pair
from otmap.samples.conditions import Conditions
from otmap.samples.dataset import Sample, prepare, take_named, weighted_side
from otmap.samples.gaussian import fit_gaussian
from otmap.samples.grouping import group
from otmap.samples.points import as_tensor, check_finite
from otmap.transport.transport_map import TransportMap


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
) -> Diagnosis:
    """Diagnose a map on a source and a target sample, best ones that it was not fitted on.

    `transport` may also be any function from an array of points to an array of points.
    `picture` names an image file for the marginals and a projection, before and after.
    """
    source = Sample("source", x, source_weights, source_condition)
    target = Sample("target", y, target_weights, target_condition)
    if isinstance(transport, TransportMap):
        pairs, conditions = _pairs_for(transport, source, target, seed), transport.conditions
        function, columns = _on_host(transport), transport.columns
    else:
        data = prepare(source, target)
        pairs, conditions, columns = data.pairs, Conditions(), data.columns
        function = _on_arrays(transport)
    gaussians = [_gaussian(transport, pair) for pair in pairs]
    labels = [conditions.spell(pair.condition) for pair in pairs]
    diagnosis = diagnose_pairs(function, gaussians, pairs, labels, seed)
    if picture is not None:
        _draw(picture, function, pairs, columns)
    return diagnosis


def save_picture(path: str | PathLike[str], transport: TransportMap, **samples: Any) -> None:
    """The picture of `evaluate` alone, from the same keyword arguments."""
    source, target = (
        Sample(side, samples[points], samples[f"{side}_weights"], samples[f"{side}_condition"])
        for side, points in (("source", "x"), ("target", "y"))
    )
    _draw(path, _on_host(transport), _pairs_for(transport, source, target, 0), transport.columns)


def _draw(
    path: str | PathLike[str], function: Function, pairs: list[Pair], columns: list[str] | None
) -> None:
    from otmap.evaluation.pictures import draw_match, save_figure

    save_figure(path, lambda figure: draw_match(figure, function, pairs, columns))


def _pairs_for(transport: TransportMap, source: Sample, target: Sample, seed: int) -> list[Pair]:
    if transport.condition_names and source.condition is None and target.condition is None:
        source, target = take_named(source, target, transport.condition_names, None)
    sides = []
    for sample in (source, target):
        points = transport.read_points(sample.points, sample.label)[0].detach()
        points = transport.coordinates.encode(points.to(transport.coordinates.scale))
        sides.append(weighted_side(sample, points.cpu().double(), transport.conditions, seed))
    return group(sides[0], sides[1], transport.conditions)


def _on_host(transport: TransportMap, gaussian: bool = False) -> Function:
    home = transport.coordinates.scale
    move = transport.model.gaussian if gaussian else transport.model

    def function(points: Tensor, condition: Tensor | None) -> Tensor:
        return move(points.to(home), None if condition is None else condition.to(home)).to(points)

    return function


def _on_arrays(move: Callable[[Any], Any]) -> Function:
    def function(points: Tensor, condition: Tensor | None) -> Tensor:
        moved = as_tensor(move(points.numpy().copy()), "map's output").to(points)
        if moved.shape != points.shape:
            raise DataError(f"The map turns shape {tuple(points.shape)} into {tuple(moved.shape)}.")
        check_finite(moved, "map's output")
        return moved

    return function


def _gaussian(transport: object, pair: Pair) -> Function:
    """The Gaussian map of the training data if the map holds it, or else that of the pair."""
    if isinstance(transport, TransportMap) and transport.info.get("recipe", {}).get("precondition"):
        return _on_host(transport, gaussian=True)
    fitted = fit_gaussian(pair)
    return lambda points, condition: torch.from_numpy(fitted(points.numpy()))
