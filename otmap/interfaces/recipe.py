"""What an objective may know of its task, and the settings it hands to the loop."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

from otmap.errors import require
from otmap.interfaces.cost import DEFAULT_COST, Cost


@dataclass(frozen=True)
class Task:
    """The shape of the data and the user's wishes. It names no problem.

    Attributes:
        dim: The number of columns.
        samples: Points on the smaller side, summed over the conditions.
        pairs: Pairs of samples: one for each condition.
        condition_dim: The number of columns of the encoded condition, or 0.
        inverse: Whether the user asked for an inverse.
        preset: The name of the chosen preset.
        seconds: The time budget, if the user set one.
        steps: The user's number of steps, which will replace the recipe's.
        paper: The problem's published settings, under the paper preset.
        accelerated: Whether training is on a GPU, where larger batches cost no more. It does not
            enter a fit's fingerprint.
        cost: The cost that the map is to be optimal for.
        periodic: The columns of the encoded condition that repeat. A map should be smooth in them.
        convex_arch: Whether the user chose a network that is convex by construction.
        binned: Whether the pairs are bins of a continuous condition.
    """

    dim: int
    samples: int
    pairs: int = 1
    condition_dim: int = 0
    inverse: bool = False
    preset: str = "default"
    seconds: float | None = None
    steps: int | None = None
    paper: Mapping[str, Any] = field(default_factory=dict)
    accelerated: bool = field(default=False, repr=False)
    cost: Cost = field(default=DEFAULT_COST, repr=False)
    periodic: tuple[int, ...] = field(default=(), repr=False)
    convex_arch: bool = field(default=False, repr=False)
    binned: bool = field(default=False, repr=False)

    @property
    def samples_per_pair(self) -> int:
        """The mean number of points for each condition, on the smaller side."""
        return self.samples // self.pairs


#: The group of every parameter that no other group has.
MAIN_GROUP = "map"


@dataclass(frozen=True)
class ParameterGroup:
    """A network with an optimiser of its own, such as a critic. None stands for the recipe's value.

    Attributes:
        name: A key of `learner.helpers`, or "inverse", or "map" for all the other parameters.
        steps: How many steps it takes in a row when its turn comes. Each counts toward the budget.
        maximize: It ascends its loss instead of descending it.
        learning_rate: Its highest rate. A user's `learning_rate` scales all the groups' alike.
        optimizer: "adam" or "soap".
        betas: The decay rates of its optimiser's moments.
        weight_decay: Its optimiser's weight decay.

    Examples:
        >>> import otmap
        >>> critic = otmap.ParameterGroup("critic", steps=5, maximize=True)
        >>> [group.name for group in otmap.Recipe(groups=[critic]).cycle]
        ['critic', 'map']
    """

    name: str
    steps: int = 1
    maximize: bool = False
    learning_rate: float | None = None
    optimizer: Literal["adam", "soap"] | None = None
    betas: tuple[float, float] | None = None
    weight_decay: float | None = None

    def __post_init__(self) -> None:
        require(self.steps >= 1, f"The group '{self.name}' must take 1 step or more.")
        require((self.learning_rate or 1) > 0, f"The group '{self.name}' needs a positive rate.")


@dataclass(frozen=True)
class Recipe:
    """How the loop trains one objective on one task.

    Attributes:
        arch: The map to train when the user names none.
        arch_options: Defaults for any map that has these options. The user's own win.
        steps: Gradient steps; 0 for a closed-form estimator.
        batch_size: Points a side in a batch.
        batches_per_step: Batches whose gradients are averaged in a step, each from one condition.
        refresh_every: Steps between fresh batches and plans.
        plan_tolerance: The relative gap to the optimal cost that a plan may have.
        optimizer: "soap" costs more a step than "adam", and needs far fewer.
        learning_rate: The highest rate of the schedule.
        schedule: "cosine" warms up, then falls to 0; "exponential" falls by 0.9 every 500 steps.
        betas: The decay rates of the optimiser's first and second moments.
        weight_decay: The optimiser's weight decay.
        averaging: The share of the steps so far over which weights are averaged; 0 keeps the last.
        early_stopping: Keep the weights that score best on held-out points.
        precondition: Train in coordinates in which the identity is the Gaussian map.
        shrinkage: How far the Gaussian map is pulled toward a plain scaling; None estimates it.
        matched_batches: Draw each source point with its target under a rough plan. That takes most
            of the noise out of a loss that is a mean over sources plus a mean over targets.
        groups: Networks with optimisers of their own. They take turns in this order, and then the
            rest of the parameters take one step, unless a group named "map" says otherwise.
        plan_size: If not 0, row i of a batch's source and of its target are a pair, drawn from the
            solver's plan between up to this many points a side. It needs `uses_solver`.
        centre_on_spikes: The preconditioner centres a column on its spike, if it has one, and not
            on its mean. Dry days are then one point under every condition.

    Examples:
        >>> import otmap
        >>> otmap.Recipe(steps=500).override(steps=None, batch_size=64).steps
        500
    """

    arch: str = "mlp"
    arch_options: Mapping[str, Any] = field(default_factory=dict)
    steps: int = 2000
    batch_size: int = 512
    batches_per_step: int = 1
    refresh_every: int = 1
    plan_tolerance: float | None = 1e-3
    optimizer: Literal["adam", "soap"] = "adam"
    learning_rate: float = 2e-3
    schedule: Literal["cosine", "exponential", "constant"] = "cosine"
    betas: tuple[float, float] = (0.9, 0.99)
    weight_decay: float = 0.0
    averaging: float = 0.0
    early_stopping: bool = False
    precondition: bool = True
    shrinkage: float | None = None
    matched_batches: bool = False
    # A fit's fingerprint takes these separately, so that earlier checkpoints keep theirs.
    groups: Sequence[ParameterGroup] = field(default=(), repr=False)
    plan_size: int = field(default=0, repr=False)
    centre_on_spikes: bool = field(default=False, repr=False)

    def __post_init__(self) -> None:
        require(self.steps >= 0, f"steps must be 0 or more, not {self.steps}.")
        require(self.batch_size >= 2, f"batch_size must be 2 or more, not {self.batch_size}.")
        require(self.plan_size >= 0, f"plan_size must be 0 or more, not {self.plan_size}.")
        require(self.batches_per_step >= 1, "Batches per step (n_kappa) must be 1 or more.")
        require(self.refresh_every >= 1, "Steps between plans (n_gamma) must be 1 or more.")
        require(
            0 < self.learning_rate < float("inf"),
            f"The learning rate must be a positive number, not {self.learning_rate}.",
        )

    @cached_property
    def cycle(self) -> Sequence[ParameterGroup]:
        """All the groups, in the order of their turns."""
        names = [group.name for group in self.groups]
        require(len(set(names)) == len(names), f"Two groups of a recipe have one name: {names}.")
        return [*self.groups, *[ParameterGroup(MAIN_GROUP)] * (MAIN_GROUP not in names)]

    @property
    def cycle_length(self) -> int:
        """The steps in which every group has had its turn."""
        return sum(group.steps for group in self.cycle)

    def override(self, **chosen: Any) -> "Recipe":
        """A copy with those of the `chosen` fields that are not None.

        A new `learning_rate` scales the groups' own rates by the same factor.
        """
        new = replace(self, **{key: value for key, value in chosen.items() if value is not None})
        if new.groups is not self.groups or (factor := new.learning_rate / self.learning_rate) == 1:
            return new
        rates = (group.learning_rate and group.learning_rate * factor for group in self.groups)
        return replace(new, groups=[replace(g, learning_rate=next(rates)) for g in self.groups])
