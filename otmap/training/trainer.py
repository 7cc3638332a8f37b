"""One run's networks and optimisers, and how they take a step."""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from otmap._runtime.workers import Workers
from otmap.errors import DataError, PluginError, TrainingError
from otmap.evaluation.conjugate import conjugate_value
from otmap.interfaces.batch import Batch, Pair, Plan
from otmap.interfaces.cost_map import CostMap
from otmap.interfaces.coupling import Coupling
from otmap.interfaces.objective import LOGGED, Learner
from otmap.interfaces.recipe import MAIN_GROUP, Recipe
from otmap.training.batches import (
    PASSES_PER_MATCHED_ROUND,
    PASSES_PER_ROUND,
    BatchStream,
    FreshStream,
    Matcher,
    Matchings,
    Supply,
    pairing_for,
)
from otmap.training.optimizers import GroupOptimizer, group_optimizers, whose_turn
from otmap.training.precondition import fit_preconditioner
from otmap.training.settings import Method
from otmap.training.soap import Soap
from otmap.transport.model import Model
from otmap.transport.preconditioner import Preconditioner

_WARM_UP = 0.03
_WARM_UP_ROWS = 400
_EASING_STEPS = 20
_ADAPT_ROWS = 10_000


def learning_rate(recipe: Recipe, step: int, progress: float) -> float:
    if recipe.schedule == "exponential":
        return recipe.learning_rate * 0.9 ** (step / 500)
    if recipe.schedule == "constant":
        return recipe.learning_rate
    warm_up = min(1.0, 0.02 + progress / _WARM_UP)
    return recipe.learning_rate * warm_up * (1 + math.cos(math.pi * progress)) / 2


def diverged(method: Method, step: int) -> TrainingError:
    return TrainingError(
        f"Training '{method.name}' stopped: the loss or the map is not finite by step {step}. "
        "Lower the learning rate, and keep preconditioning on."
    )


class Outset(NamedTuple):
    """Trained networks that another run can go on from, and the coordinates that they work in."""

    preconditioner: Preconditioner
    learner: Learner


