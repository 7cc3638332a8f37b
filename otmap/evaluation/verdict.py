"""From a diagnosis's figures to its flags and its words. Advice is given only where it can help."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from otmap.evaluation.marginals import Fault

#: An energy distance counts as real at this multiple of the noise floor.
_SIGNIFICANT = 2.0
#: A real one is tolerated below this share of the better baseline's...
_BASELINE_SHARE = 0.5
#: ...if it is also below this share of the target's spread.
_SPREAD_SHARE = 0.01
_SPREAD_TOLERANCE = 0.08
_GAP_TOLERANCE = 0.01
#: Flags that speak of the samples, and that no other candidate would be spared on its merits.
ABOUT_THE_SAMPLES = frozenset({"mixing", "unshared"})


@dataclass(frozen=True)
class Remedies:
    """What the fit left untried."""

    #: The map has no network, and none was tried.
    network: bool = False
    #: A network was kept, and a clock or a number of steps cut its training short.
    longer: bool = False
    bounds: bool = False
    scale: bool = False
    transform: bool = False

    @classmethod
    def of(cls, info: Mapping[str, Any], transform: str, scale: str) -> "Remedies":
        trained = bool(info.get("steps"))
        return cls(
            network=not trained and "selection" not in info,
            longer=bool(info.get("hurried") and (trained or "selection" in info)),
            bounds=not info.get("bounded"),
            scale=scale == "none",
            transform=transform == "none",
        )


def judge(
    measured: Mapping[str, Any], marginals: Sequence[Fault], remedies: Remedies
) -> tuple[list[str], str]:
    distance, ratio = measured["energy_distance"], measured["spread_ratio"]
    visible = distance > _SIGNIFICANT * measured["noise_floor"] + 1e-6 * measured["spread"]
    baseline = min(measured["identity"], measured["gaussian"])
    faults = _about_populations(measured)
    poor = {}
    if visible and distance > min(_BASELINE_SHARE * baseline, _SPREAD_SHARE * measured["spread"]):
        poor["mismatch"] = "The mapped points can be told from the target."
    if abs(ratio - 1) > max(_SPREAD_TOLERANCE, 3 * measured["spread_error"]):
        poor["spread"] = (
            f"The mapped points are too {'narrow' if ratio < 1 else 'wide'}, at {ratio:.0%} of "
            "the target's spread."
        )
    worst = max(marginals, key=lambda fault: (fault.kind != "shape", fault.excess), default=None)
    if worst is not None:
        others = len({fault.column for fault in marginals}) - 1
        more = f", and {others} more {'columns are' if others > 1 else 'column is'} off" * bool(
            others
        )
        poor["marginal"] = f"Among the mapped points, {worst.words}{more}."
    sentences = [*faults.values(), *poor.values()]
    if poor and not faults:
        sentences.append(_advice(measured, worst, remedies))
    faults |= poor
    if max(measured["monge_gap"], measured["twist"]) > _GAP_TOLERANCE:
        faults["not-optimal"] = (
            "The map is not optimal: it moves points further than its own output needs, so do "
            "not trust where a single point goes. A map in gradient form avoids this."
        )
        sentences.append(faults["not-optimal"])
    if faults:
        return list(faults), " ".join(["Use with care.", *sentences])
    match = (
        "come much closer to the target than with either baseline, though a small difference shows"
        if visible
        else "cannot be told from the target"
    )
    shared = measured.get("shared_mass")
    which = (
        "The mapped points"
        if shared is None
        else f"In the {shared:.0%} of the mass that is shared, the mapped points"
    )
    few = " So few points can reveal only large faults." if measured["points"] < 200 else ""
    return [], f"Good. {which} {match}, and the map is optimal for its output.{few}"


def _about_populations(measured: Mapping[str, Any]) -> dict[str, str]:
    if measured.get("mixed"):
        return {
            "mixing": (
                f"The samples hold their populations in different shares, so the map turns about "
                f"{measured['crossed']:.0%} of the points into other populations. Unless that is "
                "the job, fit with --unbalanced (unbalanced=True)."
            )
        }
    if measured.get("strangers"):
        return {
            "unshared": (
                "The samples have few populations in common, so it is a guess which belongs with "
                "which. Name them with --labels, or fit with --balanced to move all the mass."
            )
        }
    return {}


def _advice(measured: Mapping[str, Any], worst: Fault | None, remedies: Remedies) -> str:
    if measured.get("uneven"):
        return "Their populations differ in share: fit with --unbalanced (unbalanced=True)."
    if worst is not None and worst.kind != "shape":
        if remedies.bounds:
            return "Fit with --bounds auto."
        if worst.kind == "bound":
            return "Give that bound with --bounds."
        if measured["source_spikes"][worst.column]:
            return "The source has a spike of equal values too, which no map can split."
    if remedies.transform and measured["skewed"]:
        return "The values have long tails: fit with --transform arcsinh."
    if remedies.scale and worst is not None and measured["narrow"][worst.column]:
        return "That column is narrow beside the others: fit with --scale standard."
    if remedies.network:
        return "A network may do better: fit with the objective auto."
    if remedies.longer:
        return "Fit for longer, or without a limit on the time and the steps."
    return "More points would help; more training on these would not."
