"""Flow matching (Lipman et al., 2023), on pairs from optimal plans (Tong et al., 2024)."""

from collections.abc import Sequence
from typing import Literal, cast

import numpy as np
import torch
from torch import Tensor

from otmap import Batch, Learner, Map, Objective, Pair, Recipe, Spec, Task
from otmap.errors import IncompatibleError, require
from otmap.toolkit import generator
from otmap_plugins.maps.flow import Flow
from otmap_plugins.objectives.recipes import network_options
from otmap_plugins.objectives.two_way import mean_square

#: Rows times columns of a plan's side. In more dimensions a plan costs more, and gains less.
_PLAN_VALUES = 2**18
_SMOOTHING = 0.7


class FlowMatching(Objective):
    """Fits a velocity field to the straight lines between paired points.

    The pairs come from plans of up to `plan_size` points a side. With `pairs=independent` they are
    random, and the flow reaches the target without being an optimal map. `ode_steps` is the flow's.
    """

    uses_global_generator = draws = False
    supports_inverse = True

    def __init__(
        self,
        pairs: Literal["plan", "independent"] = "plan",
        plan_size: int | None = None,
        ode_steps: int | None = None,
    ) -> None:
        require(pairs in ("plan", "independent"), "pairs must be plan or independent.")
        require(plan_size is None or plan_size >= 2, "plan_size must be 2 or more.")
        self.uses_solver, self.plan_size = pairs == "plan", plan_size
        self.flow_options = {} if ode_steps is None else {"ode_steps": ode_steps}

    def recipe(self, task: Task) -> Recipe:
        plan_size = self.plan_size or int(np.clip(_PLAN_VALUES / task.dim, 2048, 32_768))
        return Recipe(
            # The velocity of an optimal flow is a gradient.
            arch="mlp[form=gradient]" if self.uses_solver else "mlp",
            arch_options={"width": network_options(task)["width"]},
            steps=int(np.clip(12 * task.samples**0.5, 300, 3000)),
            batch_size=512,
            batches_per_step=2,
            optimizer="soap",
            learning_rate=0.01,
            averaging=0.25,
            plan_size=plan_size if self.uses_solver else 0,
            # Random pairs' paths, unlike a plan's, would change with a stretch of the axes.
            shrinkage=None if self.uses_solver else 1,
        )

    def map_for(self, arch: Spec | Map) -> Spec | Map:
        if isinstance(arch, Spec):
            options = {"field": str(arch), **self.flow_options}
            return Spec(
                "flow", self.flow_options | arch.options if arch.name == "flow" else options
            )
        if isinstance(arch, Flow):
            return arch
        if not arch.condition_dim:
            raise IncompatibleError(
                "A velocity field takes the time as its last condition. Build the network with a "
                "condition_dim that is 1 more than the data's, or give its name."
            )
        return Flow(arch.dim, arch.condition_dim - 1, field=arch, **self.flow_options)

    def initialize(self, learner: Learner, pairs: Sequence[Pair]) -> None:
        ends = [end for pair in pairs for side in (pair.x, pair.y) for end in side.aminmax(dim=0)]
        cast(Flow, learner.map).enclose(torch.stack(ends))

    def to_couple(self, learner: Learner, batch: Batch) -> Sequence[tuple[Tensor, Tensor]]:
        return []

    def observe(self, learner: Learner, batches: Sequence[Batch]) -> None:
        """Noise is drawn here, so that threads can share the batches."""
        x = max((batch.x for batch in batches), key=len)
        learner.noise = torch.randn(x.shape, generator=generator()).to(x)

    def loss(self, learner: Learner, batch: Batch) -> Tensor:
        flow, noise = cast(Flow, learner.map), cast(Tensor, learner.noise)
        # The rows come shuffled, so even times are as good as random ones.
        t = torch.linspace(0, 1, len(batch.x), device=batch.x.device)[:, None]
        move = batch.y - batch.x
        points = batch.x + t * move
        if self.uses_solver:
            points = points + _bandwidths(points, learner.task) * noise[: len(points)]
        return mean_square(flow.velocity(points, t, batch.condition) - move)


def _bandwidths(points: Tensor, task: Task) -> Tensor:
    """Noise for each point and column, so that a plan's pairs are not learnt by heart.

    It goes by the distance to the nearest neighbour, so a tight cluster is not blurred away.
    """
    apart = torch.cdist(points, points).fill_diagonal_(torch.inf).amin(1, True)
    thinning = (len(points) / task.samples_per_pair) ** (2 / (task.dim + 4))
    shape = torch.nn.functional.normalize(points.std(0), dim=0)
    return (_SMOOTHING * thinning * apart * shape).nan_to_num(0, 0)
