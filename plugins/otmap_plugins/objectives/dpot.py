"""DPOT (Li, Wang and Wang): a distance to the target, plus a little of the cost of moving."""

from collections.abc import Sequence

from torch import Tensor

from otmap import Batch, Learner, Pair, Recipe, Task
from otmap.errors import require
from otmap_plugins.objectives.matching import matching_couplings, matching_loss, matching_recipe
from otmap_plugins.objectives.pretraining import pretrain_identity
from otmap_plugins.objectives.recipes import paper_recipe
from otmap_plugins.objectives.two_way import TwoWayObjective, mean_square

PAPER_LAMBDA = 0.3
# The default lambda falls from the first value to the second. A large one steers early training
# to the optimal map, and a small one biases the result less on finite batches.
_LAMBDAS = 0.3, 0.02
# Keeps the slope of a square root finite at 0, where an untrained map's cost of moving is.
_TINY = 1e-8


class DPOT(TwoWayObjective):
    """Minimises lam sqrt(E |T(x) - x|^2 / 2) + W2(T(x), y), for `lam` from 0 to 1.

    W2 comes from the plan of a batch of `batch_size` points, held for `n_gamma` steps; a step
    averages `n_kappa` batches. `debias` removes the pull toward the centre that a plan between
    finite samples has, at the price of a second plan. None leaves an option to the recipe.
    """

    uses_global_generator = False
    presets = ("default", "paper")

    def __init__(
        self,
        lam: float | None = None,
        n_gamma: int | None = None,
        batch_size: int | None = None,
        n_kappa: int | None = None,
        debias: bool | None = None,
    ) -> None:
        require(0 <= (lam or 0) <= 1, f"lam must be from 0 to 1, not {lam}.")
        self.lam, self.debias = lam, debias
        self.settings = {
            "refresh_every": n_gamma,
            "batch_size": batch_size,
            "batches_per_step": n_kappa,
        }
        Recipe().override(**self.settings)

    def recipe(self, task: Task) -> Recipe:
        if task.preset == "paper":
            return paper_recipe(task).override(**self.settings)
        return matching_recipe(task).override(**self.settings)

    def initialize(self, learner: Learner, pairs: Sequence[Pair]) -> None:
        if learner.task.preset == "paper" and learner.map.convex:
            pretrain_identity(learner, pairs)

    def one_way_couplings(
        self, learner: Learner, mapped: Tensor, batch: Batch
    ) -> list[tuple[Tensor, Tensor]]:
        return matching_couplings(mapped, batch.y, self._debiases(learner.task))

    def one_way_loss(self, learner: Learner, mapped: Tensor, batch: Batch) -> Tensor:
        mismatch = matching_loss(mapped, batch.plans)
        moving = mean_square(mapped - batch.x) / 2
        return self._lambda(learner) * (moving + _TINY).sqrt() + (mismatch + _TINY).sqrt()

    def _debiases(self, task: Task) -> bool:
        return task.preset != "paper" if self.debias is None else self.debias

    def _lambda(self, learner: Learner) -> float:
        if self.lam is not None:
            return self.lam
        if learner.task.preset == "paper":
            return PAPER_LAMBDA
        first, last = _LAMBDAS
        return first * (last / first) ** min(1.0, 1.5 * learner.progress)
