"""Whether the mapped points match the target: as a whole, in spread, and column by column."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from otmap import Case, Evidence, Flag, Measurement, Metric
from otmap.toolkit import energy_distance, energy_test
from otmap_plugins.metrics.advice import advice_on_mismatch
from otmap_plugins.metrics.marginals import marginal_faults, worst_fault

#: An energy distance counts as real at this multiple of the noise floor.
_SIGNIFICANT = 2.0
#: A real one is tolerated if it is below these shares of the better baseline's and of the spread.
_BASELINE_SHARE, _SPREAD_SHARE = 0.5, 0.01


def _radii(points: np.ndarray) -> np.ndarray:
    """Distances from the centre, whose mean heavy tails disturb less than a variance."""
    return np.linalg.norm(points - points.mean(0), axis=1)


def _embedded(evidence: Evidence) -> Sequence[Case]:
    """With their points in coordinates that have no seam."""
    if (cost := evidence.cost).flat:
        return evidence.cases

    def embedded(case: Case, name: str) -> Any:
        return cost.embed(cost.wrap(torch.tensor(getattr(case, name)))).numpy()

    names = "source", "target", "mapped", "gaussian"
    return [
        replace(case, **{name: embedded(case, name) for name in names}) for case in evidence.cases
    ]


def _noise_floor(shuffled: np.ndarray) -> float:
    return max(float(np.quantile(shuffled, 0.95)), 0.0)


class Energy(Metric):
    """2 E|T(x) - y| - E|T(x) - T(x')| - E|y - y'|, beside no map's and the Gaussian map's."""

    def measure(self, evidence: Evidence) -> Measurement:
        cases, seed = _embedded(evidence), evidence.balance_settings.seed
        tests = [energy_test(case.mapped, case.target, seed=seed) for case in cases]
        by_condition = [
            {
                "energy_distance": distance,
                "identity": energy_distance(case.source, case.target),
                "gaussian": energy_distance(case.gaussian, case.target),
                "noise_floor": _noise_floor(shuffled),
            }
            for case, (distance, shuffled) in zip(cases, tests, strict=True)
        ]
        mean = {name: float(np.mean([f[name] for f in by_condition])) for name in by_condition[0]}
        mean["noise_floor"] = _noise_floor(np.mean([shuffled for _, shuffled in tests], axis=0))
        distance, baseline = mean["energy_distance"], min(mean["identity"], mean["gaussian"])
        spread = np.mean([_radii(case.target).mean() for case in cases])
        flag, note = None, "The mapped points cannot be told from the target."
        if (resolved := distance - 1e-6 * spread) > mean["noise_floor"]:
            note = "The mapped points differ from the target by little more than chance."
        if resolved > _SIGNIFICANT * mean["noise_floor"]:
            note = (
                "The mapped points come much closer to the target than with either baseline, "
                "though a small difference shows."
            )
            if distance > min(_BASELINE_SHARE * baseline, _SPREAD_SHARE * spread):
                finding = "The mapped points can be told from the target."
                flag = Flag("mismatch", finding, advice_on_mismatch(evidence))
        return Measurement(distance, flag, note, mean, by_condition)


class Spread(Metric):
    """The mapped points' mean distance from their centre, over the target's.

    It is flagged when it is off 1 by more than `tolerance` and by three standard errors.
    """

    best = 1.0

    def __init__(self, tolerance: float = 0.08) -> None:
        self.tolerance = tolerance

    def measure(self, evidence: Evidence) -> Measurement:
        ratios, errors = [], []
        for case in _embedded(evidence):
            own, wanted = radii = _radii(case.mapped), _radii(case.target)
            ratios.append(own.mean() / wanted.mean() if wanted.any() else 1.0)
            errors.append(sum(r.var(ddof=1) / len(r) for r in radii) ** 0.5 / (wanted.mean() or 1))
        ratio, flag = float(np.mean(ratios)), None
        if abs(ratio - 1) > max(self.tolerance, 3 * np.mean(errors) / len(errors) ** 0.5):
            finding = (
                f"The mapped points are too {'narrow' if ratio < 1 else 'wide'}, at {ratio:.0%} of "
                "the target's spread."
            )
            flag = Flag("spread", finding, advice_on_mismatch(evidence))
        return Measurement(ratio, flag, figures={"spread_ratio": ratio})


class Marginals(Metric):
    """The largest Kolmogorov-Smirnov distance of a column. Bounds and spikes are tested too."""

    def measure(self, evidence: Evidence) -> Measurement:
        distance, faults = marginal_faults(evidence)
        flag = None
        if (worst := worst_fault(faults)) is not None:
            others = len({fault.column for fault in faults}) - 1
            more = f", and {others} more {'columns are' if others > 1 else 'column is'} off"
            finding = f"Among the mapped points, {worst.words}{more if others else ''}."
            flag = Flag("marginal", finding, advice_on_mismatch(evidence))
        return Measurement(distance, flag, figures={"ks_distance": distance})
