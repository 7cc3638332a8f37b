"""The max-min form of the dual problem (Rout et al., 2022; Korotin et al., 2023)."""

from torch import Tensor

from otmap import Batch, Learner, Objective, ParameterGroup, Recipe, Spec, Task
from otmap.errors import require
from otmap_plugins.objectives.recipes import network_options


class MaxiMin(Objective):
    """The saddle point of E [g(T(x)) - x.T(x)] - E g(y), which g maximises and T minimises.

    With f(y) = |y|^2 / 2 - g(y) that is the papers' E [c(x, T(x)) - f(T(x))] + E f(y), up to a
    constant. T may be any network, and takes `inner_steps` for each step of the critic g. The
    gradient of g is the inverse map.
    """

    supports_inverse = True
    uses_global_generator = draws = False

    def __init__(self, inner_steps: int = 3) -> None:
        require(inner_steps >= 1, f"inner_steps must be 1 or more, not {inner_steps}.")
        self.inner_steps = inner_steps

    def recipe(self, task: Task) -> Recipe:
        return Recipe(
            arch="mlp",
            arch_options=network_options(task),
            steps=int(min(6000, max(800, 25 * task.samples**0.5))),
            batch_size=512,
            optimizer="soap",
            learning_rate=5e-3,
            betas=(0.5, 0.99),
            averaging=0.1,
            matched_batches=True,
            groups=(
                ParameterGroup("inverse", maximize=True),
                ParameterGroup("map", steps=self.inner_steps),
            ),
        )

    def build(self, learner: Learner) -> None:
        learner.ensure_inverse(Spec("mlp", network_options(learner.task) | {"form": "gradient"}))

    def loss(self, learner: Learner, batch: Batch) -> Tensor:
        mapped = learner.map(batch.x, batch.condition)
        critic = learner.ensure_inverse().potential(mapped, batch.condition)
        return (critic - (batch.x * mapped).sum(1)).mean()

    def group_loss(self, learner: Learner, batch: Batch, group: str) -> Tensor:
        mapped = learner.map(batch.x, batch.condition).detach()
        learner.log(transport_cost=(mapped - batch.x).square().sum(1).mean() / 2)
        critic = learner.ensure_inverse().potential
        return (critic(mapped, batch.condition) - critic(batch.y, batch.condition)).mean()
