"""The loss of Wasserstein-2 generative networks (Korotin et al., 2021)."""

from collections.abc import Sequence

from torch import Tensor

from otmap import Batch, Learner, Objective, Pair, Recipe, Task
from otmap.errors import require
from otmap_plugins.objectives.pretraining import pretrain_identity
from otmap_plugins.objectives.recipes import network_options, paper_recipe
from otmap_plugins.objectives.two_way import mean_square


class W2L(Objective):
    """Minimises E f(x) + E [S(y).y - f(S(y))] + eta / 2 E |T(S(y)) - y|^2.

    T is the gradient of a convex f, and S that of a second convex potential. As in the authors'
    algorithm, only the cycle term trains S. `eta` is twice the dimension by default, and 6
    under the paper preset.
    """

    uses_global_generator = False
    needs = "convex"
    supports_inverse = True
    draws = False
    presets = ("default", "paper")

    def __init__(self, eta: float | None = None) -> None:
        require(eta is None or eta > 0, f"eta must be positive, not {eta}.")
        self.eta = eta

    def recipe(self, task: Task) -> Recipe:
        if task.preset == "paper":
            return paper_recipe(task).override(
                arch="icnn[width=128,last_width=64,rank=3]", refresh_every=1, batches_per_step=1
            )
        return Recipe(
            arch="icnn",
            arch_options=network_options(task),
            steps=int(min(3000, max(300, 10 * task.samples**0.5))),
            batch_size=256,
            batches_per_step=2,
            optimizer="soap",
            learning_rate=1e-2,
            averaging=0.1,
            early_stopping=True,
        )

    def build(self, learner: Learner) -> None:
        learner.ensure_inverse()

    def initialize(self, learner: Learner, pairs: Sequence[Pair]) -> None:
        if learner.task.preset == "paper":
            pretrain_identity(learner, pairs)

    def loss(self, learner: Learner, batch: Batch) -> Tensor:
        network, condition = learner.map, batch.condition
        eta = self.eta or (6.0 if learner.task.preset == "paper" else 2.0 * learner.task.dim)
        returned = learner.ensure_inverse()(batch.y, condition)
        fixed = returned.detach()
        conjugate = (fixed * batch.y).sum(1) - network.potential(fixed, condition)
        cycle = mean_square(network(returned, condition) - batch.y)
        return network.potential(batch.x, condition).mean() + conjugate.mean() + eta / 2 * cycle
