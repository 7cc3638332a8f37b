"""Share a budget, of time or of steps, among the runs of a fit."""

from collections.abc import Sequence
from dataclasses import replace

from otmap.interfaces.recipe import Task
from otmap.training.context import Context
from otmap.training.loop import Budget, Outcome
from otmap.training.settings import Method, Settings

# Of a time budget, what is kept back for the last check and the diagnosis: this share, up to so
# many seconds.
_RESERVE = (0.1, 10.0)
_SECONDS_PER_PRODUCT = 4e-10


def algebra_seconds(task: Task) -> float:
    """Roughly what one pass of factorisations takes, which no budget can shorten."""
    return _SECONDS_PER_PRODUCT * task.dim**2 * min(task.samples, 20_000)


class Clock:
    """Hands out what is left of a time budget, in proportion to the work that is left."""

    def __init__(
        self, settings: Settings, context: Context, work: float, spent: float, task: Task
    ) -> None:
        self._now, self._work, self._end = context.now, work, None
        if settings.time is not None:
            reserve = min(_RESERVE[0] * settings.time, _RESERVE[1]) * (
                settings.diagnose or settings.validate
            )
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


def share_steps(
    candidates: Sequence[tuple[Method, float]], budget: int, keeps_fold: bool
) -> tuple[list[tuple[Method, float]], bool]:
    """Equal steps for each candidate and for the refit, and whether there is to be no refit.

    A budget too small for all of them goes to the first candidates.
    """
    trained = [k for k, (method, _) in enumerate(candidates) if method.recipe.steps]
    keeps_fold = keeps_fold or budget <= len(trained)
    each = max(1, budget // (len(trained) + (not keeps_fold) or 1))
    shared = [
        (
            replace(method, recipe=method.recipe.override(steps=each)) if k in trained else method,
            share,
        )
        for k, (method, share) in enumerate(candidates)
        if k not in trained[budget:]
    ]
    return shared, keeps_fold
