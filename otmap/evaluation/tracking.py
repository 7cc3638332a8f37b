"""Track the optimality gap during training."""

from collections.abc import Sequence
from dataclasses import asdict

import numpy as np
import torch

from otmap.evaluation.optimality import GapMeter
from otmap.interfaces.batch import Pair
from otmap.samples.resampling import unweighted
from otmap.transport.model import Model

_ROWS = 3000
_PAIRS = 3


class GapTracker:
    """A monitor: the mean gap over fixed batches of up to three conditions."""

    def __init__(self, pairs: Sequence[Pair], lam: float, seed: int) -> None:
        rng = np.random.default_rng([seed, 6])
        self._meters = []
        for index in np.unique(np.linspace(0, len(pairs) - 1, _PAIRS).round().astype(int)):
            pair = pairs[index]
            x = unweighted(pair.x, pair.a, _ROWS, rng).numpy()
            y = unweighted(pair.y, pair.b, 2 * _ROWS, rng).numpy()
            n = max(1, min(len(x), len(y) // 2))
            self._meters.append((GapMeter(x[:n], y[:n], y[-n:], lam), pair.condition_rows(n)))

    @torch.no_grad()
    def __call__(self, model: Model) -> dict[str, float]:
        gaps = [
            meter(model(torch.from_numpy(meter.x), rows).numpy()) for meter, rows in self._meters
        ]
        mean = {
            name: float(np.mean([getattr(gap, name) for gap in gaps])) for name in asdict(gaps[0])
        }
        floor = mean.pop("floor")
        return mean | {"epsilon": sum(mean.values()), "epsilon_floor": floor}
