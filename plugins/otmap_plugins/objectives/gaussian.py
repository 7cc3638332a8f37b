"""The optimal map between the Gaussians that fit the two samples."""

from otmap import Estimator, Learner, Recipe, Task
from otmap.errors import require


class Gaussian(Estimator):
    """T(x) = mean(y) + A (x - mean(x)), with A the positive definite solution of A Sx A = Sy.

    The preconditioner is this map, so no network is needed. `shrinkage`, from 0 to 1, pulls A
    toward a multiple of the identity; by default, as far as sampling noise warrants.
    """

    uses_global_generator = False
    supports_inverse = True

    def __init__(self, shrinkage: float | None = None) -> None:
        require(0 <= (shrinkage or 0) <= 1, f"shrinkage must be from 0 to 1, not {shrinkage}.")
        self.shrinkage = shrinkage

    def recipe(self, task: Task) -> Recipe:
        return Recipe(arch="identity", steps=0, shrinkage=self.shrinkage)

    def build(self, learner: Learner) -> None:
        learner.ensure_inverse()
