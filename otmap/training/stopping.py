"""Read a run's held-out checks: which weights to keep, and when to stop."""

from collections.abc import Sequence
from typing import NamedTuple

from otmap.evaluation.score import Score

#: Standard errors by which one score must beat another to count as better.
MARGIN = 2.0
#: A run stops when the check that it keeps lies this share of the budget back.
PATIENCE = 0.35


class Check(NamedTuple):
    progress: float
    score: Score


def lowest_check(checks: Sequence[Check]) -> Check:
    return min(checks, key=lambda check: check.score.value)


def kept_check(checks: Sequence[Check]) -> Check:
    """The last check that ties with the lowest.

    Late weights have a settled learning rate and the finest detail, which the score barely sees.
    """
    lowest = lowest_check(checks)

    def ties(score: Score) -> bool:
        # The cap keeps a map that is wild at a few points from hiding behind its own noise.
        noise = min(MARGIN * score.error_against(lowest.score), lowest.score.error)
        return score.value - lowest.score.value < noise

    return next(check for check in reversed(checks) if check is lowest or ties(check.score))


def is_overfitting(checks: Sequence[Check]) -> bool:
    """Unlike the noise of a high learning rate, overfitting gets steadily worse."""
    if len(checks) < 7:
        return False
    values = [check.score.value for check in checks]
    since_kept = checks[-1].progress - kept_check(checks).progress
    return since_kept > PATIENCE and min(values[-3:]) > max(values[-6:-3])
