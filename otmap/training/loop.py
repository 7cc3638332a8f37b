"""The one training loop: budget, history, early stopping and checkpoints."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from time import perf_counter
from typing import Any, Protocol

import numpy as np

from otmap._runtime.randomness import seeded
from otmap._runtime.workers import Workers
from otmap.errors import TrainingError
from otmap.evaluation.score import Scorer
from otmap.interfaces.batch import Pair
from otmap.interfaces.recipe import MAIN_GROUP
from otmap.training.checkpoint import Standing
from otmap.training.context import Context
from otmap.training.precondition import recentre
from otmap.training.settings import Method, Monitor
from otmap.training.stopping import Check, is_overfitting, kept_check
from otmap.training.trainer import Outset, Trainer, diverged
from otmap.training.watching import StepRecord
from otmap.transport.model import Model

#: Rows of the history, and how many of them lie between two held-out checks.
RECORDS = 60
RECORDS_PER_CHECK = 5
_RECORDS_PER_TRACE = 3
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
            context.checkpoint.preconditioner(stage),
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
        context.steps[self.stage] = trainer.step
        if not context.curve:
            self._trace()
        origin = context.now()
        # What the stage used before a stop counts against the fit's budget.
        context.off_the_clock -= standing.seconds
        progress = budget.progress(trainer.step, standing.seconds)
        while not standing.finished and not context.interrupted:
            began = perf_counter()
            trainer.refresh()
            drawn, stepping = perf_counter(), context.now()
            for _ in range(trainer.method.recipe.refresh_every):
                self._step(progress)
                progress = budget.progress(trainer.step, context.now() - origin)
                standing.finished = progress >= budget.until
                if standing.finished or context.stopped:
                    break
            standing.timing["plans" if trainer.method.solver else "gradients"] += drawn - began
            standing.timing["gradients"] += context.now() - stepping
            standing.seconds = context.now() - origin
            if standing.finished or int(progress * RECORDS) > standing.records:
                self._record(progress, budget)
            context.progress.update(self.stage, progress / budget.until)
            # Between two fresh batches, a checkpoint would lack the plans that are being followed.
            if standing.finished or not trainer.step % trainer.method.recipe.refresh_every:
                context.checkpoint.offer(self.stage, trainer, standing, urgent=context.interrupted)
        if not standing.finished:
            # After the checkpoint, so that a resumed run makes the checks of an unbroken one.
            self.check(progress)

    def _step(self, progress: float) -> None:
        trainer, context = self.trainer, self.context
        loss = trainer.advance(progress)
        context.steps[self.stage] = trainer.step
        if trainer.group == MAIN_GROUP:
            self.standing.add_loss(loss)
        else:
            self.standing.add_figures({f"{trainer.group}_loss": loss})
        self.standing.add_figures(trainer.logged)
        if context.callback is not None:
            own = context.work_so_far() | {"stage": self.stage, "group": trainer.group}
            with context.clock_stopped():
                figures = {name: float(value) for name, value in trainer.logged.items()}
                answer = context.callback(
                    StepRecord(figures | own, loss=float(loss), figures=figures)
                )
            # Not any true value: a callback may pass on what a logger returned.
            if isinstance(answer, bool | np.bool_) and answer:
                context.stopped = context.interrupted = True
        if trainer.step % _STEPS_PER_LOOK == 1:
            self._require_finite(float(loss))

    def _trace(self) -> None:
        context, trainer = self.context, self.trainer
        if context.measure is not None:
            row = context.work_so_far()
            with context.clock_stopped():
                context.curve.append(row | dict(context.measure(trainer.model(trainer.snapshot()))))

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
        row = {"step": trainer.step, "seconds": standing.seconds}
        if standing.losses:  # or else only other groups have taken steps since the last row
            row["loss"] = standing.take_mean_loss()
            self._require_finite(row["loss"])
        row |= {k: v for k, v in standing.take_mean_figures().items() if k not in row}
        before, standing.records = standing.records, int(progress * RECORDS)
        due = standing.records // RECORDS_PER_CHECK > before // RECORDS_PER_CHECK
        if standing.finished or (due and self._can_afford_check(budget)):
            row |= self.check(progress)
            self.post()
            standing.finished = (
                standing.finished or is_overfitting(standing.checks) or self._is_beaten()
            )
        if self.monitor is not None:
            with self.context.clock_stopped():
                row |= self.monitor(trainer.model(trainer.snapshot()))
        # The error falls fastest at first.
        if (
            len(standing.history) < _RECORDS_PER_TRACE
            or len(standing.history) % _RECORDS_PER_TRACE == 0
        ):
            self._trace()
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
