"""A metric: whether the mapped columns are correlated as the target's are."""

import numpy as np

from otmap import Evidence, Flag, Measurement, Metric


class Correlation(Metric):
    """The largest difference between two correlations, which is flagged beyond chance."""

    def __init__(self, tolerance: float = 0.1) -> None:
        self.tolerance = tolerance

    def measure(self, evidence: Evidence) -> Measurement | None:
        mapped, target = evidence.mapped, evidence.target
        varying = (mapped.std(0) > 0) & (target.std(0) > 0)
        if varying.sum() < 2:
            return None
        own, wanted = (np.corrcoef(points[:, varying].T) for points in (mapped, target))
        error = float(np.abs(own - wanted).max())
        if error <= self.tolerance + 3 * (1 / len(mapped) + 1 / len(target)) ** 0.5:
            return Measurement(error)
        finding = f"A correlation between two columns is {error:.2f} off the target's."
        return Measurement(error, Flag("correlation", finding, "Use a map that mixes columns."))
