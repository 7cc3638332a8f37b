"""The likeliest cure for a map that misses its target, among those that have not been tried."""

import numpy as np

from otmap import Evidence
from otmap.toolkit import is_spike
from otmap_plugins.metrics.marginals import marginal_faults, worst_fault
from otmap_plugins.metrics.populations import advice_on_populations

#: A column is skewed beyond this third moment, and narrow below this share of the widest.
_SKEWED, _NARROW = 3.0, 0.2


def has_long_tails(points: np.ndarray) -> bool:
    spread = points.std(0)
    skew = np.mean(((points - points.mean(0)) / np.where(spread > 0, spread, 1)) ** 3, axis=0)
    return bool(np.mean(skew > _SKEWED) >= 0.25)


def advice_on_mismatch(evidence: Evidence) -> str:
    """All the metrics of the match give the same advice, so a verdict has it once."""
    if evidence.remedies.components:
        return "The samples differ outside the principal components: try more --components."
    if advice := advice_on_populations(evidence):
        return advice
    remedies, worst = evidence.remedies, worst_fault(marginal_faults(evidence)[1])
    if worst is not None and worst.kind != "shape":
        if remedies.bounds:
            return "Fit with --bounds auto."
        if worst.kind == "bound":
            return "Give that bound with --bounds."
        if is_spike(evidence.source[:, worst.column], 0):
            return "The source has a spike of equal values too, which no map can split."
    spread = evidence.target.std(0)
    if remedies.transform and has_long_tails(evidence.target):
        return "The values have long tails: fit with --transform arcsinh."
    if remedies.scale and worst is not None and spread[worst.column] < _NARROW * spread.max():
        return "That column is narrow beside the others: fit with --scale standard."
    if remedies.corrector:
        return "Another corrector may do better: `otmap list corrector` names them."
    if remedies.network:
        return "A network may do better: fit with the objective auto."
    if remedies.longer:
        return "Fit for longer, or without a limit on the time and the steps."
    return "More points would help; more training on these would not."
