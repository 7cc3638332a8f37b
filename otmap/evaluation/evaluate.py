"""`otmap.evaluate`: diagnose any map on two samples."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from os import PathLike
from typing import Any

import torch
from torch import Tensor

from otmap.devices import moved_like, usual_modes
from otmap.errors import DataError
from otmap.evaluation.diagnosis import Diagnosis, Function, Setting, diagnose_pairs
from otmap.evaluation.verdict import Remedies
from otmap.interfaces.batch import Pair
from otmap.samples.conditions import Conditions
from otmap.samples.dataset import Sample, pair_up, prepare, take_named
from otmap.samples.gaussian import fit_gaussian
from otmap.samples.points import as_tensor, check_finite
from otmap.samples.populations.balancing import shared_part, take_censuses
from otmap.transport.transport_map import TransportMap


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
) -> Diagnosis:
    """Diagnose a map on a source and a target sample, best ones that it was not fitted on.

    `transport` may also be any function from an array of points to an array of points.
    `picture` names an image file for the marginals and a projection, before and after.
    `unbalanced` compares only the mass that the samples share; by default, if the map is so.
    """
    source, target = take_named(
        Sample("source", x, source_weights, source_condition, source_labels),
        Sample("target", y, target_weights, target_condition, target_labels),
        None,
        None,
        labels,
    )
    if isinstance(transport, TransportMap):
        wholes, names = _pairs_for(transport, source, target, seed)
        function, conditions, coordinates = (
            _on_host(transport),
            transport.conditions,
            transport.coordinates,
        )
        remedies = Remedies.of(transport.info, coordinates.transform.name, coordinates.scaling)
        setting = Setting(_on_host(transport, transport.model.unfinished), transport.columns)
        resolution = transport.info.get("resolution", 1.0)
        unbalanced = transport.unbalanced if unbalanced is None else unbalanced
    else:
        data = prepare(source, target)
        wholes, names, conditions = data.pairs, list(data.label_names), Conditions()
        function, setting = _on_arrays(transport), Setting(columns=data.columns)
        remedies, resolution = Remedies(), 1.0
    censuses = take_censuses(wholes, names, seed, resolution, thorough=bool(unbalanced))
    pairs = list(map(shared_part, wholes, censuses)) if unbalanced else wholes
    setting = replace(setting, wholes=wholes, censuses=censuses, unbalanced=bool(unbalanced))
    gaussians = [_gaussian(transport, pair) for pair in pairs]
    titles = [conditions.spell(pair.condition) for pair in pairs]
    diagnosis = diagnose_pairs(function, gaussians, pairs, titles, seed, setting, remedies)
    if picture is not None:
        _draw(picture, function, wholes, setting.columns)
    return diagnosis


def save_picture(path: str | PathLike[str], transport: TransportMap, **samples: Any) -> None:
    """The picture of `evaluate` alone, from the same keyword arguments."""
    source, target = (
        Sample(side, samples[points], samples[f"{side}_weights"], samples[f"{side}_condition"])
        for side, points in (("source", "x"), ("target", "y"))
    )
    _draw(path, _on_host(transport), _pairs_for(transport, source, target, 0)[0], transport.columns)


def _draw(
    path: str | PathLike[str], function: Function, pairs: list[Pair], columns: Sequence[str] | None
) -> None:
    from otmap.evaluation.pictures import draw_match, save_figure

    save_figure(path, lambda figure: draw_match(figure, function, pairs, columns))


def _pairs_for(
    transport: TransportMap, source: Sample, target: Sample, seed: int
) -> tuple[list[Pair], list[str]]:
    if transport.condition_names and source.condition is None and target.condition is None:
        source, target = take_named(source, target, transport.condition_names, None)
    sides = []
    for sample in (source, target):
        points = transport.read_points(sample.points, sample.label)[0].detach()
        points = transport.coordinates.encode(moved_like(points, transport.coordinates.scale))
        sides.append(points.cpu().double())
    return pair_up((source, target), sides, transport.conditions, seed)


def _on_host(transport: TransportMap, part: Function | None = None) -> Function:
    home, move = transport.coordinates.scale, part or transport.model

    def function(points: Tensor, condition: Tensor | None) -> Tensor:
        given = None if condition is None else moved_like(condition, home)
        return moved_like(move(moved_like(points, home), given), points)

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
    recipe = transport.info.get("recipe", {}) if isinstance(transport, TransportMap) else {}
    if (
        isinstance(transport, TransportMap)
        and recipe.get("precondition")
        and recipe.get("shrinkage") != 1
    ):
        return _on_host(transport, transport.model.gaussian)
    fitted = fit_gaussian(pair)
    return lambda points, condition: torch.from_numpy(fitted(points.numpy()))
