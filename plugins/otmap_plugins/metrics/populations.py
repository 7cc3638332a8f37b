"""Whether a map keeps populations apart, as the joint mixture of its two samples sees them."""

from weakref import WeakKeyDictionary

import numpy as np
import torch

from otmap import Case, Evidence, Flag, Measurement, Metric
from otmap.toolkit import weighted_order
from otmap_plugins.balancers.mixture import MixtureBalance, MixtureBalancer, SharedPopulations
from otmap_plugins.mixture.clusters import Clusters

_ROWS, _NEIGHBOURS = 4000, 15
_COMPARED_ROWS = 1500
#: The surplus that counts as large across dips or labels, and across any border.
_ACROSS_DIPS, _ACROSS_ANY = 0.04, 0.16
#: A population is nearly absent from the side where it has under this ratio of the other's share.
_ABSENT = 0.15
_TOLERATED_MISMATCH = 0.1

_UNEVEN = (
    "The populations differ in share: unless evening them out is the job, fit with --unbalanced "
    "(unbalanced=True)."
)
_STILL_UNEVEN = "The balancer has not evened out the populations' shares: try --balancer mixture."
_UNMATCHED = "Name the populations with --labels, or fit with --balanced to move all the mass."

_balances: WeakKeyDictionary[Case, MixtureBalance] = WeakKeyDictionary()


def _balance(case: Case, evidence: Evidence) -> MixtureBalance:
    if isinstance(case.balance, MixtureBalance):
        return case.balance
    if case not in _balances:
        _balances[case] = MixtureBalancer().balance(case.whole, evidence.balance_settings)
    return _balances[case]


def _surplus(own: np.ndarray, other: np.ndarray) -> float:
    """From two sides' counts, the first's excess in share that chance cannot explain.

    Populations that each side has alone cancel, since they may be one that responded strongly.
    """
    p, q = own / own.sum(), other / other.sum()
    noise = np.sqrt((p * (1 - p) / own.sum() + q * (1 - q) / other.sum()).clip(min=0))
    excess = (np.abs(p - q) - 2 * noise).clip(min=0)
    moved = min(excess[q < _ABSENT * p].sum(), excess[p < _ABSENT * q].sum())
    return float(excess.sum() / 2 - moved)


def _levels(found: SharedPopulations) -> list[tuple[np.ndarray, float]]:
    """The components' populations at each level, with the surplus that is large there."""
    return [(found.separated.belongs, _ACROSS_DIPS), (found.populations.belongs, _ACROSS_ANY)]


def _uneven_levels(found: SharedPopulations) -> list[tuple[np.ndarray, float]]:
    counts = found.model.counts
    return [(belongs, bar) for belongs, bar in _levels(found) if _surplus(*counts @ belongs) >= bar]


def _may_mix(evidence: Evidence) -> list[tuple[Case, SharedPopulations]]:
    """The cases whose populations correspond, and were not evened out by this very model."""
    if not evidence.cost.flat:  # the mixture would take a seam for the border of a population
        return []
    return [
        (case, found)
        for case in evidence.cases
        if not (evidence.unbalanced and isinstance(case.balance, MixtureBalance))
        and (found := _balance(case, evidence).found).correspond
    ]


def advice_on_populations(evidence: Evidence) -> str:
    """What to try if the populations may be why a map misses its target; otherwise nothing."""
    if evidence.unbalanced:
        balances = (_balance(case, evidence) for case in evidence.cases)
        unmatched = (each.shared.min() < 1 and not each.found.correspond for each in balances)
        return _UNMATCHED if any(unmatched) else ""
    return _UNEVEN if any(_uneven_levels(found) for _, found in _may_mix(evidence)) else ""


class Mixing(Metric):
    """The share of the source that the map takes into other populations, in the worst condition."""

    def measure(self, evidence: Evidence) -> Measurement | None:
        rng = evidence.generator()
        if not (found := [_crossing(*each, rng) for each in _may_mix(evidence)]):
            return None
        mixed, crossed = max(found)
        finding = f"The map turns about {crossed:.0%} of the points into other populations."
        flag = Flag("mixing", finding, _STILL_UNEVEN if evidence.unbalanced else _UNEVEN, True)
        return Measurement(crossed, flag if mixed else None, figures={"crossed": crossed})


def _crossing(case: Case, found: SharedPopulations, rng: np.random.Generator) -> tuple[bool, float]:
    """Whether the map evens out uneven shares, and the share that it moves between populations."""
    source = case.whole.source
    some = source[weighted_order(case.whole.source_weights, rng, min(_ROWS, len(source)))]
    counts = np.array(
        [found.memberships(0, some).sum(0), found.memberships(1, case.move(some)).sum(0)]
    )
    uneven = _uneven_levels(found)
    mixed = any(_surplus(*counts @ belongs) >= bar / 2 for belongs, bar in uneven)
    return mixed, max(_surplus(*counts @ belongs) for belongs, _ in uneven or _levels(found)[:1])


