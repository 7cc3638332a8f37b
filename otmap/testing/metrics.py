"""What every metric must do, given the true map between two Gaussians."""

from typing import Any

import numpy as np
import torch

from otmap.evaluation.diagnosis import Background, examine
from otmap.interfaces.batch import Pair
from otmap.interfaces.metric import Evidence, Flag, Measurement
from otmap.registry import create
from otmap.testing.runner import expect


def _true_map(x: torch.Tensor, condition: torch.Tensor | None) -> torch.Tensor:
    return 1.2 * x + 0.5


def _evidence(dim: int = 2, conditions: int = 1) -> Evidence:
    samples = torch.from_numpy(np.random.default_rng(0).normal(size=(conditions, 2, 500, dim)))
    a, b = (torch.full((n,), 1 / n, dtype=torch.float64) for n in (400, 500))
    pairs = [Pair(x[:400], _true_map(z, None), a, b) for x, z in samples]
    names = [f"dose = {k}" * (conditions > 1) for k in range(conditions)]
    return examine(_true_map, [_true_map] * conditions, pairs, names, Background()).evidence


def gives_a_finite_figure_or_none(choice: Any) -> None:
    for shape in [(1, 1), (3, 1), (2, 2)]:
        if (found := create("metric", choice).measure(_evidence(*shape))) is not None:
            expect(isinstance(found, Measurement), "It must return an otmap.Measurement or None.")
            expect(isinstance(found.flag, Flag | None), "Its flag must be an otmap.Flag or None.")
            expect(np.isfinite([found.value, *found.figures.values()]).all(), "It is not finite.")


def passes_the_true_map(choice: Any) -> None:
    found = create("metric", choice).measure(_evidence())
    flag = None if found is None else found.flag
    expect(flag is None, f"It flags the true map: {flag and flag.finding}")


def repeats_and_changes_nothing(choice: Any) -> None:
    metric, evidence = create("metric", choice), _evidence()
    before = evidence.source, evidence.target, evidence.mapped
    first, second = (metric.measure(evidence) for _ in range(2))
    after = evidence.source, evidence.target, evidence.mapped
    expect(all(map(np.array_equal, before, after)), "It changed the points.")
    expect(first == second, "A second call differs. Draw from `evidence.generator()`.")


CHECKS = [gives_a_finite_figure_or_none, passes_the_true_map, repeats_and_changes_nothing]
