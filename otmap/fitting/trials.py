"""Train each candidate on each fold, side by side where that is possible."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import takewhile
from typing import Any

import numpy as np

from otmap._runtime.workers import side_by_side
from otmap.errors import TrainingError
from otmap.evaluation.score import Score, Scorer
from otmap.fitting.clock import Clock
from otmap.fitting.holdout import Fold
from otmap.fitting.race import Lane
from otmap.training.context import Context
from otmap.training.loop import Outcome, train
from otmap.training.settings import Method, Monitor
from otmap.training.stopping import lowest_check


@dataclass
class Trial:
    """One candidate, trained on every fold."""

    method: Method
    outcomes: list[Outcome] = field(default_factory=list)
    score: Score | None = None
    #: The share of its schedule at which it scored best.
    best_at: float = 1.0
    failure: str = ""
    scorers: Sequence[Scorer | None] = ()

    def error_against(self, other: "Trial") -> float:
        """The standard error of the difference in score, over the folds that both have."""
        if self.score and other.score and (error := self.score.error_against(other.score)):
            return error
        folds = zip(self.scorers, self.outcomes, other.outcomes, strict=False)
        errors = [scorer.error_between(a.model, b.model) for scorer, a, b in folds if scorer]
        return float(np.linalg.norm(errors)) / max(1, len(errors))

    def to_json(self) -> dict[str, Any]:
        return {
            "objective": self.method.name,
            "score": self.score and self.score.value,
            "score_error": self.score and self.score.error,
            "steps": max((outcome.steps for outcome in self.outcomes), default=0),
            "seconds": sum(sum(outcome.timing.values()) for outcome in self.outcomes),
            "failure": self.failure,
        }


@dataclass
class Trials:
    folds: Sequence[Fold]
    scorers: Sequence[Scorer | None]
    clock: Clock
    context: Context
    monitor: Monitor | None
    several: bool

    def run(self, trials: Sequence[Trial], shares: Sequence[float], threads: int) -> list[Trial]:
        """Those of the trials that there was time for."""
        numbers = range(len(self.folds))
        lanes: list[Lane] = []
        jobs = []
        for trial, share in zip(trials, shares, strict=True):
            # Several folds are judged together, so only a single one is a race.
            lanes.append(Lane(tuple(lanes) if len(numbers) == 1 else ()))
            jobs += [
                partial(self._in_lane, lanes[-1], trial, share, number, trial is trials[0])
                for number in numbers
            ]
        outcomes = iter(side_by_side(jobs, threads))
        for trial in trials:
            own = [next(outcomes) for _ in numbers]
            trial.outcomes, trial.scorers = list(filter(None, takewhile(bool, own))), self.scorers
            if trial.outcomes and not trial.failure and self.scorers[0] is not None:
                trial.score, trial.best_at = _pooled_best(trial.outcomes)
        return [trial for trial in trials if trial.outcomes or trial.failure]

    def _in_lane(self, lane: Lane, *job: Any) -> Outcome | None:
        try:
            return self._train(lane, *job)
        finally:
            lane.close()

    def _train(
        self, lane: Lane, trial: Trial, share: float, number: int, is_default: bool
    ) -> Outcome | None:
        method, count, context = trial.method, len(self.folds), self.context
        budget = self.clock.budget(method, share)
        needed = is_default and not number
        if not needed and (trial.failure or context.interrupted or self.clock.is_short(method)):
            return None
        stage = method.name + (f", fold {number + 1} of {count}" if count > 1 else "")
        train_on, scorer = self.folds[number].train, self.scorers[number]
        try:
            outcome = train(
                stage,
                method,
                train_on,
                budget,
                context,
                scorer,
                self.monitor,
                self.several,
                referee=lane,
            )
        except TrainingError as error:
            if not self.several:
                raise
            trial.failure = str(error)
            return None
        except BaseException:
            context.interrupted = True  # which ends the stages beside this one
            raise
        self.clock.learn_from(outcome)
        return outcome


def _pooled_best(outcomes: Sequence[Outcome]) -> tuple[Score, float]:
    """The lowest point of the folds' mean curve. Each fold's own lowest would flatter it."""
    if len(outcomes) == 1:
        progress, score = lowest_check(outcomes[0].checks)
        return score, progress
    curves = [
        np.array([(progress, score.value, score.error) for progress, score in outcome.checks]).T
        for outcome in outcomes
    ]
    places = max((curve[0] for curve in curves), key=lambda progress: progress[-1])
    values = np.mean([np.interp(places, curve[0], curve[1]) for curve in curves], axis=0)
    errors = np.array([np.interp(places, curve[0], curve[2]) for curve in curves])
    best = int(np.nan_to_num(values, nan=np.inf).argmin())
    error = float(np.linalg.norm(errors[:, best])) / len(curves)
    return Score(float(values[best]), error), float(places[best])
