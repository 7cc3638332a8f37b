"""Say how far a map can be trusted, from held-out points alone."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from otmap.errors import DataError
from otmap.evaluation.distances import energy_distance, energy_test
from otmap.evaluation.optimality import monge_gap, twist
from otmap.interfaces.batch import Pair
from otmap.samples.resampling import unweighted
from otmap.transport.diagnosis import Diagnosis

#: Points and their encoded condition in, points out.
Function = Callable[[Tensor, Tensor | None], Tensor]

MIN_ROWS = 8
_MATCH_ROWS = 4000
_GAP_ROWS = 1000
#: An energy distance counts as real at this multiple of the noise floor.
_SIGNIFICANT = 2.0
#: A real one is tolerated below this share of the better baseline's...
_BASELINE_SHARE = 0.5
#: ...if it is also below this share of the target's spread.
_SPREAD_SHARE = 0.01
_SPREAD_TOLERANCE = 0.08
_GAP_TOLERANCE = 0.01


@torch.no_grad()
def diagnose_pairs(
    function: Function,
    gaussians: Sequence[Function],
    pairs: Sequence[Pair],
    labels: Sequence[str],
    seed: int = 0,
) -> Diagnosis:
    """Diagnose `function` on pairs that it was not trained on, each beside its Gaussian map."""
    rng = np.random.default_rng(seed)
    parts = []
    for pair, gaussian, label in zip(pairs, gaussians, labels, strict=True):
        most = int(_MATCH_ROWS / len(pairs) ** 0.5)
        x, y = unweighted(pair.x, pair.a, most, rng), unweighted(pair.y, pair.b, most, rng)
        if min(len(x), len(y)) >= MIN_ROWS:
            parts.append(_measure(function, gaussian, pair, x, y, seed) | {"condition": label})
    if not parts:
        raise DataError(f"A diagnosis needs at least {MIN_ROWS} points on each side.")
    numbers = [name for name in parts[0] if name not in ("condition", "shuffled")]
    mean = {name: float(np.mean([part[name] for part in parts])) for name in numbers}
    mean["noise_floor"] = _floor(np.mean([part["shuffled"] for part in parts], axis=0))
    mean["spread_error"] /= len(parts) ** 0.5
    points = sum(part["points"] for part in parts)
    flags, verdict = _judge(mean, points)
    shown = ("condition", "energy_distance", "identity", "gaussian", "noise_floor")
    by_condition = [{name: part[name] for name in shown} for part in parts if part["condition"]]
    return Diagnosis.from_json(
        mean | {"points": points, "flags": flags, "verdict": verdict, "by_condition": by_condition}
    )


def _floor(shuffled: np.ndarray) -> float:
    return max(float(np.quantile(shuffled, 0.95)), 0.0)


def _measure(
    function: Function, gaussian: Function, pair: Pair, x: Tensor, y: Tensor, seed: int
) -> dict[str, Any]:
    def on_arrays(points: np.ndarray) -> np.ndarray:
        return function(torch.from_numpy(points), pair.condition_rows(len(points))).numpy()

    mapped = function(x, pair.condition_rows(len(x)))
    distance, shuffled = energy_test(mapped, y, seed=seed)
    # Mean distances from the centre, which heavy tails disturb less than variances.
    radii = [(points - points.mean(0)).norm(dim=1) for points in (mapped, y)]
    own, wanted = (float(radius.mean()) for radius in radii)
    return {
        "points": len(x),
        "energy_distance": distance,
        "shuffled": shuffled,
        "noise_floor": _floor(shuffled),
        "identity": energy_distance(x, y),
        "gaussian": energy_distance(gaussian(x, pair.condition_rows(len(x))), y),
        "spread": wanted,
        "spread_ratio": own / wanted if wanted else 1.0,
        "spread_error": sum(float(r.var()) / len(r) for r in radii) ** 0.5 / (wanted or 1.0),
        "monge_gap": monge_gap(x[:_GAP_ROWS].numpy(), mapped[:_GAP_ROWS].numpy()),
        "twist": twist(on_arrays, x.numpy()),
    }


def _judge(measured: Mapping[str, float], points: int) -> tuple[list[str], str]:
    distance, ratio = measured["energy_distance"], measured["spread_ratio"]
    visible = distance > _SIGNIFICANT * measured["noise_floor"] + 1e-6 * measured["spread"]
    baseline = min(measured["identity"], measured["gaussian"])
    faults = {}
    if visible and distance > min(_BASELINE_SHARE * baseline, _SPREAD_SHARE * measured["spread"]):
        faults["mismatch"] = (
            "The mapped points can be told from the target: fit for longer or with more data."
        )
    if abs(ratio - 1) > max(_SPREAD_TOLERANCE, 3 * measured["spread_error"]):
        faults["spread"] = (
            f"The mapped points are too {'narrow' if ratio < 1 else 'wide'}, at {ratio:.0%} of "
            "the target's spread: try the objective auto or semidual."
        )
    if max(measured["monge_gap"], measured["twist"]) > _GAP_TOLERANCE:
        faults["not-optimal"] = (
            "The map is not optimal: it moves points further than its own output needs, so do "
            "not trust where a single point goes. A map in gradient form avoids this."
        )
    if faults:
        return list(faults), " ".join(["Use with care.", *faults.values()])
    match = (
        "come much closer to the target than with either baseline, though a small difference shows"
        if visible
        else "cannot be told from the target"
    )
    few = " So few points can reveal only large faults." if points < 200 else ""
    return [], f"Good. The mapped points {match}, and the map is optimal for its output.{few}"
