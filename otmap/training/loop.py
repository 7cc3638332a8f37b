"""The one training loop: budget, history, early stopping and checkpoints."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from time import perf_counter
from typing import Any, Protocol

from otmap._runtime.randomness import seeded
from otmap._runtime.workers import Workers
from otmap.errors import TrainingError
from otmap.evaluation.score import Scorer
from otmap.interfaces.batch import Pair
from otmap.training.checkpoint import Standing
from otmap.training.context import Context
from otmap.training.precondition import recentre
from otmap.training.settings import Method, Monitor
from otmap.training.stopping import Check, is_overfitting, kept_check
from otmap.training.trainer import Outset, Trainer, diverged
from otmap.transport.model import Model

#: Rows of the history, and how many of them lie between two held-out checks.
RECORDS = 60
RECORDS_PER_CHECK = 5
_STEPS_PER_LOOK = 100
# A check costs as much as many steps, and must not crowd them out of a small budget.
_LEAST_STEPS_PER_CHECK, _MOST_TIME_ON_CHECKS = 8, 0.3


@dataclass(frozen=True)
class Budget:
    """Whichever of the steps and the seconds runs out first sets the pace of the schedule."""

    steps: int | None
    seconds: float | None = None
    #: The share of the schedule after which to stop.
    until: float = 1.0
    #: The share of the schedule at which to begin.
    since: float = 0.0

    def progress(self, step: int, seconds: float) -> float:
        by_steps = 0.0 if self.steps is None else step / self.steps if self.steps else 1.0
        by_clock = 0.0 if self.seconds is None else seconds / max(self.seconds, 1e-9)
        return min(1.0, self.since + max(by_steps, by_clock))


class Referee(Protocol):
    """Follows a run's held-out checks, and may end the run early."""

    def post(self, checks: Sequence[Check]) -> None: ...

    def is_beaten(self) -> bool:
        """It may wait for other threads before it answers."""


@dataclass
class Outcome:
    """The kept map, and how the run went."""

    model: Model
    steps: int
    checks: list[Check]
    history: list[dict[str, Any]]
    #: Seconds for setup, plans, gradients and held-out checks.
    timing: dict[str, float]
    outset: Outset | None = None


def train(
    stage: str,
    method: Method,
    pairs: Sequence[Pair],
    budget: Budget,
    context: Context,
    scorer: Scorer | None = None,
    monitor: Monitor | None = None,
    salvage: bool = False,
    outset: Outset | None = None,
    referee: Referee | None = None,
) -> Outcome:
    """Train one method. With a `scorer`, keep the weights that score best.

    With `salvage`, a run that diverges after a held-out check ends there, and is no error.
    With an `outset`, it starts from another run's networks.
    """
    with (
        seeded(context.seed, context.device, private=context.runs_beside_others(method)),
        Workers(context.threads, context.has_idle_cores) as workers,
        context.stage(stage),
    ):
        start = perf_counter()
        trainer = Trainer(
            method,
            pairs,
            context.device,
            context.seed,
            workers,
            context.matchings,
            context.supply,
            outset,
        )
        built = perf_counter()
        trainer.warm_up_solver()
        if len(context.stages) == 1:  # or else others have gone on meanwhile
            context.off_the_clock += perf_counter() - built
        standing = context.checkpoint.restore(stage, trainer) or Standing()
        standing.timing["setup"] += built - start
        if budget.seconds is not None:
            budget = replace(
                budget, seconds=max(budget.seconds - (built - start), budget.seconds / 2)
            )
        loop = _Loop(stage, trainer, standing, context, scorer, monitor, referee)
        if not standing.checks:
            loop.check(0.0)
        loop.post()
        try:
            if method.recipe.steps:
                loop.run(budget)
        except TrainingError:
            if not salvage or len(standing.checks) < 2:
                raise
        kept = trainer.snapshot() if standing.best is None else standing.best
        if not all(bool(weight.isfinite().all()) for weight in kept.parameters()):
            raise diverged(method, trainer.step)
        model = trainer.model(kept)
        if method.recipe.precondition and trainer.step:
            model = recentre(model, pairs)
        return Outcome(
            model,
            trainer.step,
            standing.checks,
            standing.history,
            standing.timing,
            Outset(trainer.preconditioner, kept),
        )


