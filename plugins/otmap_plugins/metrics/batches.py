"""Whether a correction mixed the batches, kept their structure, and had anything to join.

None of these asks a corrector or a balancer what it found: they cluster the result afresh.
"""

from weakref import WeakKeyDictionary

import numpy as np
from scipy.spatial.distance import pdist

from otmap import Case, Evidence, Flag, Measurement, Metric
from otmap_plugins.metrics.advice import has_long_tails
from otmap_plugins.mixture.clusters import Clusters
from otmap_plugins.mixture.fitting import fit_mixture
from otmap_plugins.mixture.populations import Populations, is_near
from otmap_plugins.mixture.sample import Sample
from otmap_plugins.mixture.view import View, principal_axes

#: A move of so many radii of a cluster is a guess if under this share of each side is matched.
_LONG_MOVE, _MOSTLY_MATCHED = 2.0, 0.9
#: A move of over a tenth of a spread follows an axis if that has this share of its square.
_SLIGHT, _ALIGNED, _ENOUGH_COLUMNS = 0.1, 0.75, 6
_PAIRED_ROWS, _AXES, _STRETCH = 300, 5, 2.0
_VOUCH = (
    "If they do hold the same kinds of cells, say so with --labels, --covariates or --control. "
    "Only if they hold them in the same shares too, --balanced (unbalanced=False) will do."
)

_clusters: WeakKeyDictionary[Case, Clusters] = WeakKeyDictionary()


def clusters_of(case: Case, evidence: Evidence) -> Clusters:
    if case not in _clusters:
        _clusters[case] = Clusters.of(case.mapped, case.target, evidence.generator())
    return _clusters[case]


class CommonGround(Metric):
    """The share of the mapped points that lie in clusters which the target has too."""

    best = "highest"

    def measure(self, evidence: Evidence) -> Measurement:
        shares, flag = [], None
        for case in evidence.cases:
            clusters = clusters_of(case, evidence)
            shares.append(clusters.matched_shares[0])
            if finding := _doubt(case, clusters, evidence.same_material):
                flag = Flag("unshared", finding, _VOUCH, about_samples=True)
        share = float(np.mean(shares))
        return Measurement(share, flag, figures={"shared_mass": share})


def _doubt(case: Case, clusters: Clusters, same_material: bool) -> str:
    """Why the two sides may not belong together, if there is a reason."""
    if not clusters.are_common:
        return (
            "Nothing is shared with the other cells, or too little to correct by: "
            f"{clusters.matched_shares[0]:.0%} of these have a counterpart."
        )
    labels = np.intersect1d(case.whole.source_labels, case.whole.target_labels)
    if same_material or labels.max(initial=-1) >= 0:
        return ""
    before, after = (each[clusters.matched[clusters.own]] for each in (case.source, case.mapped))
    is_long = np.median(np.linalg.norm(after - before, axis=1)) > _LONG_MOVE * clusters.radius
    if is_long and clusters.matched_shares.max() < _MOSTLY_MATCHED:
        return (
            "These cells were moved far, and both they and the others have populations without a "
            "counterpart, so it is a guess which belongs with which."
        )
    if any(_follows_the_main_axis(after - before, x) for x in (before, case.target)):
        return (
            "These cells were moved almost only along the cells' main axis of variation, as other "
            "shares of overlapping types would move them too."
        )
    weights = np.ones(len(before))
    if not is_near((before, weights), (after, weights)) and _count_populations(after) == 1:
        return (
            "Only one population is shared, and it was moved further than its own width. These "
            "may be two different cell types."
        )
    return ""


def _count_populations(points: np.ndarray) -> int:
    z = View.of([points])(points)
    halves = [Sample(half, np.full(len(half), -1), half[:, :0]) for half in np.array_split(z, 2)]
    return Populations.of(fit_mixture(halves, 0).fine).belongs.shape[1]


def _follows_the_main_axis(moves: np.ndarray, points: np.ndarray) -> bool:
    """With standardised columns. A batch effect has no reason to, given enough other directions."""
    varies = points.std(0) > 1e-9 * np.abs(points).max(0)
    if varies.sum() < _ENOUGH_COLUMNS or len(points) < 2 * _ENOUGH_COLUMNS:
        return False
    spread = points[:, varies].std(0)
    moves = moves[:, varies] / spread
    axis = principal_axes((points - points.mean(0))[:, varies] / spread, 1)[:, 0]
    along, whole = np.square(moves @ axis).sum(), np.square(moves).sum()
    return bool(whole > _SLIGHT**2 * moves.size and along > _ALIGNED * whole)


