"""Everything that `run` measures of a trained map, beside the same for two baselines."""

from collections.abc import Sequence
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


def measure_map(
    transport: TransportMap, gaussian: Mover, exam: Exam, metrics: Sequence[Metric]
) -> dict[str, Any]:
    def summary(move: Mover) -> dict[str, Any]:
        figures: dict[str, Any] = exam.errors(move) | {"energy_distance": exam.match(move)}
        if metrics:
            evidence = gather_evidence(*_on_exam(move, gaussian, exam), Background(cost=exam.cost))
            for metric in metrics:
                found = measured(metric, evidence)
                figures[str(describe(metric))] = None if found is None else float(found.value)
        return figures

    there = exam.encoded(transport)
    result = summary(there) | {"noise_floor": exam.noise_floor(there)}
    result["baselines"] = {
        "identity": summary(lambda x, condition: x),
        "gaussian": summary(gaussian),
    }
    if metrics:
        result["best"] = {str(describe(metric)): metric.best for metric in metrics}
    if transport.has_inverse:
        back = exam.encoded(transport.inverse)
        result |= {
            "inverse_energy_distance": exam.match(back, inverse=True),
            "inverse_noise_floor": exam.noise_floor(back, inverse=True),
            "cycle_source": exam.cycle_residual(there, back),
            "cycle_target": exam.cycle_residual(back, there, inverse=True),
        }
    return result


def diagnose_on_exam(
    transport: TransportMap, gaussian: Mover, exam: Exam, metrics: Sequence[Metric]
) -> Diagnosis:
    background = Background(remedies=transport.provenance.remedies, cost=exam.cost)
    parts = _on_exam(exam.encoded(transport), gaussian, exam)
    return examine(*parts, background).diagnosis(metrics)


def _on_exam(
    move: Mover, gaussian: Mover, exam: Exam
) -> tuple[Function, list[Function], list[Pair], list[str]]:
    def on_tensors(own: Mover) -> Function:
        def function(points: Tensor, condition: Tensor | None) -> Tensor:
            value = None if condition is None else float(condition[0, 0])
            return torch.from_numpy(own(points.numpy(), value))

        return function

    pairs, titles = [], []
    for case in exam.cases:
        weights = (np.full(len(side), 1 / len(side)) for side in (case.x, case.y))
        x, y, a, b = map(torch.tensor, (case.x, case.y, *weights))
        given = None if case.condition is None else x.new_tensor([case.condition])
        pairs.append(Pair(x, y, a, b, given))
        titles.append("" if given is None else f"{CONDITION_NAME} = {case.condition:.3g}")
    return on_tensors(move), [on_tensors(gaussian)] * len(pairs), pairs, titles
