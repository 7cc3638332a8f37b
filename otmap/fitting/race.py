"""Drop a candidate once it cannot win.

A run is compared with the earlier candidates as they stood at the same share of their schedules,
and waits for them to get there. So the result is the same on any number of cores.
"""

import threading
from collections.abc import Sequence
from dataclasses import dataclass, field

from otmap.training.stopping import MARGIN, Check, lowest_check

#: No run is dropped before this share of its schedule.
_LEAST_PROGRESS = 0.3
#: Checks this close in progress are at the same place.
_SAME_PLACE = 0.04
#: A run's pace is what its lowest score has gained over this many checks.
_PACE_CHECKS = 2


@dataclass
class Lane:
    """One candidate's checks on one fold. Its `competitors` must have started before it."""

    competitors: Sequence["Lane"] = ()
    _checks: Sequence[Check] = ()
    _closed: bool = False
    _changed: threading.Condition = field(default_factory=threading.Condition)

    def post(self, checks: Sequence[Check]) -> None:
        with self._changed:
            self._checks = tuple(checks)
            self._changed.notify_all()

    def close(self) -> None:
        with self._changed:
            self._closed = True
            self._changed.notify_all()

    def is_beaten(self) -> bool:
        """Whether its final score, at its present rate, would trail a competitor's current one."""
        checks = self._checks
        if len(checks) <= _PACE_CHECKS or (progress := checks[-1].progress) < _LEAST_PROGRESS:
            return False
        own, earlier = lowest_check(checks).score, checks[:-_PACE_CHECKS]
        if own.deviations is None:  # too few points for two scores to be told apart
            return False
        pace = (lowest_check(earlier).score.value - own.value) / (progress - earlier[-1].progress)
        projected = own.value - pace * (1 - progress)
        leads = (
            lowest_check(found).score for r in self.competitors if (found := r._up_to(progress))
        )
        return any(projected - lead.value > MARGIN * own.error_against(lead) for lead in leads)

    def _up_to(self, progress: float) -> Sequence[Check]:
        def behind() -> int:
            return sum(check.progress < progress - _SAME_PLACE for check in self._checks)

        with self._changed:
            self._changed.wait_for(lambda: self._closed or behind() < len(self._checks))
            return self._checks[: behind() + 1]
