"""The W2 distance from a map's output to the target, without the floor of finite batches.

Plans say where each mapped point should go. That residual is mostly noise, so it is averaged over
cells of the source and over steps, separately for the two halves of each batch. The product of the
two averages then estimates the squared distance, since their noise is independent.
"""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from otmap import Batch, Cost, Pair
from otmap_plugins.objectives.matching import residuals

_CELLS = 128
#: The averages reach back over this share of the batches so far.
_MEMORY = 0.15


class Remaining(nn.Module):
    """For one direction. The cells lie around some source points of `pairs`."""

    centres: Tensor
    #: For each half and cell: the mean number of points, and the mean sum of their residuals.
    counts: Tensor
    sums: Tensor
    seen: Tensor

    def __init__(self, pairs: Sequence[Pair], cost: Cost) -> None:
        super().__init__()
        self.cost, rows = cost, -(-_CELLS // len(pairs))
        some = [pair.x[:: max(1, len(pair.x) // rows)][:rows] for pair in pairs]
        located = (
            self._located(x, p.condition_rows(len(x))) for x, p in zip(some, pairs, strict=True)
        )
        self.register_buffer("centres", torch.cat([*located]))
        for name, width in (("counts", 1), ("sums", cost.embed(some[0]).shape[1])):
            self.register_buffer(name, self.centres.new_zeros(2, len(self.centres), width))
        self.register_buffer("seen", self.centres.new_zeros(()))

    def observe(self, batch: Batch) -> None:
        """Its plans are the debiased ones."""
        rate, self.seen = 1 / (1 + _MEMORY * self.seen), self.seen + 1
        distances = torch.cdist(self._located(batch.x, batch.condition), self.centres)
        cells = distances.argmin(1).tensor_split(2)
        for half, (own, residual) in enumerate(zip(cells, residuals(batch.plans), strict=True)):
            members = (own == torch.arange(len(self.centres), device=own.device)[:, None]).float()
            self.counts[half].lerp_(members.sum(1, True), rate)
            self.sums[half].lerp_(members @ residual, rate)

    def squared(self) -> Tensor:
        """Under the cost |x - y|^2 / 2."""
        means, counts = self.sums / self.counts.clamp(min=1e-9), self.counts.prod(0).sqrt()
        return ((counts * means.prod(0)).sum() / counts.sum().clamp(min=1e-9) / 2).clamp(min=0)

    def _located(self, x: Tensor, condition: Tensor | None) -> Tensor:
        z = self.cost.embed(x)
        return z if condition is None else torch.cat([z, condition], 1)
