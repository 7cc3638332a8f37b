"""Share a time budget among the stages of a fit."""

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
