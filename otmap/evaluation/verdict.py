"""From the metrics' measurements to a diagnosis and its verdict."""

from collections.abc import Mapping

from otmap.interfaces.metric import Evidence, Measurement
from otmap.transport.diagnosis import Diagnosis

#: Every diagnosis has these, and a verdict gives their findings in this order.
STANDARD_METRICS = (
    "mixing",
    "shared-mass",
    "energy",
    "spread",
    "marginals",
    "within-bins",
    "optimality",
    "label-agreement",
)
FEW_POINTS = 200
_OF_DRAWS = "This is a test of its draws (--draws, or sample). Their means are narrower."

Measurements = Mapping[str, Measurement]


def word_verdict(evidence: Evidence, standard: Measurements, further: Measurements) -> Diagnosis:
    """The verdict is "Good" only if no metric raises a flag."""
    points, measurements = len(evidence.source), [*standard.values(), *further.values()]
    if flags := [found.flag for found in measurements if found.flag is not None]:
        findings, advice = [flag.finding for flag in flags], [flag.advice for flag in flags]
        sentences = ["Use with care.", *findings, *advice]
    else:
        sentences = ["Good.", *(found.note for found in measurements)]
        sentences += ["So few points can reveal only large faults."] * (points < FEW_POINTS)
    sentences += [_OF_DRAWS] * evidence.drawn
    figures = {name: value for found in standard.values() for name, value in found.figures.items()}
    metrics = {name: float(found.value) for name, found in further.items()} | {
        f"{name} {key}": float(value)
        for name, found in further.items()
        for key, value in found.figures.items()
        if key not in figures
    }
    match = next(found for found in standard.values() if found.by_condition)
    by_condition = zip(evidence.cases, match.by_condition, strict=True)
    return Diagnosis.from_json(
        figures
        | {
            "points": points,
            "flags": list(dict.fromkeys(flag.name for flag in flags)),
            "verdict": " ".join(dict.fromkeys(filter(None, sentences))),
            "by_condition": [
                {"condition": c.condition, **f} for c, f in by_condition if c.condition
            ],
            "metrics": metrics,
        }
    )
