"""Whether a map keeps populations apart, as the mixture balancer's population model sees them."""

from weakref import WeakKeyDictionary

import numpy as np
import torch

from otmap import Case, Evidence, Flag, Measurement, Metric
from otmap.toolkit import weighted_order
from otmap_plugins.balancers.mixture.balancer import MixtureBalance, MixtureBalancer
from otmap_plugins.balancers.mixture.model import PopulationModel

_ROWS, _NEIGHBOURS = 4000, 15
#: The surplus that counts as large across deep gaps or labels, and across any gap.
_ACROSS_FAMILIES, _ACROSS_POPULATIONS = 0.04, 0.12
#: Shallow gaps count only between populations of much the same shape on both sides.
_OVERLAP, _OVERLAP_WITHOUT_FAMILIES, _DISTANCE = 0.8, 0.92, 0.3

_UNEVEN = (
    "The populations differ in share: unless evening them out is the job, fit with --unbalanced "
    "(unbalanced=True)."
)
_STILL_UNEVEN = "The balancer has not evened out the populations' shares: try --balancer mixture."
_UNMATCHED = "Name the populations with --labels, or fit with --balanced to move all the mass."

_models: WeakKeyDictionary[Case, PopulationModel] = WeakKeyDictionary()


def _model(case: Case, evidence: Evidence) -> PopulationModel:
    if isinstance(case.balance, MixtureBalance):
        return case.balance.model
    if case not in _models:
        _models[case] = MixtureBalancer().balance(case.whole, evidence.balance_settings).model
    return _models[case]


def _levels(model: PopulationModel) -> list[tuple[bool, float]]:
    """Whether to compare families or populations, each with the surplus that is large there."""
    least = _OVERLAP if model.families.shape[1] > 1 else _OVERLAP_WITHOUT_FAMILIES
    levels = [(True, _ACROSS_FAMILIES)]
    if model.names:
        levels.append((False, _ACROSS_FAMILIES if model.certain.all() else _ACROSS_POPULATIONS))
    elif model.overlap >= least and model.distance <= _DISTANCE:
        levels.append((False, _ACROSS_POPULATIONS))
    return levels


def _uneven_levels(model: PopulationModel) -> list[tuple[bool, float]]:
    return [(deep, bar) for deep, bar in _levels(model) if model.surplus(None, deep) >= bar]


def _may_mix(evidence: Evidence) -> list[Case]:
    """The cases whose populations correspond, and were not evened out by this very model."""
    return [
        case
        for case in evidence.cases
        if not (evidence.unbalanced and isinstance(case.balance, MixtureBalance))
        and _model(case, evidence).corresponds
    ]


def _is_unmatched(evidence: Evidence) -> bool:
    models = (_model(case, evidence) for case in evidence.cases)
    return evidence.unbalanced and any(each.differ and not each.corresponds for each in models)


def advice_on_populations(evidence: Evidence) -> str:
    """What to try if the populations may be why a map misses its target; otherwise nothing."""
    if evidence.unbalanced:
        return _UNMATCHED if _is_unmatched(evidence) else ""
    uneven = any(_uneven_levels(_model(case, evidence)) for case in _may_mix(evidence))
    return _UNEVEN if uneven else ""


class Mixing(Metric):
    """The share of the source that the map takes into other populations, in the worst condition."""

    def measure(self, evidence: Evidence) -> Measurement | None:
        rng = evidence.generator()
        found = [_crossing(case, _model(case, evidence), rng) for case in _may_mix(evidence)]
        if not found:
            return None
        mixed, _, crossed = max(found)
        finding = f"The map turns about {crossed:.0%} of the points into other populations."
        flag = Flag("mixing", finding, _STILL_UNEVEN if evidence.unbalanced else _UNEVEN, True)
        return Measurement(crossed, flag if mixed else None, figures={"crossed": crossed})


