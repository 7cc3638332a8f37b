"""Expand a suite into its distinct cells, and find those that cannot run."""

import itertools
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import cloudpickle

from otmap._runtime.devices import resolve_device
from otmap.errors import DeviceError, OtmapError, PluginError, SpecError, did_you_mean, require
from otmap.evaluation.diagnosis import create_metrics
from otmap.fitting.runs import name_of, plan_run
from otmap.interfaces.objective import Objective
from otmap.interfaces.problem import Problem
from otmap.registry import Kind, Spec, catalog, create, describe, resolve
from otmap.suites.cell import Cell
from otmap.suites.fingerprint import Fingerprints
from otmap.suites.suite import Suite
from otmap.training.settings import Method, Settings

#: Options that mean nothing to an objective which takes no steps, or trains no network.
_FOR_TRAINING, _FOR_NETWORKS = ("learning_rate", "batch_size", "precondition"), ("same_arch",)


def plan_cells(suite: Suite, local: bool = True) -> list[Cell]:
    """All cells, in order. A wrong name or option raises; an impossible cell gets its `skip`.

    Devices are checked only when the cells will run on this machine.
    """
    absent = {device: _device_problem(device, local) for device in suite.device}
    unchosen: Sequence[str | None] = [None]
    problems, objectives = _named("problem", suite.problem), _named("objective", suite.objective)
    shared, pickled_metrics = _shared_terms(suite)
    axes = itertools.product(
        problems,
        suite.term_grid(),
        objectives,
        _expand("map", suite.arch) or unchosen,
        _expand("solver", suite.solver) or unchosen,
    )
    fingerprints, plan = Fingerprints(), _Planner()
    cells: dict[str, Cell] = {}
    for problem, terms, objective, arch, solver in axes:
        Settings(preset=terms["preset"])
        pickles = {
            "problem": problems[problem],
            "objective": objectives[objective],
        } | pickled_metrics
        cell = Cell(problem, objective, arch, solver, "cpu", 0, terms | shared, suite.pictures)
        instances = {name: own for name, own in pickles.items() if own}
        planned = _plan(
            replace(cell, tuned=tuple(suite.tune), instances=instances), fingerprints, plan
        )
        for device, seed in itertools.product(suite.device, suite.seed):
            cell = replace(planned, device=device, seed=seed, skip=planned.skip or absent[device])
            cells.setdefault(cell.key, cell)
    return list(cells.values())


def plan_methods(cell: Cell, problem: Problem | None = None) -> list[Method]:
    """What the cell trains. `problem` saves building the cell's own."""
    return plan_run(**cell.call() | ({"problem": problem} if problem else {}))


def code_of(
    cell: Cell,
    fingerprints: Fingerprints,
    problem: Problem | None = None,
    methods: Sequence[Method] = (),
) -> str:
    """A digest of the code, and of any data, that decide the cell's result."""
    call = cell.call()
    problem = problem or create("problem", call["problem"])
    code = fingerprints.of(
        call["objective"], problem, methods or plan_methods(cell, problem), call.get("metrics", ())
    )
    return code + problem.data_digest()


def measure_name(measure: Any) -> str | None:
    """The column of a measure: a metric's is its spec, as `describe` spells it."""
    return (
        measure
        if measure is None or not _is_metric(measure)
        else str(describe(create("metric", measure)))
    )


def _is_metric(measure: Any) -> bool:
    names = [component.name for component in catalog().components("metric")]
    return not isinstance(measure, str) or Spec.parse(measure).name in names


def _shared_terms(suite: Suite) -> tuple[dict[str, Any], dict[str, bytes]]:
    wanted = [suite.measure] if suite.measure is not None and _is_metric(suite.measure) else []
    metrics = {str(describe(each)): each for each in create_metrics([*suite.metrics, *wanted])}
    terms: dict[str, Any] = {"curve": suite.curves, "metrics": list(metrics)}
    registered = all(_is_registered("metric", each) for each in metrics.values())
    pickles = {} if registered else {"metrics": cloudpickle.dumps(list(metrics.values()))}
    return {name: value for name, value in terms.items() if value}, pickles


