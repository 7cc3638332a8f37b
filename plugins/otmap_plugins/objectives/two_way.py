"""Train a one-way loss in both directions, tied by the DPOT paper's cycle terms."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace

from torch import Tensor

from otmap import Batch, Learner, Map, Objective


def mean_square(difference: Tensor) -> Tensor:
    return (difference * difference).sum(1).mean()


class TwoWayObjective(Objective):
    """With an inverse S, the loss is L(T) + L(S) + weight (|S T x - x|^2 + |T S y - y|^2)."""

    uses_solver = True
    supports_inverse = True
    draws = False

    @abstractmethod
    def one_way_couplings(
        self, learner: Learner, mapped: Tensor, batch: Batch
    ) -> list[tuple[Tensor, Tensor]]:
        """What to couple, given the images of `batch.x`."""

    @abstractmethod
    def one_way_loss(self, learner: Learner, mapped: Tensor, batch: Batch) -> Tensor:
        """The loss of one direction, given the images of `batch.x` and its own plans."""

    def cycle_weight(self, learner: Learner) -> float:
        return 1.0

    def build(self, learner: Learner) -> None:
        if learner.task.inverse:
            learner.ensure_inverse()

    def to_couple(self, learner: Learner, batch: Batch) -> Sequence[tuple[Tensor, Tensor]]:
        return [
            clouds
            for network, side in directions_of(learner, batch)
            for clouds in self.one_way_couplings(learner, network(side.x, side.condition), side)
        ]

    def loss(self, learner: Learner, batch: Batch) -> Tensor:
        directions = directions_of(learner, batch)
        terms = []
        for (there, side), (back, _) in zip(directions, directions[::-1], strict=True):
            mapped = there(side.x, side.condition)
            terms.append(self.one_way_loss(learner, mapped, side))
            if back is not there:
                returned, embed = back(mapped, side.condition), learner.task.cost.embed
                residual = mean_square(embed(returned) - embed(side.x))
                terms.append(self.cycle_weight(learner) * residual)
        return sum(terms[1:], terms[0])


def directions_of(learner: Learner, batch: Batch) -> list[tuple[Map, Batch]]:
    """Each network, with the batch as it sees it."""
    if learner.inverse is None:
        return [(learner.map, batch)]
    half = len(batch.plans) // 2
    return [
        (learner.map, replace(batch, plans=batch.plans[:half])),
        (learner.inverse, replace(batch.reversed(), plans=batch.plans[half:])),
    ]
