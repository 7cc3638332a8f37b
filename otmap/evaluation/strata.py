"""Stratify held-out means, so that chance differences in population shares cancel."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from otmap.interfaces.batch import Pair
from otmap.samples.labels import MarkedPair

#: Populations with fewer held-out points than this are pooled.
_LEAST_POINTS = 15


@dataclass(frozen=True)
class Strata:
    """One side's held-out points by population, and the whole sample's shares."""

    numbers: Tensor
    shares: Tensor
    #: The size of the whole sample, whose own shares are still a matter of chance.
    size: float

    def sums(self, values: Tensor) -> Tensor:
        return values.new_zeros(len(self.shares)).index_add(0, self.numbers[: len(values)], values)

    def deviations(self, values: Tensor, weights: Tensor) -> Tensor:
        """Independent parts of the error of the weighted mean: within strata, then between."""
        means = self.sums(weights * values) / self.sums(weights).clamp(min=1e-300)
        within = weights * (values - means[self.numbers[: len(values)]])
        return torch.cat([within, (means - weights @ values) * (self.shares / self.size).sqrt()])


def restratified(held_out: Pair, whole: Pair) -> tuple[Pair, list[Strata | None]]:
    """The held-out part with the whole pair's shares, and each side's strata if it has any."""
    if not (isinstance(held_out, MarkedPair) and isinstance(whole, MarkedPair) and whole.strata):
        return held_out, [None, None]
    weights, found = [], []
    sides = zip(
        held_out.strata, whole.strata, (held_out.a, held_out.b), (whole.a, whole.b), strict=True
    )
    for own, everyone, own_weights, all_weights in sides:
        counts = np.bincount(own, minlength=everyone.max() + 1)
        pooled = np.where(counts >= _LEAST_POINTS, np.arange(len(counts)), -1)
        if counts[pooled < 0].sum() < _LEAST_POINTS:
            pooled[pooled < 0] = counts.argmax()
        pooled = np.unique(pooled, return_inverse=True)[1]
        shares = torch.from_numpy(np.bincount(pooled[everyone], all_weights.numpy()))
        strata = Strata(torch.from_numpy(pooled[own]), shares, 1 / float(all_weights @ all_weights))
        weights.append(own_weights * (shares / strata.sums(own_weights))[strata.numbers])
        found.append(strata)
    return replace(held_out, a=weights[0], b=weights[1]), [*found]
