"""What an objective may know of its task, and the settings it hands to the loop."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from otmap.errors import require


@dataclass(frozen=True)
class Task:
    """The shape of the data and the user's wishes. It names no problem."""

    dim: int
    #: Points on the smaller side, summed over the conditions.
    samples: int
    #: Pairs of samples: one for each condition.
    pairs: int = 1
    condition_dim: int = 0
    inverse: bool = False
    preset: str = "default"
    #: The time budget, if the user set one.
    seconds: float | None = None
    #: The user's number of steps, which will replace the recipe's.
    steps: int | None = None
    #: The problem's published settings, under the paper preset.
    paper: Mapping[str, Any] = field(default_factory=dict)
    #: Training is on a GPU, where larger batches cost no more. It is no part of a fit's identity.
    accelerated: bool = field(default=False, repr=False)

    @property
    def samples_per_pair(self) -> int:
        return self.samples // self.pairs


@dataclass(frozen=True)
class Recipe:
    """How the loop trains one objective on one task."""

    #: The map to train when the user names none.
    arch: str = "mlp"
    #: Defaults for any map that has these options. The user's own win.
    arch_options: Mapping[str, Any] = field(default_factory=dict)
    #: Gradient steps; 0 for a closed-form estimator.
    steps: int = 2000
    batch_size: int = 512
    #: Batches whose gradients are averaged in a step, each from one condition.
    batches_per_step: int = 1
    #: Steps between fresh batches and plans.
    refresh_every: int = 1
    #: The relative gap to the optimal cost that a plan may have.
    plan_tolerance: float | None = 1e-3
    #: "soap" costs more a step than "adam", and needs far fewer.
    optimizer: Literal["adam", "soap"] = "adam"
    learning_rate: float = 2e-3
    #: "cosine" warms up, then falls to 0; "exponential" falls by 0.9 every 500 steps.
    schedule: Literal["cosine", "exponential", "constant"] = "cosine"
    betas: tuple[float, float] = (0.9, 0.99)
    weight_decay: float = 0.0
    #: The share of the steps so far over which weights are averaged; 0 keeps the last.
    averaging: float = 0.0
    #: Keep the weights that score best on held-out points.
    early_stopping: bool = False
    precondition: bool = True
    #: How far the Gaussian map is pulled toward a plain scaling; None estimates it.
    shrinkage: float | None = None
    #: Deal each source point with a target that a rough plan gives it. That takes most of the
    #: noise out of a loss that is a mean over sources plus a mean over targets.
    matched_batches: bool = False

    def __post_init__(self) -> None:
        require(self.steps >= 0, f"steps must be 0 or more, not {self.steps}.")
        require(self.batch_size >= 2, f"batch_size must be 2 or more, not {self.batch_size}.")
        require(self.batches_per_step >= 1, "Batches per step (n_kappa) must be 1 or more.")
        require(self.refresh_every >= 1, "Steps between plans (n_gamma) must be 1 or more.")
        require(
            0 < self.learning_rate < float("inf"),
            f"The learning rate must be a positive number, not {self.learning_rate}.",
        )

    def override(self, **chosen: Any) -> "Recipe":
        """A copy with the settings that are not None."""
        return replace(self, **{key: value for key, value in chosen.items() if value is not None})