class LocalMatch(Metric):
    """The energy distance within clusters, over their radius. Shares may differ as they will.

    A shift of s standard deviations in every column gives about 0.7 s^2. It is flagged when it is
    above `tolerance` by more than chance, or above 40% of that and not even halved by the map.
    """

    def __init__(self, tolerance: float = 0.1) -> None:
        self.tolerance = tolerance

    def measure(self, evidence: Evidence) -> Measurement:
        by_condition, radius = [], 0.0
        for case in evidence.cases:
            clusters, whole = clusters_of(case, evidence), case.whole
            if case.source is whole.source and case.target is whole.target and _is_labelled(case):
                clusters = clusters.split_by(whole.source_labels, whole.target_labels)
            distance, noise = clusters.energy_distance(case.mapped, case.target)
            by_condition.append(
                {
                    "energy_distance": distance,
                    "noise_floor": noise,
                    "identity": clusters.energy_distance(case.source, case.target)[0],
                    "gaussian": clusters.energy_distance(case.gaussian, case.target)[0],
                    "spread_ratio": clusters.spread_ratio(case.mapped, case.target),
                }
            )
            radius += clusters.radius / len(evidence.cases)
        mean = {name: float(np.mean([f[name] for f in by_condition])) for name in by_condition[0]}
        beyond_chance, flag = mean["energy_distance"] - mean["noise_floor"], None
        tolerated = np.clip(mean["identity"] / 2, *(self.tolerance * radius * np.array([0.4, 1])))
        if beyond_chance > tolerated + 1e-12:
            finding = "Within clusters, these cells can still be told from the others."
            flag = Flag("mismatch", finding, _advice(evidence))
        note = "Within clusters, the mapped points mix with the others."
        return Measurement(mean["energy_distance"] / (radius or 1), flag, note, mean, by_condition)


def _advice(evidence: Evidence) -> str:
    remedies, target = evidence.remedies, evidence.target
    if remedies.transform and has_long_tails(target) and target.shape[1] < 100:
        return "The values have long tails: try --transform arcsinh."
    if not _is_labelled(evidence.cases[0]):
        return "Name the cell types with --labels."
    can_refine = remedies.network and len(evidence.source) >= 300
    return "Try --corrector pairwise." if can_refine else "Check that batch for a fault of its own."


def _is_labelled(case: Case) -> bool:
    return all(
        np.mean(each >= 0) > 0.5 for each in (case.whole.source_labels, case.whole.target_labels)
    )


class Structure(Metric):
    """The share of pairs of points whose distance the map more than doubles or halves.

    A gain for each column is free. Distances are taken along the source's leading axes.
    """

    def __init__(self, tolerance: float = 0.05) -> None:
        self.tolerance = tolerance

    def measure(self, evidence: Evidence) -> Measurement:
        share, flag = max(map(_distorted_pairs, evidence.cases)), None
        if share > self.tolerance:
            finding = (
                f"The map tears populations apart or merges them: {share:.0%} of the distances "
                "between its own points are doubled or halved."
            )
            advice = (
                "Name the cell types with --labels."
                if evidence.unbalanced
                else ("If the populations differ in share, use --unbalanced (unbalanced=True).")
            )
            flag = Flag("structure", finding, advice)
        return Measurement(share, flag, "They keep their own structure.")


def _distorted_pairs(case: Case) -> float:
    x, mapped = (
        each[:_PAIRED_ROWS] - each[:_PAIRED_ROWS].mean(0) for each in (case.source, case.mapped)
    )
    if not x.std(0).any():
        return 0.0
    mapped = mapped * np.divide(x.std(0), mapped.std(0), where=mapped.std(0) > 0, out=0 * x[0])
    axes = principal_axes(x, _AXES)
    before, after = pdist(x @ axes), pdist(mapped @ axes)
    # Between near neighbours, a small change is a large ratio.
    near = np.quantile(before, 0.05) + 1e-9 * before.max()
    return float(np.mean(np.abs(np.log((after + near) / (before + near))) > np.log(_STRETCH)))
