"""Everything that `run` measures of a trained map, beside the same for two baselines."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from otmap.evaluation.accuracy import Exam, Mover
from otmap.evaluation.diagnosis import Background, Function, examine, gather_evidence, measured
from otmap.interfaces.batch import Pair
from otmap.interfaces.metric import Metric
from otmap.registry import describe
from otmap.samples.problem_data import CONDITION_NAME
from otmap.transport.diagnosis import Diagnosis
from otmap.transport.transport_map import TransportMap


def figures_of(exam: Exam, move: Mover, draws: Mover) -> dict[str, Any]:
    """`move` gives each point's mean image, and `draws` a random one if the map has any."""
    figures: dict[str, Any] = exam.errors(move) | {"energy_distance": exam.match(draws)}
    if (error := exam.draw_error(draws)) is not None:
        figures["draw_error"] = error
    return figures


def measure_map(
    transport: TransportMap, gaussian: Mover, exam: Exam, metrics: Sequence[Metric]
) -> dict[str, Any]:
    def summary(move: Mover, draws: Mover | None = None) -> dict[str, Any]:
        figures = figures_of(exam, move, draws or move)
        if metrics:
            background = Background(_on_tensors(move), cost=exam.cost, drawn=draws is not None)
            evidence = gather_evidence(*_on_exam(draws or move, gaussian, exam), background)
            for metric in metrics:
                found = measured(metric, evidence)
                figures[str(describe(metric))] = None if found is None else float(found.value)
        return figures

    there, draws = exam.encoded(transport), _draws(transport, exam)
    result = summary(there, draws) | {"noise_floor": exam.noise_floor(draws or there)}
    result["baselines"] = {
        "identity": summary(lambda x, condition: x),
        "gaussian": summary(gaussian),
    }
    if metrics:
        result["best"] = {str(describe(metric)): metric.best for metric in metrics}
    if transport.has_inverse:
        back = exam.encoded(transport.inverse)
        returned = _draws(transport, exam, inverse=True) or back
        result |= {
            "inverse_energy_distance": exam.match(returned, inverse=True),
            "inverse_noise_floor": exam.noise_floor(returned, inverse=True),
            "cycle_source": exam.cycle_residual(there, back),
            "cycle_target": exam.cycle_residual(back, there, inverse=True),
        }
    return result


def diagnose_on_exam(
    transport: TransportMap, gaussian: Mover, exam: Exam, metrics: Sequence[Metric]
) -> Diagnosis:
    move, remedies = exam.encoded(transport), transport.provenance.remedies
    background = Background(
        _on_tensors(move), remedies=remedies, cost=exam.cost, drawn=transport.can_draw
    )
    parts = _on_exam(_draws(transport, exam) or move, gaussian, exam)
    return examine(*parts, background).diagnosis(metrics)


def _draws(transport: TransportMap, exam: Exam, inverse: bool = False) -> Mover | None:
    if not transport.model.can_draw(inverse):
        return None
    generator = torch.Generator().manual_seed(0)
    return exam.encoded(partial(transport.sample, seed=generator, inverse=inverse))


def _on_tensors(move: Mover) -> Function:
    def function(points: Tensor, condition: Tensor | None) -> Tensor:
        value = None if condition is None else float(condition[0, 0])
        return torch.from_numpy(move(points.numpy(), value))

    return function


def _on_exam(
    move: Mover, gaussian: Mover, exam: Exam
) -> tuple[Function, list[Function], list[Pair], list[str]]:
    pairs, titles = [], []
    for case in exam.cases:
        weights = (np.full(len(side), 1 / len(side)) for side in (case.x, case.y))
        x, y, a, b = map(torch.tensor, (case.x, case.y, *weights))
        given = None if case.condition is None else x.new_tensor([case.condition])
        pairs.append(Pair(x, y, a, b, given))
        titles.append("" if given is None else f"{CONDITION_NAME} = {case.condition:.3g}")
    return _on_tensors(move), [_on_tensors(gaussian)] * len(pairs), pairs, titles
