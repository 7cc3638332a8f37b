"""What every objective must do, seen through short fits."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from otmap.fitting.runs import Run, run
from otmap.interfaces.problem import Problem
from otmap.registry import create
from otmap.testing.runner import expect
from otmap.transport.storage import load


class _Stretch(Problem):
    """A Gaussian, stretched and shifted."""

    dim, conditions = 2, 2

    def __init__(self, conditional: bool = False) -> None:
        self.condition_range = (0.0, 1.0) if conditional else None

    def sample_source(self, n: int, rng: Any, condition: float | None = None) -> np.ndarray:
        return rng.normal(size=(n, 2))

    def sample_target(self, n: int, rng: Any, condition: float | None = None) -> np.ndarray:
        return self.true_map(self.sample_source(n, rng), condition)

    def true_map(self, x: np.ndarray, condition: float | None = None) -> np.ndarray:
        return x * [1.5, 0.7] + [1 + (condition or 0), 0]


def _run(choice: Any, conditional: bool = False, steps: int = 3, **options: Any) -> Run:
    small: dict[str, Any] = {
        "samples": 600,
        "batch_size": 64,
        "eval_points": 256,
        "threads": 1,
        "device": "cpu",
    }
    return run(choice, _Stretch(conditional), steps=steps, progress=False, **small, **options)


def approaches_the_target(choice: Any) -> None:
    # Without the preconditioner, which would solve this problem by itself.
    metrics = _run(choice, steps=60, precondition=False).metrics
    reached, start = metrics["energy_distance"], metrics["baselines"]["identity"]["energy_distance"]
    expect(reached < start / 2, f"The energy distance went from {start:.2g} to {reached:.2g}.")


def repeats_and_reloads(choice: Any) -> None:
    objective, x = create("objective", choice), np.random.default_rng(0).normal(size=(20, 2)) / 2
    first, second = (_run(objective).transport for _ in range(2))
    expect(
        np.array_equal(first(x), second(x)),
        "One seed gave two maps. Keep state on the learner, and draw with torch's generator.",
    )
    with tempfile.TemporaryDirectory() as folder:
        first.save(path := Path(folder, "map.otmap"))
        expect(np.array_equal(load(path)(x), first(x)), "The saved map differs.")


def supports_what_it_claims(choice: Any) -> None:
    objective = create("objective", choice)
    metrics = _run(
        objective, objective.supports_conditions, inverse=objective.supports_inverse
    ).metrics
    figures = [metrics["rel_l2"], metrics.get("cycle_source", 0)]
    expect(np.isfinite(figures).all(), "Its conditional or inverse map is not finite.")


CHECKS = [approaches_the_target, repeats_and_reloads, supports_what_it_claims]
