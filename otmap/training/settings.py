"""The user's choices for one fit, and what they come to for each objective."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Integral, Real
from os import PathLike
from typing import Any, Literal

import torch

from otmap._runtime.host import without_storage
from otmap._runtime.limits import MAX_PARAMETERS, check_limit
from otmap.errors import IncompatibleError, did_you_mean, require
from otmap.evaluation.diagnosis import MetricChoice, create_metrics
from otmap.interfaces.balancer import Balancer
from otmap.interfaces.cost import Cost, chosen_cost
from otmap.interfaces.cost_map import network_dim, under_cost
from otmap.interfaces.map import Map
from otmap.interfaces.objective import Objective
from otmap.interfaces.recipe import Recipe, Task
from otmap.interfaces.solver import CouplingSolver
from otmap.registry import Spec, create, describe, resolve
from otmap.training.watching import Callback
from otmap.transport.model import Model

PRESETS = ("default", "paper")
DEFAULT_SOLVER = "auction"
#: The network that `same_arch` holds if the user names none. Most objectives can train it.
COMMON_ARCH = "mlp[form=gradient]"
#: The size of the sample that recipes are told, when training draws fresh points.
_ENDLESS = 20_000_000

#: Called off the clock with the map so far; what it returns goes into the history.
Monitor = Callable[[Model], Mapping[str, float]]


@dataclass(frozen=True)
class Settings:
    """None leaves a choice to the objective's recipe. `otmap.fit` documents the fields."""

    objective: str | Objective = "auto"
    solver: str | CouplingSolver | None = None
    arch: str | Map | None = None
    preset: str = "default"
    inverse: bool = False
    seed: int = 0
    device: str | torch.device = "auto"
    steps: int | None = None
    time: float | None = None
    batch_size: int | None = None
    learning_rate: float | None = None
    precondition: bool | None = None
    threads: int | None = None
    progress: bool | None = None
    diagnose: bool = True
    track_gap: bool = False
    checkpoint: str | PathLike[str] | None = None
    resume: bool = False
    paper: Mapping[str, Any] = field(default_factory=dict)
    unbalanced: bool = False
    resolution: float = 1.0
    #: "brief" holds out one fold only.
    effort: Literal["full", "brief"] = "full"
    fresh: bool = False
    balancer: str | Balancer | None = None
    metrics: MetricChoice = ()
    validate: bool = True
    callback: Callback | None = None
    #: `steps` is a budget for all the candidates, folds and refits together, not for each of them.
    steps_are_total: bool = False
    #: `arch` is used exactly as given, without the options that an objective would add.
    same_arch: bool = False
    cost: str | Cost | None = None
    #: Train on a bin's points as they would be at its mean condition.
    detrend: bool = True

    def __post_init__(self) -> None:
        hint = did_you_mean(str(self.preset), PRESETS)
        require(self.preset in PRESETS, f"Unknown preset '{self.preset}'. {hint}")
        for name, least in (("seed", 0), ("steps", 0), ("batch_size", 2), ("threads", 1)):
            value = getattr(self, name)
            require(
                (value is None and name != "seed")
                or (isinstance(value, Integral) and least <= int(value) < 2**63),
                f"{name} must be a whole number, {least} or more, not {value!r}.",
            )
        require(
            self.time is None or 0 < self.time < float("inf"),
            f"The time budget must be a positive number of seconds, not {self.time}.",
        )
        require(
            self.unbalanced in (True, False),
            f"unbalanced must be True or False, not {self.unbalanced!r}. See resolution.",
        )
        require(
            isinstance(self.resolution, Real) and 0 < self.resolution < float("inf"),
            f"resolution must be a positive number, not {self.resolution!r}.",
        )
        require(not (self.fresh and self.unbalanced), "An unbalanced fit cannot draw fresh points.")
        require(self.checkpoint is not None or not self.resume, "Resuming needs a checkpoint path.")
        require(self.callback is None or callable(self.callback), "callback must be a function.")

    def check_components(self) -> None:
        """Refuse a wrong name or option before any work, even one that would go unused."""
        create("objective", self.objective)
        cost = chosen_cost(self.cost)
        cost.check_maps()
        if self.unbalanced and not cost.flat:
            raise IncompatibleError(
                f"Populations cannot be balanced under the cost '{describe(cost).name}', whose "
                "space is curved. Fit with --balanced (unbalanced=False), and weights if need be."
            )
        if self.track_gap and not cost.quadratic:
            raise IncompatibleError("The gap is tracked only under the default cost.")
        asked = bool(create_metrics(self.metrics))
        require(self.diagnose or not asked, "Metrics are part of the diagnosis. Leave diagnose on.")
        if self.balancer is not None:
            create("balancer", self.balancer)
        for kind, choice in (("solver", self.solver), ("map", self.arch)):
            if isinstance(choice, str):
                resolve(kind, choice)  # type: ignore[arg-type]

    @property
    def compares(self) -> bool:
        """Whether the objective tries others, as `auto` does."""
        return type(create("objective", self.objective)).candidates is not Objective.candidates

    @property
    def name(self) -> str:
        """The objective's spec."""
        return str(describe(create("objective", self.objective)))

    def task(self, dim: int, samples: int, pairs: int, condition_dim: int) -> Task:
        """These wishes, for data of that shape."""
        network = resolve("map", self.arch)[0] if isinstance(self.arch, str | Spec) else self.arch
        return Task(
            dim,
            max(samples, _ENDLESS) if self.fresh else samples,
            pairs,
            condition_dim,
            inverse=self.inverse,
            preset=self.preset,
            seconds=self.time,
            steps=self.steps,
            paper=self.paper,
            cost=chosen_cost(self.cost),
            convex_arch=getattr(network, "convex", False) is True,
        )


