"""Expand a suite into its distinct cells, and find those that cannot run."""

import itertools
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial

from otmap._runtime.devices import resolve_device
from otmap.errors import DeviceError, OtmapError, PluginError, SpecError, did_you_mean, require
from otmap.fitting.runs import plan_run
from otmap.interfaces.objective import Objective
from otmap.interfaces.problem import Problem
from otmap.registry import Kind, Spec, catalog, create, describe, resolve
from otmap.suites.cell import Cell
from otmap.suites.fingerprint import Fingerprints
from otmap.suites.suite import Suite
from otmap.training.settings import Method, Settings


def plan_cells(suite: Suite, local: bool = True) -> list[Cell]:
    """All cells, in order. A wrong name or option raises; an impossible cell gets its `skip`.

    Devices are checked only when the cells will run on this machine.
    """
    Settings(preset=suite.preset)
    absent = {device: _device_problem(device, local) for device in suite.device}
    unchosen: Sequence[str | None] = [None]
    axes = itertools.product(
        _expand("problem", suite.problem),
        _expand("objective", suite.objective),
        _expand("map", suite.arch) or unchosen,
        _expand("solver", suite.solver) or unchosen,
    )
    fingerprints, plan = Fingerprints(), _Planner()
    cells: dict[str, Cell] = {}
    for choice in axes:
        planned = _plan(Cell(*choice, "cpu", 0, suite.terms(), suite.pictures), fingerprints, plan)
        for device, seed in itertools.product(suite.device, suite.seed):
            cell = replace(planned, device=device, seed=seed, skip=planned.skip or absent[device])
            cells.setdefault(cell.key, cell)
    return list(cells.values())


def plan_methods(cell: Cell, problem: Problem | None = None) -> list[Method]:
    """What the cell trains. `problem` saves building the cell's own."""
    arguments = cell.arguments() | {"problem": problem or cell.problem}
    arguments.pop("eval_points", None)
    return plan_run(**arguments)


class _Planner:
    """Builds each problem once, since it may read files, and plans each distinct cell once."""

    def __init__(self) -> None:
        self._problem = cache(partial(create, "problem"))
        self._methods: dict[str, list[Method]] = {}

    def __call__(self, cell: Cell) -> list[Method]:
        if cell.key not in self._methods:
            self._methods[cell.key] = plan_methods(cell, self._problem(cell.problem))
        return self._methods[cell.key]


def _plan(cell: Cell, fingerprints: Fingerprints, plan: _Planner) -> Cell:
    try:
        objective = resolve("objective", cell.objective)[0]
        # An objective that delegates may use what it does not declare.
        if not _delegates(objective):
            cell = _without_void_axes(cell, [create("objective", cell.objective)])
        methods = plan(cell)
        cell = _without_void_axes(cell, [method.objective for method in methods])
        solvers = [method.solver for method in methods if method.solver is not None]
        return replace(
            cell,
            solver=cell.solver or (str(describe(solvers[0])) if solvers else None),
            code=fingerprints.of(cell.objective, cell.problem, methods),
        )
    except OtmapError as error:
        # Its subclass IncompatibleError is about the combination; SpecError is the user's slip.
        if type(error) is SpecError:
            raise
        return replace(cell, skip=str(error))
    except Exception:
        # A plugin's own fault: its worker meets it again, and records it with the traceback.
        return cell


def _delegates(objective: type) -> bool:
    return objective.candidates is not Objective.candidates  # type: ignore[attr-defined]


def _without_void_axes(cell: Cell, objectives: Sequence[Objective]) -> Cell:
    return replace(
        cell,
        arch=cell.arch if any(objective.uses_arch for objective in objectives) else None,
        solver=cell.solver if any(objective.uses_solver for objective in objectives) else None,
    )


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
