"""A way of learning a map: a loss, the networks it needs, and its recipe."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from torch import Tensor, nn

from otmap.interfaces.batch import Batch, Pair
from otmap.interfaces.configurable import Configurable
from otmap.interfaces.map import Map
from otmap.interfaces.recipe import Recipe, Task
from otmap.interfaces.solver import CouplingSolver
from otmap.registry import Spec, create, describe


class Learner(nn.Module):
    """Everything that one run trains. An objective keeps its state here, never on itself."""

    def __init__(self, network: Map, task: Task, solver: CouplingSolver | None = None) -> None:
        super().__init__()
        self.map = network
        #: The map from target to source. It is saved when the user asked for an inverse.
        self.inverse: Map | None = None
        #: Networks that are trained but not saved.
        self.helpers = nn.ModuleDict()
        self.task = task
        self.solver = solver
        #: The share of the budget that is spent, from 0 to 1.
        self.progress = 0.0

    def new_map(self, spec: str | Spec | None = None) -> Map:
        """A fresh network for the same data; by default, of the same kind as `map`."""
        shape = self.task.dim, self.task.condition_dim
        if spec is None:
            return type(self.map)(*shape, **describe(self.map).options)
        return create("map", spec, *shape)

    def ensure_inverse(self, spec: str | Spec | None = None) -> Map:
        """The inverse network, made on first use."""
        if self.inverse is None:
            self.inverse = self.new_map(spec)
        return self.inverse


@dataclass(frozen=True)
class Candidate:
    """An objective to try, and its share of the time."""

    objective: "str | Objective"
    share: float = 1.0


class Objective(Configurable, ABC):
    """A training method. Only `loss` is required.

    The loop owns devices, seeds, the optimiser and logging. It calls `loss` once for each batch,
    and a batch holds one condition and carries the sample weights in how it was drawn, so an
    objective gets both for free. Several batches may be in flight at once, on threads.
    """

    _kind = "objective"

    #: What the map must be.
    needs: Literal["any", "potential", "convex"] = "any"
    uses_solver: bool = False
    #: False when the objective brings its own map, so that the choice of network is void.
    uses_arch: bool = True
    supports_conditions: bool = True
    #: When `task.inverse` is set, it also trains `learner.inverse`.
    supports_inverse: bool = False
    #: False promises that the loss draws no random numbers, so that threads can share its batches.
    draws: bool = True
    presets: tuple[str, ...] = ("default",)

    @abstractmethod
    def loss(self, learner: Learner, batch: Batch) -> Tensor:
        """The scalar that all of the learner's networks descend. Detach what must not move."""

    def gradients(self, learner: Learner, batch: Batch) -> tuple[Tensor, Tensor] | None:
        """Optional: the loss and its gradient, by a faster way than autograd.

        The gradient is flat, with the trainable parameters in order. Draw no random numbers.
        """
        return None

    def recipe(self, task: Task) -> Recipe:
        """The loop's settings for this task."""
        return Recipe()

    def build(self, learner: Learner) -> None:
        """Add the inverse and helper networks. The loop then moves them to the device."""

    def initialize(self, learner: Learner, pairs: Sequence[Pair]) -> None:
        """See all the training data before the first step."""

    def to_couple(self, learner: Learner, batch: Batch) -> Sequence[tuple[Tensor, Tensor]]:
        """The point sets to couple for each fresh batch; their plans arrive in `batch.plans`."""
        return [(learner.map(batch.x, batch.condition), batch.y)] if self.uses_solver else []

    def candidates(self, task: Task) -> Sequence[Candidate]:
        """What to train. Of several, the first is kept unless another beats it held out.

        With plenty of points, a tie between the others goes to the earlier one.
        """
        return [Candidate(self)]


class Estimator(Objective):
    """An objective that takes no gradient step: its recipe has `steps=0`.

    It fills in its own map in `initialize`, or leaves the work to its `candidates`.
    """

    uses_arch = False

    def recipe(self, task: Task) -> Recipe:
        return Recipe(arch="identity", steps=0)

    def loss(self, learner: Learner, batch: Batch) -> Tensor:
        raise NotImplementedError(f"{type(self).__name__} takes no gradient steps")