@dataclass
class _Loop:
    stage: str
    trainer: Trainer
    standing: Standing
    context: Context
    scorer: Scorer | None
    monitor: Monitor | None
    referee: Referee | None

    def run(self, budget: Budget) -> None:
        trainer, standing, context = self.trainer, self.standing, self.context
        origin = context.now()
        # What the stage used before a stop counts against the fit's budget.
        context.off_the_clock -= standing.seconds
        progress = budget.progress(trainer.step, standing.seconds)
        while not standing.finished and not context.interrupted:
            began = perf_counter()
            trainer.refresh()
            drawn = perf_counter()
            for _ in range(trainer.method.recipe.refresh_every):
                loss = trainer.advance(progress)
                standing.add_loss(loss)
                if trainer.step % _STEPS_PER_LOOK == 1:
                    self._require_finite(float(loss))
                progress = budget.progress(trainer.step, context.now() - origin)
                standing.finished = progress >= budget.until
                if standing.finished:
                    break
            standing.timing["plans" if trainer.method.solver else "gradients"] += drawn - began
            standing.timing["gradients"] += perf_counter() - drawn
            standing.seconds = context.now() - origin
            if standing.finished or int(progress * RECORDS) > standing.records:
                self._record(progress, budget)
            context.progress.update(self.stage, progress / budget.until)
            context.checkpoint.offer(self.stage, trainer, standing, urgent=context.interrupted)
        if not standing.finished:
            # After the checkpoint, so that a resumed run makes the checks of an unbroken one.
            self.check(progress)

    def check(self, progress: float) -> dict[str, float]:
        """Score the weights on held-out points, and keep them unless earlier ones are better."""
        if self.scorer is None:
            return {}
        began, standing = perf_counter(), self.standing
        snapshot = self.trainer.snapshot()
        score = self.scorer(self.trainer.model(snapshot), self.trainer.workers)
        self._require_finite(score.value)
        standing.checks.append(Check(progress, score))
        if kept_check(standing.checks) is standing.checks[-1]:
            standing.best = snapshot
        standing.timing["checks"] += perf_counter() - began
        return {"held_out": score.value}

    def _record(self, progress: float, budget: Budget) -> None:
        trainer, standing = self.trainer, self.standing
        loss = standing.take_mean_loss()
        self._require_finite(loss)
        row = {"step": trainer.step, "seconds": standing.seconds, "loss": loss}
        before, standing.records = standing.records, int(progress * RECORDS)
        due = standing.records // RECORDS_PER_CHECK > before // RECORDS_PER_CHECK
        if standing.finished or (due and self._can_afford_check(budget)):
            row |= self.check(progress)
            self.post()
            standing.finished = (
                standing.finished or is_overfitting(standing.checks) or self._is_beaten()
            )
        if self.monitor is not None:
            paused = perf_counter()
            row |= self.monitor(trainer.model(trainer.snapshot()))
            self.context.off_the_clock += perf_counter() - paused
        standing.history.append(row)

    def post(self) -> None:
        if self.referee is not None:
            self.referee.post(self.standing.checks)

    def _is_beaten(self) -> bool:
        # After Ctrl-C the referee may judge otherwise than it would have in the unbroken run.
        with self.context.waiting(self.stage):
            beaten = self.referee is not None and self.referee.is_beaten()
            return beaten and not self.context.interrupted

    def _can_afford_check(self, budget: Budget) -> bool:
        standing = self.standing
        last = max((row["step"] for row in standing.history if "held_out" in row), default=0)
        return self.trainer.step - last >= _LEAST_STEPS_PER_CHECK and (
            budget.seconds is None
            or standing.timing["checks"] <= _MOST_TIME_ON_CHECKS * standing.seconds
        )

    def _require_finite(self, value: float) -> None:
        if not math.isfinite(value):
            raise diverged(self.trainer.method, self.trainer.step)
