"""The Monge gap (Uscidda and Cuturi, 2023)."""

from torch import Tensor

from otmap import Batch, Learner, Recipe, Task
from otmap.errors import require
from otmap_plugins.objectives.matching import matching_couplings, matching_loss, matching_recipe
from otmap_plugins.objectives.two_way import TwoWayObjective, mean_square


class MongeGap(TwoWayObjective):
    """Minimises a debiased W2^2(T(x), y) + weight (E |T(x) - x|^2 / 2 - W2^2(x, T(x))).

    The second term is 0 exactly when the map is optimal for its own output, so unlike DPOT's it
    does not bias the map. With an entropic solver, the first is a Sinkhorn divergence.
    """

    uses_global_generator = False

    def __init__(self, weight: float = 1.0) -> None:
        require(weight >= 0, f"weight cannot be negative, as {weight} is.")
        self.weight = weight

    def recipe(self, task: Task) -> Recipe:
        return matching_recipe(task).override(arch="mlp")

    def one_way_couplings(
        self, learner: Learner, mapped: Tensor, batch: Batch
    ) -> list[tuple[Tensor, Tensor]]:
        return [*matching_couplings(mapped, batch.y, debiased=True), (mapped, batch.x)]

    def one_way_loss(self, learner: Learner, mapped: Tensor, batch: Batch) -> Tensor:
        gap = mean_square(mapped - batch.x) / 2 - batch.plans[-1].cost(mapped)
        return matching_loss(mapped, batch.plans[:-1]) + self.weight * gap
