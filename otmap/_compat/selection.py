"""`otmap.training.selection` as released."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from otmap.fitting.selection import train_candidates
from otmap.fitting.trials import Trial as Trial
from otmap.training.precondition import gaussian_model as gaussian_model


@dataclass
class Choice:
    method: Any
    outcome: Any
    trials: list[Trial] = field(default_factory=list)
    reason: str = ""
    witness: Any = None
    folds: int = 0
    refitted: bool = False


def select(
    candidates: Sequence[Any], pairs: Any, settings: Any, context: Any, monitor: Any, spent: float
) -> Choice:
    chosen = vars(train_candidates(candidates, pairs, settings, context, monitor, spent))
    validation = chosen.pop("validation")
    return Choice(**chosen, witness=validation and (validation.fold, validation.model))