def _crossing(
    case: Case, model: PopulationModel, rng: np.random.Generator
) -> tuple[bool, bool, float]:
    """Whether the map evens out uneven shares, whether any are uneven, and the share it moves."""
    source = case.whole.source
    rows = weighted_order(case.whole.source_weights, rng, min(_ROWS, len(source)))
    before = model.memberships[0][rows].mean(0)
    reached = model.shares[0] + model.classifiers[1](case.move(source[rows])).mean(0) - before
    uneven = _uneven_levels(model)
    mixed = any(model.surplus(reached, deep) >= bar / 2 for deep, bar in uneven)
    return mixed, bool(uneven), max(model.surplus(reached, deep) for deep, _ in _levels(model))


class SharedMass(Metric):
    """After an unbalanced fit, the share of the source that has a counterpart in the target."""

    best = "highest"

    def measure(self, evidence: Evidence) -> Measurement | None:
        if not evidence.unbalanced:
            return None
        shared, flag = float(np.mean([_shared_mass(case) for case in evidence.cases])), None
        if _is_unmatched(evidence):
            finding = (
                "The samples have few populations in common, so it is a guess which belongs with "
                "which."
            )
            flag = Flag("unshared", finding, _UNMATCHED, about_samples=True)
        elif (
            shared
            < (expected := np.mean([_model(c, evidence).shared_mass for c in evidence.cases])) / 2
        ):
            finding = (
                f"The balancer keeps only {shared:.0%} of the source, though the populations that "
                f"the samples share hold about {expected:.0%}. The rest of the map is untested."
            )
            flag = Flag("unshared", finding, "Try --balancer mixture.", about_samples=True)
        note = f"The test covers the {shared:.0%} of the mass that is shared."
        return Measurement(shared, flag, note, {"shared_mass": shared})


def _shared_mass(case: Case) -> float:
    if isinstance(case.balance, MixtureBalance):
        return case.balance.model.shared_mass
    return float(case.whole.source_weights @ case.balance.source_weights) if case.balance else 1.0


class LabelAgreement(Metric):
    """The share of labelled points, once mapped, whose nearest targets mostly have their label."""

    best = "highest"

    def measure(self, evidence: Evidence) -> Measurement | None:
        rng, counts = evidence.generator(), np.zeros(3)
        for case in evidence.cases:
            if case.whole.source_labels.max() >= 0:
                counts += _agreement(case, _model(case, evidence), rng)
        if not counts[0]:
            return None
        before, after = (counts[1:] / counts[0]).tolist()
        return Measurement(after, figures={"agreement_before": before, "agreement_after": after})


def _agreement(case: Case, model: PopulationModel, rng: np.random.Generator) -> np.ndarray:
    """Counts of held-out points whose label the target has: all, then those that agree.

    The second count is taken before the map, and the third after it.
    """
    whole, own = case.whole, case.held_out.source_labels
    present = np.union1d(whole.source_labels, whole.target_labels)
    places = np.searchsorted(present[present >= 0], own)
    targets = rng.permutation(len(whole.target))[: 2 * _ROWS]
    theirs = model.memberships[1][targets].argmax(1)
    common = np.flatnonzero(np.bincount(theirs) >= _NEIGHBOURS)
    rows = rng.permutation(np.flatnonzero((own >= 0) & np.isin(places, common)))[: _ROWS // 2]
    if not len(rows):
        return np.zeros(3)
    # A label's votes count as if it were as common in the target as in the source.
    worth = model.shares[0] / np.maximum(model.shares[1], _NEIGHBOURS / len(targets)) + 1e-3
    counts, centre, source = [len(rows)], whole.target.mean(0), case.held_out.source[rows]
    voters = torch.from_numpy(whole.target[targets] - centre)
    for points in (source, case.move(source)):
        distances = torch.cdist(torch.from_numpy(points - centre), voters)
        votes = theirs[distances.topk(_NEIGHBOURS, largest=False).indices.numpy()]
        tally = np.eye(len(worth))[votes].sum(1)
        counts.append(int(((tally * worth).argmax(1) == places[rows]).sum()))
    return np.array(counts)