def _is_registered(kind: Kind, instance: Any) -> bool:
    """Whether its spec alone rebuilds it."""
    spec = describe(instance)
    known = spec.name in [component.name for component in catalog().components(kind)]
    return known and name_of(instance) == str(spec) and resolve(kind, spec)[0] is type(instance)


def _named(kind: Kind, choices: Sequence[Any]) -> dict[str, bytes]:
    """Each choice's name, with its pickle if it is an instance that the name cannot rebuild."""
    named: dict[str, bytes] = {}
    for choice in choices:
        if isinstance(choice, str) or _is_registered(kind, create(kind, choice)):
            spec = choice if isinstance(choice, str) else name_of(choice)
            named |= dict.fromkeys(_expand(kind, [spec]), b"")
        else:
            names = (name_of(choice) + f" {k}" * (k > 1) for k in itertools.count(1))
            named[next(name for name in names if name not in named)] = cloudpickle.dumps(choice)
    return named


class _Planner:
    """Builds each problem once, since it may read files, and plans each distinct cell once."""

    def __init__(self) -> None:
        self._problems: dict[str, Problem] = {}
        self._methods: dict[str, list[Method]] = {}

    def problem(self, cell: Cell) -> Problem:
        if cell.problem not in self._problems:
            self._problems[cell.problem] = create("problem", cell.call()["problem"])
        return self._problems[cell.problem]

    def __call__(self, cell: Cell) -> list[Method]:
        if cell.key not in self._methods:
            self._methods[cell.key] = plan_methods(cell, self.problem(cell))
        return self._methods[cell.key]


def _plan(cell: Cell, fingerprints: Fingerprints, plan: _Planner) -> Cell:
    try:
        objective = create("objective", cell.call()["objective"])
        # An objective that delegates may use what it does not declare.
        if not Settings(objective).compares:
            cell = _without_void_axes(cell, [objective])
        methods = plan(cell)
        cell = _without_void_axes(cell, [method.objective for method in methods])
        if not any(method.recipe.steps for method in methods):
            cell = _without(cell, _FOR_TRAINING)
        solvers = [method.solver for method in methods if method.solver is not None]
        return replace(
            cell,
            solver=cell.solver or (str(describe(solvers[0])) if solvers else None),
            code=code_of(cell, fingerprints, plan.problem(cell), methods),
        )
    except OtmapError as error:
        # Its subclass IncompatibleError is about the combination; SpecError is the user's slip.
        if type(error) is SpecError:
            raise
        return replace(cell, skip=str(error))
    except Exception:
        # A plugin's own fault: its worker meets it again, and records it with the traceback.
        return cell


def _without_void_axes(cell: Cell, objectives: Sequence[Objective]) -> Cell:
    if not any(objective.uses_arch for objective in objectives):
        cell = _without(replace(cell, arch=None), _FOR_NETWORKS)
    return cell if any(each.uses_solver for each in objectives) else replace(cell, solver=None)


def _without(cell: Cell, options: Sequence[str]) -> Cell:
    terms = {name: value for name, value in cell.terms.items() if name not in options}
    return replace(cell, terms=terms, tuned=tuple(n for n in cell.tuned if n not in options))


def _expand(kind: Kind, choices: Sequence[str]) -> list[str]:
    specs = [spec for choice in choices for spec in _specs(kind, choice)]
    return list(dict.fromkeys(str(Spec(s.name, dict(sorted(s.options.items())))) for s in specs))


def _specs(kind: Kind, choice: str) -> Iterator[Spec]:
    if choice != "*":
        for spec in Spec.parse(choice).expand():
            with suppress(PluginError):
                resolve(kind, spec)
            yield spec
        return
    for component in catalog().components(kind):
        with suppress(PluginError):
            loaded = component.load()
            needs_options = any(p.default is p.empty for p in loaded.option_parameters().values())
            if needs_options or not getattr(loaded, "trainable", True):
                continue
        yield Spec(component.name)


def _device_problem(device: str, local: bool) -> str:
    kinds = ("auto", "cpu", "cuda", "mps")
    hint = did_you_mean(device, kinds)
    require(device.partition(":")[0] in kinds, f"Unknown device '{device}'. {hint}")
    try:
        if local:
            resolve_device(device)
    except DeviceError as error:
        return str(error)
    return ""