class Trainer:
    """Reads nothing back from the device, except the points that a CPU solver needs."""

    def __init__(
        self,
        method: Method,
        pairs: Sequence[Pair],
        device: torch.device,
        seed: int,
        workers: Workers,
        matchings: Matchings | None = None,
        supply: Supply | None = None,
        start: Outset | None = None,
        preconditioner: Preconditioner | None = None,
    ) -> None:
        self.method, self.device, self.step = method, device, 0
        recipe, objective = method.recipe, method.objective
        self.workers, self._resumes = workers, start is not None
        self.preconditioner = Preconditioner(method.task.dim)
        if preconditioner is not None:
            self.preconditioner = preconditioner
        elif start is not None:
            self.preconditioner = start.preconditioner
        elif recipe.precondition:
            self.preconditioner = fit_preconditioner(
                pairs, recipe.shrinkage, recipe.centre_on_spikes
            )
        on_device = [self.preconditioner.encode_pair(pair, device) for pair in pairs]
        matcher = pairing_for(method)
        shared = matchings if isinstance(matcher, Matcher) else None
        first = BatchStream(on_device, pairs, recipe.batch_size, seed, matcher, shared, workers)

        def stream_of(turn: int) -> BatchStream:
            if supply is None or not turn:
                return first
            new = supply(turn)
            moved = [self.preconditioner.encode_pair(pair, device) for pair in new]
            return BatchStream(moved, new, recipe.batch_size, seed + turn, matcher, None, workers)

        passes = PASSES_PER_ROUND if matcher is None else PASSES_PER_MATCHED_ROUND
        length = passes * sum(max(1, len(pair.x) // recipe.batch_size) for pair in pairs)
        self._stream = first if supply is None else FreshStream(stream_of, length)
        self._batches: list[Batch] = []
        self._compiled = False

        self.learner = Learner(method.new_network(), method.task, method.solver)
        self.learner.units = self.preconditioner.units(pairs[0].condition_rows(1))
        objective.build(self.learner)
        if (
            method.task.inverse
            and self.learner.inverse is None
            and not self.learner.map.owns_inverse
        ):
            raise PluginError(f"'{method.name}' claims to learn an inverse, but builds none.")
        self.learner.to(device, torch.float32)
        rows = 1 + _ADAPT_ROWS // len(pairs)
        x = torch.cat([_thinned(pair.x, rows) for pair in on_device])
        y = torch.cat([_thinned(pair.y, rows) for pair in on_device])
        for network, sides in ((self.learner.map, (x, y)), (self.learner.inverse, (y, x))):
            if isinstance(network, CostMap):
                network.calibrate(*sides)
            elif network is not None:
                network.adapt(sides[0])
        objective.initialize(self.learner, on_device)
        if start is not None:
            self.learner.load_state_dict(start.learner.state_dict())

        self.averaged = self.learner
        if recipe.averaging:
            self.averaged = copy.deepcopy(self.learner, {id(method.solver): method.solver})
        self.optimizers: dict[str, GroupOptimizer] = {}
        if recipe.steps:
            self.optimizers = group_optimizers(method.name, recipe, self.learner, self.averaged)
        #: The group that took the last step, and the means of what its loss logged.
        self.group, self.logged = MAIN_GROUP, dict[str, Any]()
        if device.type == "mps":  # which aborts when two threads touch it
            workers.keep_serial("forward")
            workers.keep_serial("plans")
        if objective.draws:  # threads would shuffle the order of its random numbers
            workers.keep_serial("forward")
        if objective.draws or device.type != "cpu" or _has_running_statistics(self.learner):
            workers.keep_serial("gradients")

    def warm_up_solver(self) -> None:
        """Make solvers and kernels load or compile, which should not eat a time budget."""
        whole, rows = self._stream[0], slice(_WARM_UP_ROWS)  # which runs any matcher
        batch = Batch(
            whole.x[rows], whole.y[rows], None if whole.condition is None else whole.condition[rows]
        )
        if len(self.optimizers) == 1 and self.method.solver is None:
            self.method.objective.gradients(self.learner, batch)
        plain = self.method.task.cost.quadratic
        if plain and self.learner.map.has_potential and not _has_running_statistics(self.learner):
            conjugate_value(self.learner.map, batch.x, batch.x, batch.condition, 1)
        for each in self.optimizers.values():
            if isinstance(each.optimizer, Soap):
                each.optimizer.warm_up()
        if self.method.solver is not None:
            self._solve((batch.x, batch.y))

    def refresh(self) -> None:
        """Draw fresh batches and solve their plans."""
        recipe = self.method.recipe
        first = self.step // recipe.refresh_every * recipe.batches_per_step
        self._batches = [self._stream[first + i] for i in range(recipe.batches_per_step)]
        if self.method.solver is not None:
            self._batches = self._with_plans()
        with torch.no_grad():
            self.method.objective.observe(self.learner, self._batches)

    def _with_plans(self) -> list[Batch]:
        wanted = self.workers.map("forward", self._to_couple, self._batches)
        # A plan that is also asked for the other way round is solved once.
        jobs = {frozenset(map(id, clouds)): clouds for batch in wanted for clouds in batch}
        solved = self.workers.map("plans", self._solve, list(jobs.values()))
        couplings = dict(zip(jobs, solved, strict=True))

        def plan(clouds: tuple[Tensor, Tensor]) -> Plan:
            coupling = couplings[key := frozenset(map(id, clouds))]
            coupling = coupling if jobs[key][0] is clouds[0] else coupling.transposed()
            return Plan(clouds[0].detach(), *coupling.moments(clouds[1].detach()))

        return [
            replace(batch, plans=tuple(map(plan, clouds)))
            for batch, clouds in zip(self._batches, wanted, strict=True)
        ]

    def advance(self, progress: float) -> Tensor:
        """Take one gradient step, and return its loss."""
        recipe, self.learner.progress = self.method.recipe, progress
        self.group, count = whose_turn(recipe, self.step)
        results = self.workers.map("gradients", self._gradients, self._batches, self._compiled)
        losses, gradients, logs = zip(*results, strict=True)
        rate = learning_rate(recipe, self.step, progress) * self._eased()
        self.optimizers[self.group].step(gradients, rate, count)
        self.step += 1
        values = {
            name: [log[name] for log in logs if name in log] for each in logs for name in each
        }
        self.logged = {name: sum(own) / len(own) for name, own in values.items()}
        return losses[0] if len(losses) == 1 else torch.stack(losses).mean()

    def _eased(self) -> float:
        """A new optimiser's first steps would jolt networks that are already trained."""
        return min(1.0, (self.step + 1) / _EASING_STEPS) if self._resumes else 1.0

    def snapshot(self) -> Learner:
        """A frozen copy of the networks as they would be saved."""
        for kept, live in zip(self.averaged.buffers(), self.learner.buffers(), strict=True):
            kept.copy_(live)
        frozen = copy.deepcopy(self.averaged, {id(self.method.solver): self.method.solver})
        frozen.zero_grad()
        return frozen.requires_grad_(False).eval()

    def model(self, learner: Learner) -> Model:
        """A snapshot's networks with the preconditioner, on the host."""
        return Model(self.preconditioner, learner.map, learner.inverse).cpu()

    @torch.no_grad()
    def _to_couple(self, batch: Batch) -> Sequence[tuple[Tensor, Tensor]]:
        return self.method.objective.to_couple(self.learner, batch)

    def _solve(self, clouds: tuple[Tensor, Tensor]) -> Coupling:
        assert self.method.solver is not None
        points, targets = (cloud.detach() for cloud in clouds)
        try:
            return self.method.solver(points, targets, tolerance=self.method.recipe.plan_tolerance)
        except DataError as error:
            raise diverged(self.method, self.step) from error

    @torch.enable_grad()
    def _gradients(self, batch: Batch) -> tuple[Tensor, Tensor, dict[str, Any]]:
        """The loss, its flat gradient for the group whose turn it is, and what was logged."""
        logged: dict[str, Any] = {}
        token = LOGGED.set(logged)
        try:
            return *self._loss_and_gradient(batch), logged
        finally:
            LOGGED.reset(token)

    def _loss_and_gradient(self, batch: Batch) -> tuple[Tensor, Tensor]:
        objective, learner = self.method.objective, self.learner
        if len(self.optimizers) == 1 and (found := objective.gradients(learner, batch)) is not None:
            self._compiled = True
            return found
        if self.group == MAIN_GROUP:
            loss, which = objective.loss(learner, batch), f"The loss of '{self.method.name}'"
        else:
            loss = objective.group_loss(learner, batch, self.group)
            which = f"The group_loss of '{self.method.name}' for '{self.group}'"
        if not (isinstance(loss, Tensor) and loss.ndim == 0 and loss.requires_grad):
            raise PluginError(
                f"{which} must be a scalar tensor that depends on the networks' parameters."
            )
        weights = self.optimizers[self.group].weights
        parts = torch.autograd.grad(loss, weights, allow_unused=True)
        if all(part is None for part in parts):
            raise PluginError(f"{which} does not depend on the network that it is to train.")
        pairs = zip(weights, parts, strict=True)
        filled = (torch.zeros_like(weight) if part is None else part for weight, part in pairs)
        return loss.detach(), torch.cat([part.reshape(-1) for part in filled])


def _thinned(points: Tensor, rows: int) -> Tensor:
    return points[:: 1 + len(points) // rows]


def _has_running_statistics(learner: Learner) -> bool:
    return any(getattr(module, "track_running_stats", False) for module in learner.modules())