class SharedMass(Metric):
    """After an unbalanced fit, the share of the source that has a counterpart in the target.

    The other metrics see the samples as the balancer weighted them. This one also clusters the
    mapped source and the target afresh, without those weights, and compares them within clusters.
    """

    best = "highest"

    def measure(self, evidence: Evidence) -> Measurement | None:
        if not evidence.unbalanced:
            return None
        rng, cases = evidence.generator(), evidence.cases
        shared = float(np.mean([_shared_mass(case) for case in cases]))
        common, overlap, mismatch = np.mean([_unweighted_match(case, rng) for case in cases], 0)
        flag = None
        if shared < 1 - 1e-6 and (common < 1 or mismatch > _TOLERATED_MISMATCH):
            finding = (
                "Without the balancer's weights, the mapped points do not lie on the target's "
                "populations, so it is a guess which belongs with which."
            )
            flag = Flag("unshared", finding, _UNMATCHED, about_samples=True)
        elif shared < overlap / 2:
            finding = (
                f"The balancer keeps only {shared:.0%} of the source, though the populations that "
                f"the samples share hold about {overlap:.0%}. The rest of the map is untested."
            )
            flag = Flag("unshared", finding, "Try --balancer mixture.", about_samples=True)
        note = f"The test covers the {shared:.0%} of the mass that is shared."
        return Measurement(shared, flag, note, {"shared_mass": shared})


def _shared_mass(case: Case) -> float:
    return float(case.whole.source_weights @ case.balance.source_weights) if case.balance else 1.0


def _unweighted_match(case: Case, rng: np.random.Generator) -> tuple[float, float, float]:
    """Whether many clusters are common, the mass in common, and the mismatch within them."""
    whole = case.whole
    x, y = (
        points[weighted_order(weights, rng, min(_COMPARED_ROWS, len(points)))]
        for points, weights in (
            (whole.source, whole.source_weights),
            (whole.target, whole.target_weights),
        )
    )
    clusters = Clusters.of(mapped := case.move(x), y, rng)
    shares = clusters.counts / clusters.counts.sum(1, keepdims=True)
    return clusters.are_common, shares.min(0).sum(), clusters.mismatch(mapped, y)


class LabelAgreement(Metric):
    """The share of labelled points, once mapped, whose nearest targets mostly have their label."""

    best = "highest"

    def measure(self, evidence: Evidence) -> Measurement | None:
        rng, counts = evidence.generator(), np.zeros(3)
        for case in evidence.cases:
            if case.whole.source_labels.max() >= 0:
                counts += _agreement(case, _target_labels(case, evidence), rng)
        if not counts[0]:
            return None
        before, after = (counts[1:] / counts[0]).tolist()
        return Measurement(after, figures={"agreement_before": before, "agreement_after": after})


def _target_labels(case: Case, evidence: Evidence) -> np.ndarray:
    """A target without any gets those that the joint mixture gives it."""
    if case.whole.target_labels.max() >= 0:
        return case.whole.target_labels
    found = _balance(case, evidence).found
    members = found.memberships(1, case.whole.target) @ found.populations.belongs
    return found.populations.labels[members.argmax(1)]


def _agreement(case: Case, labels: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Counts of held-out points whose label the target has: all, then those that agree.

    The second count is taken before the map, and the third after it.
    """
    whole, own, kinds = case.whole, case.held_out.source_labels, len(case.whole.label_names)
    targets = rng.permutation(np.flatnonzero(labels >= 0))[: 2 * _ROWS]
    theirs = np.bincount(labels[targets], minlength=kinds)
    rows = rng.permutation(np.flatnonzero((own >= 0) & (theirs[own] >= _NEIGHBOURS)))[: _ROWS // 2]
    if not len(rows):
        return np.zeros(3)
    # A label's votes count as if it were as common in the target as in the source.
    given = np.bincount(whole.source_labels + 1, whole.source_weights, kinds + 1)[1:]
    worth = (given + 1e-3) / np.maximum(theirs, _NEIGHBOURS)
    counts, centre, source = [len(rows)], whole.target.mean(0), case.held_out.source[rows]
    voters = torch.from_numpy(whole.target[targets] - centre)
    for points in (source, case.move(source)):
        distances = torch.cdist(torch.from_numpy(points - centre), voters)
        votes = labels[targets][distances.topk(_NEIGHBOURS, largest=False).indices.numpy()]
        tally = np.eye(kinds)[votes].sum(1)
        counts.append(int(((tally * worth).argmax(1) == own[rows]).sum()))
    return np.array(counts)
