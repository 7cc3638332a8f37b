"""An objective: least squares onto the partners that each batch's optimal plan gives."""

from collections.abc import Sequence

from torch import Tensor

from otmap import Batch, Learner, Objective


class Regression(Objective):
    uses_solver = True

    def to_couple(self, learner: Learner, batch: Batch) -> Sequence[tuple[Tensor, Tensor]]:
        return [(batch.x, batch.y)]

    def loss(self, learner: Learner, batch: Batch) -> Tensor:
        return batch.plans[0].cost(learner.map(batch.x, batch.condition))
