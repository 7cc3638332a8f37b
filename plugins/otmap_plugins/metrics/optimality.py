"""Whether the map is the optimal way to its own output."""

import numpy as np

from otmap import Evidence, Flag, Measurement, Metric
from otmap.toolkit import monge_gap, twist

_GAP_ROWS = 1000
_NOT_OPTIMAL = Flag(
    "not-optimal",
    "The map is not optimal: it moves points further than its own output needs, so do not trust "
    "where a single point goes.",
    "A map in gradient form avoids this.",
)


class Optimality(Metric):
    """The larger of the Monge gap and the twist, which is flagged above `tolerance`."""

    def __init__(self, tolerance: float = 0.01) -> None:
        self.tolerance = tolerance

    def measure(self, evidence: Evidence) -> Measurement:
        gaps, twists, cost = [], [], evidence.cost
        for case in evidence.cases:
            some = case.source[:_GAP_ROWS]
            gaps.append(monge_gap(some, case.move_unfinished(some), cost))
            # Only the default cost makes an optimal map's Jacobian symmetric.
            twists.append(twist(case.move_unfinished, case.source) if cost.quadratic else 0.0)
        figures = {"monge_gap": float(np.mean(gaps)), "twist": float(np.mean(twists))}
        value = max(figures.values())
        flag = _NOT_OPTIMAL if value > self.tolerance else None
        return Measurement(value, flag, "The map is optimal for its output.", figures)