@dataclass(frozen=True)
class Method:
    """An objective with its recipe, map and solver, known to work together."""

    objective: Objective
    recipe: Recipe
    arch: Spec | Map
    solver: CouplingSolver | None
    task: Task

    @property
    def name(self) -> str:
        return str(describe(self.objective))

    @cached_property
    def outline(self) -> Map:
        """The network without storage for its weights, to ask what kind it is."""
        if isinstance(self.arch, Map):
            return self.arch
        with without_storage():
            return create("map", self.arch, *self.shape)

    @property
    def shape(self) -> tuple[int, int]:
        """The dimensions of the network's points and of its condition."""
        return network_dim(self.task.cost, self.task.dim), self.task.condition_dim

    @property
    def uses_global_generator(self) -> bool:
        """An instance of a map may have been changed since its class made that promise."""
        parts = self.objective, self.outline
        return isinstance(self.arch, Map) or any(part.uses_global_generator for part in parts)

    def new_network(self) -> Map:
        if isinstance(self.arch, Map):
            network = copy.deepcopy(self.arch).requires_grad_()
        else:
            network = create("map", self.arch, *self.shape)
        return under_cost(network, self.task.cost, self.task.dim)


def plan_candidates(settings: Settings, task: Task) -> list[tuple[Method, float]]:
    """The methods to train, with their shares of the time; or why none can work."""
    objective = create("objective", settings.objective)
    _check_task(objective, task)
    settings.check_components()
    methods, refusals = [], []
    for candidate in objective.candidates(task):
        try:
            methods.append((plan_method(candidate.objective, settings, task), candidate.share))
        except IncompatibleError as error:
            refusals.append(error)
    if refusals and not any(method.objective.uses_arch for method, _ in methods):
        raise refusals[0]
    return methods


def plan_method(choice: str | Objective, settings: Settings, task: Task) -> Method:
    objective = create("objective", choice)
    _check_task(objective, task)
    recipe = objective.recipe(task)
    if recipe.steps:
        recipe = recipe.override(
            steps=settings.steps,
            batch_size=settings.batch_size,
            learning_rate=settings.learning_rate,
            precondition=settings.precondition,
        )
    if not task.cost.quadratic:  # a linear change of coordinates would change the cost
        recipe = recipe.override(precondition=False)
    arch = settings.arch if objective.uses_arch and settings.arch is not None else recipe.arch
    solver = create("solver", settings.solver or DEFAULT_SOLVER) if objective.uses_solver else None
    if settings.same_arch and objective.uses_arch:
        arch = settings.arch or COMMON_ARCH
        network = Spec.parse(arch) if isinstance(arch, str) else arch
    else:
        network = _with_defaults(arch, objective, recipe)
    method = Method(objective, recipe, objective.map_for(network), solver, task)
    _check_network(method)
    return method


def _check_task(objective: Objective, task: Task) -> None:
    name = f"The objective '{describe(objective).name}'"
    if task.preset not in objective.presets:
        raise IncompatibleError(f"{name} has no preset '{task.preset}'. Leave the preset out.")
    if task.condition_dim and not objective.supports_conditions:
        raise IncompatibleError(f"{name} cannot learn a conditional map. Try dpot or semidual.")
    if not (task.cost.quadratic or objective.supports_costs):
        raise IncompatibleError(
            f"{name} cannot take the cost '{describe(task.cost).name}'. Try dpot or semidual."
        )
    if task.inverse and not objective.supports_inverse:
        raise IncompatibleError(f"{name} cannot learn an inverse. Try dpot or semidual.")


def _with_defaults(arch: str | Map, objective: Objective, recipe: Recipe) -> Spec | Map:
    if not isinstance(arch, str):
        return create("map", arch)
    spec, default = Spec.parse(arch), Spec.parse(recipe.arch)
    network_class, options = resolve("map", spec)
    wishes = dict(recipe.arch_options)
    if spec.name == default.name:
        wishes |= {key: value for key, value in default.options.items() if key != "form"}
    if objective.needs != "any":
        wishes["form"] = "gradient"
    known = network_class.option_parameters()
    return Spec(spec.name, {key: value for key, value in wishes.items() if key in known} | options)


def _check_network(method: Method) -> None:
    network, objective = method.outline, method.objective
    name, arch = describe(objective).name, describe(network).name
    size = sum(tensor.numel() for tensor in network.state_dict().values())
    check_limit(f"Weights of the map '{arch}'", size, MAX_PARAMETERS // 2, "Make it smaller.")
    if (network.dim, network.condition_dim) != method.shape:
        raise IncompatibleError(
            f"The map was built for dim={network.dim}, condition_dim={network.condition_dim}, "
            f"but the data has dim={method.shape[0]}, condition_dim={method.shape[1]}."
        )
    if objective.uses_arch and not network.trainable:
        raise IncompatibleError(f"The map '{arch}' has nothing that '{name}' could train. Use mlp.")
    if objective.needs == "convex" and not network.convex:
        raise IncompatibleError(
            f"The objective '{name}' needs a convex potential, and the map '{arch}' has none. "
            "Use icnn."
        )
    if objective.needs == "potential" and not network.has_potential:
        raise IncompatibleError(
            f"The objective '{name}' needs the gradient of a potential, and the map "
            f"'{describe(network)}' is not one. Use mlp[form=gradient] or icnn."
        )
