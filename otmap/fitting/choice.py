"""What the third stage, selection, hands to the stages after it."""

from dataclasses import dataclass, field

from otmap.evaluation.diagnosis import Examination
from otmap.fitting.holdout import Fold
from otmap.fitting.trials import Trial
from otmap.training.loop import Outcome
from otmap.training.settings import Method
from otmap.transport.model import Model


@dataclass(frozen=True)
class Validation:
    """A split, and the chosen method as it was trained without the held-out points."""

    fold: Fold
    model: Model
    #: What the standard metrics found, if selection has screened this model already.
    examination: Examination | None = None


@dataclass
class Choice:
    method: Method
    outcome: Outcome
    trials: list[Trial] = field(default_factory=list)
    #: Why this candidate was kept. It is empty if there was only one.
    reason: str = ""
    validation: Validation | None = None
    folds: int = 0
    #: Whether `outcome` comes from a last training on all points.
    refitted: bool = False
