"""Test each column on its own: a distance over all of them can miss a wrong sign or spike."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from otmap import Evidence
from otmap.toolkit import natural_bounds, spikes

#: The chance that a right map fails any of these tests.
_FALSE_ALARMS = 0.002
#: Differences in share that are tolerated however sure they are.
_IMPOSSIBLE, _SPIKE, _SHAPE = 0.005, 0.05, 0.12
#: A fit gives a column with a spike the target's own distribution, so less is tolerated there.
_SHAPE_BESIDE_SPIKE = 0.06


class Fault(NamedTuple):
    #: "bound", "spike" or "shape".
    kind: str
    column: int
    #: The size of the fault over what would have been tolerated.
    excess: float
    words: str


def marginal_faults(evidence: Evidence) -> tuple[float, list[Fault]]:
    """The mean over the conditions of the largest KS distance, and the faults of all of them."""
    cases = evidence.cases
    found = [
        check_marginals(case.mapped, case.target, evidence.columns, len(cases), case.whole.target)
        for case in cases
    ]
    faults = [fault for _, own in found for fault in own]
    return float(np.mean([distance for distance, _ in found])), faults


def worst_fault(faults: Sequence[Fault]) -> Fault | None:
    """A wrong bound or spike comes before a wrong shape, since it has a cure of its own."""
    return max(faults, key=lambda fault: (fault.kind != "shape", fault.excess), default=None)


def check_marginals(
    mapped: np.ndarray,
    target: np.ndarray,
    names: Sequence[str] | None,
    tests: int = 1,
    whole: np.ndarray | None = None,
) -> tuple[float, list[Fault]]:
    """The largest KS distance of a column, and the faults. `tests` is how often this is asked.

    `whole` is the sample that `target` was drawn from. A bound that it violates is ignored.
    """
    bounds, faults, largest = natural_bounds(target), [], 0.0
    if whole is not None:
        bounds[0, whole.min(0) < bounds[0]] = -np.inf
        bounds[1, whole.max(0) > bounds[1]] = np.inf
    rarity = np.log(2 * tests * target.shape[1] / _FALSE_ALARMS)
    noise = 1 / len(mapped) + 1 / len(target)
    for j, (own, wanted) in enumerate(zip(mapped.T, target.T, strict=True)):
        if not (tolerance := 1e-9 * np.ptp(wanted)):
            continue
        name, (low, high) = repr(names[j]) if names else f"column {j + 1}", bounds[:, j]
        found = []
        for share, side in (
            (np.mean(own < low - tolerance), "below"),
            (np.mean(own > high + tolerance), "above"),
        ):
            where = "negative" if (side, low) == ("below", 0) else f"{side} the target's bound"
            words = f"{share:.1%} of {name} is {where}, and none of the target"
            found.append(Fault("bound", j, share / max(_IMPOSSIBLE, rarity / len(target)), words))
        for at in {*spikes(wanted, (low, high)), *spikes(own, (low, high))}:
            have, want = (np.mean(np.abs(side - at) <= tolerance) for side in (own, wanted))
            chance = (2 * rarity * noise * (have + want) / 2 * (1 - (have + want) / 2)) ** 0.5
            where = "exactly 0" if at == 0 else "on its bound"
            words = f"{have:.0%} of {name} is {where}, against {want:.0%} of the target"
            found.append(Fault("spike", j, abs(have - want) / max(_SPIKE, chance), words))
        distance = _ks_distance(own, wanted)
        words = f"the values of {name} are distributed otherwise (KS distance {distance:.2f})"
        tolerated = _SHAPE_BESIDE_SPIKE if spikes(wanted, (low, high)) else _SHAPE
        found.append(
            Fault("shape", j, distance / max(tolerated, (rarity * noise / 2) ** 0.5), words)
        )
        faults += [fault for fault in found if fault.excess > 1][:1]
        largest = max(largest, distance)
    return largest, faults


def _ks_distance(own: np.ndarray, wanted: np.ndarray) -> float:
    """Taken between the target's values, so that a smooth map is not charged for their rounding."""
    distinct, counts = np.unique(wanted, return_counts=True)
    below = np.searchsorted(np.sort(own), (distinct[1:] + distinct[:-1]) / 2) / len(own)
    return float(np.abs(below - np.cumsum(counts)[:-1] / len(wanted)).max())
