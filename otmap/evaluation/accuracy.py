"""Errors of a map on a problem, on fresh samples."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch

from otmap.evaluation.distances import energy_distance, energy_test
from otmap.interfaces.cost import Cost, chosen_cost
from otmap.interfaces.problem import Problem
from otmap.registry import describe
from otmap.samples.coordinates import Coordinates

#: Points and the condition's value in, points out.
Mover = Callable[[np.ndarray, float | None], np.ndarray]

EXAM_POINTS = 20_000
_MATCH_POINTS = 2000
_CONDITIONS = 8
_DRAWS = 32


@dataclass(frozen=True)
class Case:
    condition: float | None
    x: np.ndarray
    y: np.ndarray
    truth: np.ndarray | None
    #: Several targets for each of the first points, if the problem knows its plan.
    draws: np.ndarray | None = None


def _is_same(one: Cost, other: Cost) -> bool:
    return describe(one, with_defaults=True) == describe(other, with_defaults=True)


def _distances(one: torch.Tensor, other: torch.Tensor) -> torch.Tensor:
    return torch.cdist(one, other, compute_mode="donot_use_mm_for_euclid_dist")


class Exam:
    """Samples that training never saw, at conditions that it never saw, in its `coordinates`."""

    def __init__(
        self,
        problem: Problem,
        seed: int,
        points: int = EXAM_POINTS,
        coordinates: Coordinates | None = None,
    ) -> None:
        self._coordinates = coordinates or Coordinates(problem.dim)
        self.cost = self._coordinates.cost
        #: Where distances are measured, whichever cost a method was given.
        self._space = self.cost if problem.cost is None else chosen_cost(problem.cost)
        self.has_true_map = problem.has_true_map and _is_same(self._space, self.cost)
        rng = np.random.default_rng([seed, 1])
        conditions: Sequence[float | None] = [None]
        if problem.condition_range is not None:
            low, high = problem.condition_range
            places = (np.arange(_CONDITIONS) + rng.random(_CONDITIONS)) / _CONDITIONS
            conditions = (low + (high - low) * places).tolist()
        self.cases = []
        for condition in conditions:
            size = points // len(conditions)
            x = problem.sample_source(size, rng, condition)
            y = problem.sample_target(min(size, _MATCH_POINTS), rng, condition)
            truth = self._encode(problem.true_map(x, condition)) if self.has_true_map else None
            draws = None
            if problem.has_true_plan:
                some = x[:_MATCH_POINTS].repeat(_DRAWS, 0)
                draws = self._encode(problem.true_draws(some, rng, condition))
            self.cases.append(Case(condition, self._encode(x), self._encode(y), truth, draws))
        self._match_points = int(_MATCH_POINTS / len(conditions) ** 0.5)

    def encoded(self, move: Mover) -> Mover:
        """A map of the problem's own points, as one of the exam's."""

        def moved(x: np.ndarray, condition: float | None) -> np.ndarray:
            return self._encode(move(self._coordinates.decode(torch.tensor(x)).numpy(), condition))

        return moved

    def _encode(self, points: np.ndarray) -> np.ndarray:
        return self._coordinates.encode(torch.from_numpy(np.array(points, order="C"))).numpy()

    def _embedded(self, points: np.ndarray) -> np.ndarray:
        return self._space.embed(self._space.wrap(torch.tensor(points))).numpy()

    def share_among(self, points: np.ndarray) -> float:
        """The share of its source points that are also rows of `points`, judged by a few."""
        some, points = self.cases[0].x[:50], self._encode(points)
        found = {row.tobytes() for row in points[np.isin(points[:, 0], some[:, 0])]}
        return float(np.mean([row.tobytes() in found for row in some]))

    def errors(self, move: Mover) -> dict[str, float | None]:
        """`rel_l2` as a fraction and `l2_uvp` in percent; None without a true map."""
        squared = size = variance = 0.0
        for case in self.cases:
            if case.truth is None:
                return {"rel_l2": None, "l2_uvp": None}
            found, truth = map(self._embedded, (move(case.x, case.condition), case.truth))
            squared += float(np.square(found - truth).sum(1).mean())
            size += float(np.square(truth).sum(1).mean())
            variance += float(truth.var(0).sum())
        return {"rel_l2": (squared / size) ** 0.5, "l2_uvp": 100 * squared / variance}

    def draw_error(self, move: Mover) -> float | None:
        """The energy distance from a point's images to its true targets, averaged over points.

        It is in percent of the mean distance between two targets, and None without a true plan.
        """
        errors = []
        for case in self.cases:
            if case.draws is None:
                return None
            some = case.x[:_MATCH_POINTS].repeat(_DRAWS, 0)
            own, true = (
                torch.from_numpy(self._embedded(points)).unflatten(0, (-1, _DRAWS))
                for points in (move(some, case.condition), case.draws)
            )
            within = sum(_distances(side, side).mean() for side in (own, true))
            energy = 2 * _distances(own, true).mean() - within * _DRAWS / (_DRAWS - 1)
            errors.append(float(100 * energy / torch.pdist(true[:, 0]).mean()))
        return float(np.mean(errors))

    def match(self, move: Mover, inverse: bool = False) -> float:
        """The energy distance from the mapped points to the other side."""
        distances = []
        for case in self.cases:
            start, end = self._sides(case, inverse)
            distances.append(
                energy_distance(*map(self._embedded, (move(start, case.condition), end)))
            )
        return float(np.mean(distances))

    def noise_floor(self, move: Mover, inverse: bool = False) -> float:
        """What `match` stays under 19 times in 20 when the map is right."""
        shuffled = []
        for case in self.cases:
            start, end = self._sides(case, inverse)
            shuffled.append(
                energy_test(self._embedded(move(start, case.condition)), self._embedded(end))[1]
            )
        return float(np.quantile(np.mean(shuffled, axis=0), 0.95))

    def cycle_residual(self, there: Mover, back: Mover, inverse: bool = False) -> float:
        """The mean of |back(there(x)) - x|^2."""
        residuals = []
        for case in self.cases:
            start = case.y if inverse else case.x
            returned = back(there(start, case.condition), case.condition)
            residuals.append(
                np.square(self._embedded(returned) - self._embedded(start)).sum(1).mean()
            )
        return float(np.mean(residuals))

    def _sides(self, case: Case, inverse: bool) -> tuple[np.ndarray, np.ndarray]:
        x, y = case.x[: self._match_points], case.y[: self._match_points]
        return (y, x) if inverse else (x, y)
