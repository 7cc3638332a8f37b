"""Try the methods that suit the data, and keep the one that does best on held-out points."""

from collections.abc import Sequence

from otmap import Candidate, Estimator, Task
from otmap.errors import require

#: Up to this dimension, plans between batches are accurate enough for DPOT to compete.
_DPOT_DIMENSIONS = 3
#: Sample sizes from which a convex network underfits, in those dimensions and in more. The
#: held-out score barely sees that bias, so it would win by chance.
_TOO_MANY_FOR_CONVEX = (10_000, 50_000)


class Auto(Estimator):
    """The Gaussian map, unless another beats it by more than the noise.

    `networks=1` tries only the network that is best on most data.
    """

    supports_inverse = supports_costs = True
    networks = 3

    def __init__(self, networks: int = 3) -> None:
        require(networks >= 1, f"networks must be 1 or more, not {networks}.")
        self.networks = networks

    def candidates(self, task: Task) -> Sequence[Candidate]:
        if not task.cost.quadratic:  # which has no closed form, and gains nothing from convexity
            return [Candidate("semidual")]
        tried = [Candidate("gaussian"), Candidate("semidual", share=1.5)]
        if task.dim <= _DPOT_DIMENSIONS:
            tried.append(Candidate("dpot"))
            convex = task.samples < _TOO_MANY_FOR_CONVEX[0]
        else:
            convex = task.samples_per_pair < _TOO_MANY_FOR_CONVEX[1]
        if convex:
            tried.append(Candidate("semidual[convex=true]"))
        return [*tried[: 1 + self.networks], Candidate("quantile")]
