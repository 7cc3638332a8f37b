"""What every problem must do."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from otmap.evaluation.distances import energy_distance, energy_test
from otmap.interfaces.cost import chosen_cost
from otmap.interfaces.problem import Problem
from otmap.registry import create
from otmap.testing.runner import NotApplicable, expect


def _cases(choice: Any) -> Iterator[tuple[Problem, float | None]]:
    problem = create("problem", choice)
    for condition in problem.condition_range or [None]:
        yield problem, condition


def samples_from_the_generator(choice: Any) -> None:
    for problem, condition in _cases(choice):
        for sample in (problem.sample_source, problem.sample_target):
            first, again, other = (
                sample(33, np.random.default_rng(s), condition) for s in (0, 0, 1)
            )
            expect(
                first.shape == (33, problem.dim) and first.dtype == np.float64,
                f"{sample.__name__} must give (n, dim) float64, not {first.shape} {first.dtype}.",
            )
            expect(np.isfinite(first).all(), f"{sample.__name__} is not finite.")
            expect(
                np.array_equal(first, again) and not np.array_equal(first, other),
                f"{sample.__name__} must take all its randomness from `rng`.",
            )


def _with_true_map(problem: Problem) -> Problem:
    if not problem.has_true_map:
        raise NotApplicable("The problem has no true map.")
    return problem


def true_map_reaches_the_target(choice: Any) -> None:
    rng = np.random.default_rng(0)
    for whole, condition in _cases(choice):
        problem = whole.shared_part()
        x = problem.sample_source(800, rng, condition)
        if problem.has_true_plan:
            moved = problem.true_draws(x, rng, condition)
        else:
            moved = _with_true_map(problem).true_map(x, condition)
        target = problem.sample_target(800, rng, condition)
        # Twice the largest of the shuffles, so that a right map all but never fails.
        expect(
            energy_distance(moved, target) <= 2 * np.max(energy_test(moved, target)[1]),
            "The true map or plan does not carry the source to the target.",
        )


def true_map_is_optimal(choice: Any) -> None:
    for problem, condition in _cases(choice):
        x = _with_true_map(problem).sample_source(300, np.random.default_rng(0), condition)
        costs = chosen_cost(problem.cost).matrix(x, problem.true_map(x, condition))
        best = costs[linear_sum_assignment(costs)].sum()
        expect(costs.trace() <= best * (1 + 1e-5), "Another pairing costs less than the map.")


CHECKS = [samples_from_the_generator, true_map_reaches_the_target, true_map_is_optimal]
