"""What every objective must do, seen through short fits."""

import copy
import math
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from otmap.fitting.fit import fit
from otmap.fitting.runs import Run, plan_run, run
from otmap.interfaces.problem import Problem
from otmap.interfaces.recipe import Recipe
from otmap.registry import create
from otmap.testing.runner import NotApplicable, expect
from otmap.training.watching import StepRecord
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


def _recipe(choice: Any) -> Recipe:
    """That of the first method that it trains, or of its closed form."""
    recipes = [method.recipe for method in plan_run(choice, _Stretch(), samples=600)]
    return next((recipe for recipe in recipes if recipe.steps), recipes[0])


def approaches_the_target(choice: Any) -> None:
    # Without the preconditioner, which would solve this problem by itself.
    steps = 60 * _recipe(choice).cycle_length
    for budget in (steps, 2 * steps, 8 * steps):
        metrics = _run(choice, steps=budget, precondition=False).metrics
        if metrics["energy_distance"] < metrics["baselines"]["identity"]["energy_distance"] / 2:
            return
    reached, start = metrics["energy_distance"], metrics["baselines"]["identity"]["energy_distance"]
    expect(False, f"In {budget} steps the energy distance went from {start:.2g} to {reached:.2g}.")


def resumes_exactly(choice: Any) -> None:
    if not (recipe := _recipe(choice)).steps:
        raise NotApplicable("The objective takes no steps.")
    stop = 2 * math.lcm(recipe.refresh_every, recipe.cycle_length)
    x, y = np.random.default_rng(0).normal(size=(2, 200, 2))

    def losses(last: int, **options: Any) -> list[float]:
        seen: list[float] = []

        def callback(record: StepRecord) -> bool:
            seen.append(record.loss)
            return record.step >= last

        # A copy, as a new process would have.
        objective = copy.deepcopy(create("objective", choice))
        options |= {"steps": 4 * stop, "batch_size": 32, "validate": False, "diagnose": False}
        fit(x, y**3, objective, callback=callback, progress=False, device="cpu", **options)
        return seen

    with tempfile.TemporaryDirectory() as folder:
        kept = {"checkpoint": Path(folder, "fit.checkpoint"), "resume": True}
        broken = losses(stop, **kept) + losses(3 * stop, **kept)
    expect(
        broken == losses(3 * stop),
        "A resumed fit differs from an unbroken one. Keep all state in the learner's parameters "
        "and buffers, and ask for a second optimiser with a ParameterGroup in the recipe.",
    )


def repeats_and_reloads(choice: Any) -> None:
    objective, x = create("objective", choice), np.random.default_rng(0).normal(size=(20, 2)) / 2
    first, second = (
        _run(objective, steps=3 * _recipe(choice).cycle_length).transport for _ in range(2)
    )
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


def follows_the_cost(choice: Any) -> None:
    if not create("objective", choice).supports_costs:
        raise NotApplicable("The objective takes only the default cost.")
    cycle, rng = _recipe(choice).cycle_length, np.random.default_rng(0)
    # The short way from 0.9 to 0.1 crosses the seam.
    x, y = (rng.normal(centre, 0.03, (400, 1)) for centre in (0.9, 0.1))
    options: dict[str, Any] = {"batch_size": 32, "validate": False, "diagnose": False}
    options |= {"cost": "periodic[period=1]", "progress": False, "device": "cpu"}
    maps = (fit(x, y, choice, steps=steps * cycle, **options) for steps in (30, 240))
    expect(
        any(abs(np.median(transport(x)) - 0.1) < 0.05 for transport in maps),
        "Under a periodic cost it does not reach the target.",
    )


CHECKS = [
    approaches_the_target,
    repeats_and_reloads,
    resumes_exactly,
    supports_what_it_claims,
    follows_the_cost,
]
