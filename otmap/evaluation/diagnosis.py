"""Say how far a map can be trusted, from held-out points alone."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from otmap.errors import DataError
from otmap.evaluation.distances import energy_distance, energy_test
from otmap.evaluation.marginals import check_marginals
from otmap.evaluation.mixing import Move, label_agreement, measure_mixing
from otmap.evaluation.optimality import monge_gap, twist
from otmap.evaluation.verdict import Remedies, judge
from otmap.interfaces.batch import Pair
from otmap.samples.bounds import is_spike
from otmap.samples.populations.census import Census
from otmap.samples.resampling import unweighted
from otmap.transport.diagnosis import Diagnosis

#: Points and their encoded condition in, points out.
Function = Callable[[Tensor, Tensor | None], Tensor]

MIN_ROWS = 8
_MATCH_ROWS = 4000
_GAP_ROWS = 1000
#: A column is skewed beyond this third moment, and narrow below this share of the widest.
_SKEWED, _NARROW = 3.0, 0.2


@dataclass(frozen=True)
class Setting:
    """What is known besides the map and the points to test it on."""

    #: The map before its finish, which is what can be optimal.
    unfinished: Function | None = None
    columns: Sequence[str] | None = None
    #: For each pair, the one that it was taken from, with the user's weights, and its census.
    wholes: Sequence[Pair] = ()
    censuses: Sequence[Census] = ()
    #: The pairs are weighted to their shared mass.
    unbalanced: bool = False


def diagnose_pairs(
    function: Function,
    gaussians: Sequence[Function],
    pairs: Sequence[Pair],
    labels: Sequence[str],
    seed: int = 0,
    setting: Setting | None = None,
    remedies: Remedies | None = None,
) -> Diagnosis:
    """Diagnose `function` on pairs that it was not trained on, each beside its Gaussian map."""
    worded = examine(function, gaussians, pairs, labels, seed, setting or Setting())
    return worded(remedies or Remedies())


@torch.no_grad()
def examine(
    function: Function,
    gaussians: Sequence[Function],
    pairs: Sequence[Pair],
    labels: Sequence[str],
    seed: int,
    setting: Setting,
) -> Callable[[Remedies], Diagnosis]:
    """The same, with the advice still open."""
    rng = np.random.default_rng(seed)
    parts, faults, samples = [], [], []
    wholes = setting.wholes or pairs
    for pair, whole, gaussian, label in zip(pairs, wholes, gaussians, labels, strict=True):
        most = int(_MATCH_ROWS / len(pairs) ** 0.5)
        x, y = unweighted(pair.x, pair.a, most, rng), unweighted(pair.y, pair.b, most, rng)
        if min(len(x), len(y)) < MIN_ROWS:
            continue
        mapped = function(x, pair.condition_rows(len(x)))
        part = _match(mapped, gaussian(x, pair.condition_rows(len(x))), x, y, seed)
        part |= _optimality(setting.unfinished or function, pair, x)
        part["ks_distance"], found = check_marginals(
            mapped.numpy(), y.numpy(), setting.columns, len(pairs), whole.y.numpy()
        )
        parts.append(part | {"condition": label})
        faults += found
        samples.append((x, y))
    if not parts:
        raise DataError(f"A diagnosis needs at least {MIN_ROWS} points on each side.")
    numbers = [name for name in parts[0] if name not in ("condition", "shuffled")]
    mean: dict[str, Any] = {name: float(np.mean([p[name] for p in parts])) for name in numbers}
    mean["noise_floor"] = _floor(np.mean([part["shuffled"] for part in parts], axis=0))
    mean["spread_error"] /= len(parts) ** 0.5
    mean["points"] = sum(part["points"] for part in parts)
    mean |= _populations(function, pairs, setting, rng)
    traits = _traits(*(torch.cat(side).numpy() for side in zip(*samples, strict=True)))
    shown = ("condition", "energy_distance", "identity", "gaussian", "noise_floor")
    by_condition = [{name: part[name] for name in shown} for part in parts if part["condition"]]

    def worded(remedies: Remedies) -> Diagnosis:
        flags, verdict = judge(mean | traits, faults, remedies)
        return Diagnosis.from_json(
            mean | {"flags": flags, "verdict": verdict, "by_condition": by_condition}
        )

    return worded


def _floor(shuffled: np.ndarray) -> float:
    return max(float(np.quantile(shuffled, 0.95)), 0.0)


def _match(mapped: Tensor, linear: Tensor, x: Tensor, y: Tensor, seed: int) -> dict[str, Any]:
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
        "gaussian": energy_distance(linear, y),
        "spread": wanted,
        "spread_ratio": own / wanted if wanted else 1.0,
        "spread_error": sum(float(r.var()) / len(r) for r in radii) ** 0.5 / (wanted or 1.0),
    }


def _under(function: Function, pair: Pair) -> Move:
    return lambda points: function(points, pair.condition_rows(len(points)))


def _optimality(function: Function, pair: Pair, x: Tensor) -> dict[str, float]:
    move, some = _under(function, pair), x[:_GAP_ROWS]
    return {
        "monge_gap": monge_gap(some.numpy(), move(some).numpy()),
        "twist": twist(lambda points: move(torch.from_numpy(points)).numpy(), x.numpy()),
    }


def _populations(
    function: Function, pairs: Sequence[Pair], setting: Setting, rng: np.random.Generator
) -> dict[str, Any]:
    found: dict[str, Any] = {}
    cases = list(zip(pairs, setting.wholes, setting.censuses, strict=False))
    counts = sum(
        (
            label_agreement(_under(function, whole), part, whole, census, rng)
            for part, whole, census in cases
            if census.names
        ),
        np.zeros(3),
    )
    if counts[0]:
        found["agreement_before"], found["agreement_after"] = (counts[1:] / counts[0]).tolist()
    if setting.unbalanced:
        found["shared_mass"] = float(np.mean([census.shared_mass for census in setting.censuses]))
        found["strangers"] = any(c.differ and not c.corresponds for c in setting.censuses)
        return found
    measured = (measure_mixing(_under(function, whole), whole, c, rng) for _, whole, c in cases)
    if mixings := [mixing for mixing in measured if mixing is not None]:
        found |= asdict(max(mixings, key=lambda each: (each.mixed, each.uneven, each.crossed)))
    return found


def _traits(x: np.ndarray, y: np.ndarray) -> dict[str, Any]:
    """What about the samples may stand in a map's way."""
    spread = y.std(0)
    skew = np.mean(((y - y.mean(0)) / np.where(spread > 0, spread, 1)) ** 3, axis=0)
    return {
        "skewed": bool(np.mean(skew > _SKEWED) >= 0.25),
        "narrow": spread < _NARROW * spread.max(),
        "source_spikes": [is_spike(values, 0) for values in x.T],
    }
