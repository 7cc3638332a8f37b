"""A way of learning a map: a loss, the networks it needs, and its recipe."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, Literal

from torch import Tensor, nn

from otmap.errors import require
from otmap.interfaces.batch import Batch, Pair
from otmap.interfaces.configurable import Configurable
from otmap.interfaces.cost_map import bare, network_dim, under_cost
from otmap.interfaces.map import Map
from otmap.interfaces.recipe import Recipe, Task
from otmap.interfaces.solver import CouplingSolver
from otmap.registry import Spec, create, describe

#: What the loss that this thread is computing has logged.
LOGGED: ContextVar[dict[str, Any] | None] = ContextVar("logged", default=None)
_LOOPS_OWN = ("step", "seconds", "loss", "held_out", "stage", "group", "figures")


class Learner(nn.Module):
    """Everything that one run trains. An objective keeps its state here, never on itself.

    A checkpoint holds only parameters, buffers and the recipe's optimisers. So keep any other state
    in a buffer, and ask for a second optimiser with a `ParameterGroup`.

    Attributes:
        map: The network from source to target.
        inverse: The network from target to source, or None. It is saved if the user asked for one.
        helpers: An `nn.ModuleDict` of networks that are trained but not saved.
        task: The shape of the data and the user's settings.
        solver: The coupling solver, if the objective uses one.
        progress: The share of the budget that is spent, from 0 to 1.
        units: The length, in the data's own units, of 1 in a batch's source and in its target.
            If preconditioning stretches the axes, these are typical values, with an exact product.
    """

    def __init__(self, network: Map, task: Task, solver: CouplingSolver | None = None) -> None:
        super().__init__()
        self.map = network
        self.inverse: Map | None = None
        self.helpers = nn.ModuleDict()
        self.task = task
        self.solver = solver
        self.progress = 0.0
        self.units = 1.0, 1.0

    def log(self, **figures: Tensor | float) -> None:
        """Record numbers from within a loss. They reach the `callback` and the map's `history`."""
        for name, value in figures.items():
            require(name not in _LOOPS_OWN, f"The loop records '{name}' itself. Log another name.")
            is_single = not isinstance(value, Tensor) or value.numel() == 1
            require(is_single, f"'{name}' must be one number to be logged, such as a mean.")
        if (logged := LOGGED.get()) is not None:
            logged |= {k: v.detach() if isinstance(v, Tensor) else v for k, v in figures.items()}

    def new_map(self, spec: str | Spec | None = None) -> Map:
        """A fresh network for the same data: the one that `spec` names, or else one like `map`."""
        cost, dim, own = self.task.cost, self.task.dim, bare(self.map)
        shape = network_dim(cost, dim), self.task.condition_dim
        if spec is None:
            return under_cost(type(own)(*shape, **describe(own).options), cost, dim)
        return under_cost(create("map", spec, *shape), cost, dim)

    def ensure_inverse(self, spec: str | Spec | None = None) -> Map:
        """The inverse network, which `new_map(spec)` makes on first use."""
        if self.inverse is None:
            self.inverse = self.new_map(spec)
        return self.inverse


@dataclass(frozen=True)
class Candidate:
    """An objective to try.

    Attributes:
        objective: A name, a spec or an instance.
        share: Its share of the time, relative to the other candidates.
    """

    objective: "str | Objective"
    share: float = 1.0


