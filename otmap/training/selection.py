"""Train the candidates, stop each before it overfits, and keep the best."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import takewhile
from typing import Any

import numpy as np

from otmap.errors import TrainingError
from otmap.evaluation.score import Score, Scorer
from otmap.evaluation.verdict import ABOUT_THE_SAMPLES
from otmap.interfaces.batch import Pair
from otmap.interfaces.map import Identity
from otmap.interfaces.recipe import Task
from otmap.training.context import Context
from otmap.training.holdout import Fold, has_plenty, make_folds
from otmap.training.loop import Budget, Outcome, train
from otmap.training.precondition import fit_preconditioner
from otmap.training.settings import Method, Monitor, Settings
from otmap.training.stopping import MARGIN, lowest_check
from otmap.transport.diagnosis import Diagnosis
from otmap.transport.model import Model
from otmap.workers import side_by_side

# Of a time budget, what is kept back for the last check and the diagnosis: this share, up to so
# many seconds.
_RESERVE = (0.1, 10.0)
_SECONDS_PER_PRODUCT = 4e-10
#: With more columns, a budget in seconds cannot pay for several folds.
_WIDE = 256
#: The final fit starts from the first fold's networks, and goes over this share of their schedule.
_REFIT_SHARE = 0.5


@dataclass
class Trial:
    """One candidate, trained on every fold."""

    method: Method
    outcomes: list[Outcome] = field(default_factory=list)
    score: Score | None = None
    #: The share of its schedule at which it scored best.
    best_at: float = 1.0
    failure: str = ""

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
class Choice:
    method: Method
    outcome: Outcome
    trials: list[Trial] = field(default_factory=list)
    reason: str = ""
    #: A split, and the chosen method as trained without its held-out part.
    witness: tuple[Fold, Model] | None = None
    folds: int = 0
    refitted: bool = False


#: Diagnoses a model on a fold's held-out part; None if that is too small.
Judge = Callable[[Fold, Model], Diagnosis | None]


def algebra_seconds(task: Task) -> float:
    """Roughly what one pass of factorisations takes, which no budget can shorten."""
    return _SECONDS_PER_PRODUCT * task.dim**2 * min(task.samples, 20_000)


class _Clock:
    """Hands out what is left of a time budget, in proportion to the work that is left."""

    def __init__(
        self, settings: Settings, context: Context, work: float, spent: float, task: Task
    ) -> None:
        self._now, self._work, self._end = context.now, work, None
        if settings.time is not None:
            reserve = min(_RESERVE[0] * settings.time, _RESERVE[1]) * settings.diagnose
            reserve += algebra_seconds(task)
            self._end = self._now() + settings.time - spent - reserve
        self._steps = settings.steps
        #: The seconds that a stage has taken for its set-up, two checks and one step.
        self._least = 0.0

    def learn_from(self, outcome: Outcome) -> None:
        if outcome.steps:
            timing, checks = outcome.timing, max(2, len(outcome.checks))
            step = (timing["plans"] + timing["gradients"]) / outcome.steps
            self._least = timing["setup"] + 2 * timing["checks"] / checks + step

    def is_short(self, method: Method) -> bool:
        """Whether even the briefest training would overrun. The first is always tried."""
        if self._end is None or not self._least:
            return False
        return self._end - self._now() < (self._least if method.recipe.steps else 0.0)

    def budget(self, method: Method, work: float, until: float = 1.0, since: float = 0.0) -> Budget:
        if self._end is None:
            return Budget(method.recipe.steps, None, until, since)
        seconds = max(self._end - self._now(), 0.0) * work / max(self._work, work, 1e-9)
        self._work -= work
        # With early stopping, the recipe's steps are all that the data can bear.
        capped = self._steps is not None or method.recipe.early_stopping
        return Budget(
            method.recipe.steps if capped else None, seconds / (until - since), until, since
        )


def select(
    candidates: Sequence[tuple[Method, float]],
    pairs: Sequence[Pair],
    settings: Settings,
    context: Context,
    monitor: Monitor | None,
    spent: float,
    judge: Judge | None = None,
    spiked: bool = False,
) -> Choice:
    """`candidates` come with their shares of the time, of which `spent` seconds are gone.

    `spiked` says that every map will be finished column by column.
    """
    first = candidates[0][0]
    several = len(candidates) > 1
    scored = several or (first.recipe.early_stopping and first.recipe.steps > 0)
    hurried = settings.time is not None and first.task.dim > _WIDE
    several_folds = scored and settings.effort == "full" and not hurried
    folds = make_folds(pairs, settings.seed, several_folds) if scored or settings.diagnose else []
    if not folds:
        budget = _Clock(settings, context, 1.0, spent, first.task).budget(first, 1.0)
        outcome = train(first.name, first, pairs, budget, context, monitor=monitor)
        reason = "there are too few points to hold any out" if several else ""
        return Choice(first, outcome, reason=reason)

    shares = [share if method.recipe.steps else 0.0 for method, share in candidates]
    plenty = has_plenty(pairs)
    refit_work = 0.0 if plenty or settings.effort == "rough" else max(shares)
    clock = _Clock(settings, context, sum(shares) * len(folds) + refit_work, spent, first.task)
    by_potential = all(method.outline.has_potential for method, _ in candidates)
    # A tie favours long training and flexible networks, which few points cannot afford.
    scorers = [_scorer(fold, pairs, by_potential, plenty) if scored else None for fold in folds]
    trials = [Trial(method) for method, _ in candidates]
    watcher = None if refit_work else monitor
    # A clock or a monitor follows one stage at a time, and a GPU has nothing to gain.
    alone = settings.time is not None or watcher is not None or context.device.type != "cpu"
    stages = _Stages(folds, scorers, clock, context, watcher, several)
    trials = stages.run(trials, shares, 1 if alone else context.threads)

    best, reason = _choose(trials) if several else (trials[0], "")
    if several and judge is not None and not context.interrupted:
        if spiked and best is not trials[0] and not best.method.recipe.steps:
            best, reason = _rematched(best, reason, trials, partial(judge, folds[0]))
        best, reason = _vetted(best, reason, trials, partial(judge, folds[0]))
    method, outcome = best.method, best.outcomes[0]
    choice = Choice(method, outcome, trials, reason, (folds[0], outcome.model), len(folds))
    if not method.recipe.steps or (
        refit_work and not (context.interrupted or clock.is_short(method))
    ):
        until = max(best.best_at, 1e-9)
        outset = outcome.outset if method.recipe.steps and method.recipe.early_stopping else None
        budget = clock.budget(method, refit_work, until, until * (1 - _REFIT_SHARE) * bool(outset))
        stage = f"{method.name}, all points"
        try:
            final = train(stage, method, pairs, budget, context, monitor=monitor, outset=outset)
        except TrainingError:
            if not several:
                raise
            return choice  # the map of the first fold stands
        if not (context.interrupted and method.recipe.steps):
            choice.outcome, choice.refitted = final, True
    return choice


def gaussian_model(pairs: Sequence[Pair]) -> Model:
    return Model(fit_preconditioner(pairs), Identity(pairs[0].x.shape[1]), None)


def _scorer(fold: Fold, pairs: Sequence[Pair], by_potential: bool, ties: bool) -> Scorer:
    wholes = [pairs[place] for place in fold.places]
    return Scorer(fold.held_out, gaussian_model(fold.train), by_potential, ties, wholes)


@dataclass
class _Stages:
    """Each candidate on each fold."""

    folds: Sequence[Fold]
    scorers: Sequence[Scorer | None]
    clock: _Clock
    context: Context
    monitor: Monitor | None
    several: bool

    def run(self, trials: Sequence[Trial], shares: Sequence[float], threads: int) -> list[Trial]:
        """Those of the trials that there was time for."""
        numbers = range(len(self.folds))
        jobs = [
            partial(self._train, trial, share, number, trial is trials[0])
            for trial, share in zip(trials, shares, strict=True)
            for number in numbers
        ]
        outcomes = iter(side_by_side(jobs, threads))
        for trial in trials:
            own = [next(outcomes) for _ in numbers]
            trial.outcomes = list(filter(None, takewhile(bool, own)))
            if trial.outcomes and not trial.failure and self.scorers[0] is not None:
                trial.score, trial.best_at = _pooled_best(trial.outcomes)
        return [trial for trial in trials if trial.outcomes or trial.failure]

    def _train(self, trial: Trial, share: float, number: int, is_default: bool) -> Outcome | None:
        method, count, context = trial.method, len(self.folds), self.context
        budget = self.clock.budget(method, share)
        needed = is_default and not number
        if not needed and (trial.failure or context.interrupted or self.clock.is_short(method)):
            return None
        stage = method.name + (f", fold {number + 1} of {count}" if count > 1 else "")
        train_on, scorer = self.folds[number].train, self.scorers[number]
        try:
            outcome = train(
                stage, method, train_on, budget, context, scorer, self.monitor, self.several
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


def _choose(trials: Sequence[Trial]) -> tuple[Trial, str]:
    scored = [(trial.score, trial) for trial in trials if trial.score is not None]
    if not scored:
        raise TrainingError(trials[0].failure)
    default_score, default = scored[0]
    better = [
        (score, trial)
        for score, trial in scored
        if score.value + MARGIN * score.error < default_score.value - 1e-7
    ]
    if not better:
        return default, "nothing beat it on held-out points by more than their noise"
    lowest, leader = min(better, key=lambda entry: entry[0].value)
    score, best = next(
        (score, trial)
        for score, trial in better
        if score.value - lowest.value <= MARGIN * score.error_against(lowest)
    )
    rank = "best" if best is leader else f"as well as {leader.method.name}, within the noise,"
    lead = (default_score.value - score.value) / max(score.error, 1e-12)
    return best, (
        f"it scored {rank} on held-out points, {lead:.0f} standard errors ahead of "
        f"{default.method.name}"
    )


def _rematched(
    best: Trial, reason: str, trials: Sequence[Trial], judge: Callable[[Model], Diagnosis | None]
) -> tuple[Trial, str]:
    """The score credits an estimator for spikes that the finish gives its rivals too."""
    rival, _ = _choose([trial for trial in trials if trial is not best])
    own, other = (judge(trial.outcomes[0].model) for trial in (best, rival))
    if own is None or other is None or own.energy_distance < other.energy_distance:
        return best, reason
    return rival, f"with the target's spikes, it came closer than {best.method.name}"


def _vetted(
    best: Trial, reason: str, trials: Sequence[Trial], judge: Callable[[Model], Diagnosis | None]
) -> tuple[Trial, str]:
    """The best by its score, unless the diagnosis rejects it and passes another."""
    first = judge(best.outcomes[0].model)
    if first is None or first.passed:
        return best, reason
    scored = [(trial.score.value, trial) for trial in trials if trial.score and trial is not best]
    sound = None
    for _, trial in sorted(scored, key=lambda entry: entry[0]):
        if (other := judge(trial.outcomes[0].model)) is not None:
            if other.passed:
                return trial, f"it passed the diagnosis, which {best.method.name} did not"
            sound = sound or (trial if ABOUT_THE_SAMPLES.issuperset(other.flags) else None)
    if sound is None or ABOUT_THE_SAMPLES.issuperset(first.flags):
        return best, reason
    return sound, f"it reached the target, which {best.method.name} did not"