class Objective(Configurable, ABC):
    """A training method. Only `loss` is required.

    The loop owns devices, seeds, the optimiser and logging. It calls `loss` once for each batch,
    and a batch holds one condition and carries the sample weights in how it was drawn, so an
    objective gets both for free. Several batches may be in flight at once, on threads.

    Attributes:
        needs: What the map must be: "any", the gradient of a "potential", or of a "convex" one.
        uses_solver: Whether batches come with plans from a coupling solver.
        uses_arch: False if the objective brings its own map, so that no network can be chosen.
        supports_conditions: Whether it can learn a conditional map.
        supports_inverse: Whether it also trains `learner.inverse` when `task.inverse` is set, or
            else has a map that owns its inverse.
        supports_costs: Whether it finds the optimal map under any `task.cost`. Batches then hold
            the points as they are, with no preconditioning. It is not inherited.
        draws: False promises that the loss draws no random numbers, so threads can share batches.
        presets: The values of `task.preset` that `recipe` knows.
        uses_global_generator: False promises that random numbers come only from
            `otmap.toolkit.generator()`, so that fits can run side by side. It is not inherited.

    Examples:
        >>> import otmap
        >>> class MatchMeans(otmap.Objective):
        ...     def loss(self, learner, batch):
        ...         return (learner.map(batch.x, batch.condition) - batch.y).mean(0).square().sum()
        >>> result = otmap.run(MatchMeans(), "square", samples=300, eval_points=64, steps=2)
    """

    _kind = "objective"

    needs: Literal["any", "potential", "convex"] = "any"
    uses_solver: bool = False
    uses_arch: bool = True
    supports_conditions: bool = True
    supports_inverse: bool = False
    supports_costs: bool = False
    draws: bool = True
    presets: tuple[str, ...] = ("default",)

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        # A subclass's own loss may take the default cost for granted.
        cls.supports_costs = vars(cls).get("supports_costs", False)

    @abstractmethod
    def loss(self, learner: Learner, batch: Batch) -> Tensor:
        """The scalar on `batch` that `learner` descends: all of it but the recipe's `groups`."""

    def group_loss(self, learner: Learner, batch: Batch, group: str) -> Tensor:
        """The loss on `batch` for a step of a `group` other than "map". By default it is `loss`.

        Only that group's parameters move, so nothing needs to be detached or frozen.
        """
        return self.loss(learner, batch)

    def gradients(self, learner: Learner, batch: Batch) -> tuple[Tensor, Tensor] | None:
        """Optional: `loss(learner, batch)` and its gradient, by a faster way than autograd.

        The gradient is flat, with the trainable parameters in order. Draw no random numbers. It is
        not used if the recipe has `groups`.
        """
        return None

    def recipe(self, task: Task) -> Recipe:
        """The loop's settings for `task`."""
        return Recipe()

    def map_for(self, arch: Spec | Map) -> Spec | Map:
        """The map to train, given the chosen `arch`. Override it to build a map around that."""
        return arch

    def build(self, learner: Learner) -> None:
        """Add the inverse and helper networks to `learner`. The loop moves them to the device."""

    def initialize(self, learner: Learner, pairs: Sequence[Pair]) -> None:
        """Prepare `learner` before the first step, from `pairs`: all the training data."""

    def to_couple(self, learner: Learner, batch: Batch) -> Sequence[tuple[Tensor, Tensor]]:
        """The point sets to couple for a fresh `batch`; their plans arrive in `batch.plans`.

        With `uses_solver`, the default couples the images under `learner.map` to the targets.
        """
        return [(learner.map(batch.x, batch.condition), batch.y)] if self.uses_solver else []

    def observe(self, learner: Learner, batches: Sequence[Batch]) -> None:
        """See fresh `batches` and their plans before any step on them, on one thread.

        This is the place to update a running estimate in a buffer of `learner`.
        """

    def held_out_terms(self, network: Map, pair: Pair) -> tuple[Tensor, Tensor]:
        """Optional: a term for each source and each target point of `pair`, under `network`.

        Early stopping then goes by the sum of their two means, in place of the usual score.
        """
        raise NotImplementedError(f"{type(self).__name__} has no held-out score of its own")

    def candidates(self, task: Task) -> Sequence[Candidate]:
        """What to train for `task`. The first is kept unless another scores better held out.

        Among the others, a tie goes to a closed form or, with many points, to the earlier.
        """
        return [Candidate(self)]


class Estimator(Objective):
    """An objective that takes no gradient step: its recipe has `steps=0`.

    It fills in its own map in `initialize`, or leaves the work to its `candidates`.

    Examples:
        >>> import otmap
        >>> class OnlyGaussian(otmap.Estimator):
        ...     def candidates(self, task): return [otmap.Candidate("gaussian")]
        >>> result = otmap.run(OnlyGaussian(), "square", samples=300, eval_points=64)
    """

    uses_arch = False

    def recipe(self, task: Task) -> Recipe:
        return Recipe(arch="identity", steps=0)

    def loss(self, learner: Learner, batch: Batch) -> Tensor:
        raise NotImplementedError(f"{type(self).__name__} takes no gradient steps")
