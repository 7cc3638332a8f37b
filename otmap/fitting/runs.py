"""`otmap.run`: train one method on one problem, and measure it."""

import json
import warnings
from dataclasses import dataclass, fields, replace
from functools import partial
from os import PathLike
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd
import torch

from otmap._runtime.devices import resolve_device, single_threaded_kernels, usual_modes
from otmap._runtime.host import quiet
from otmap.errors import (
    IncompatibleError,
    OtmapError,
    OtmapWarning,
    PluginError,
    SpecError,
    did_you_mean,
    require,
)
from otmap.evaluation.accuracy import EXAM_POINTS, Exam, Mover
from otmap.evaluation.diagnosis import Function, create_metrics
from otmap.evaluation.measuring import diagnose_on_exam, figures_of, measure_map
from otmap.fitting.fit import fit_dataset
from otmap.interfaces.cost import chosen_cost
from otmap.interfaces.objective import Objective
from otmap.interfaces.problem import Problem
from otmap.interfaces.recipe import Task
from otmap.io.output.atomic import atomic_output
from otmap.io.output.folders import output_folder
from otmap.registry import Spec, create, describe
from otmap.samples.dataset import Dataset, prepare
from otmap.samples.problem_data import draw_samples
from otmap.training.precondition import gaussian_model
from otmap.training.settings import Method, Settings, plan_candidates
from otmap.transport.model import Model
from otmap.transport.transport_map import TransportMap

#: Points a side that a run with fresh samples holds at a time.
_FRESH_ROUND = 200_000
_FOR_SAMPLES = "For a fixed set of rows, use otmap.SampleProblem or the problem 'files'."


@dataclass(frozen=True)
class Run:
    """The result of `otmap.run`.

    Attributes:
        transport: The trained map, a `TransportMap`.
        problem: The problem that it was trained on.
        metrics: What `otmap run --json` prints. Against the true map S, `rel_l2` is
            `sqrt(E|T(x) - S(x)|^2 / E|S(x)|^2)` and `l2_uvp` is `100 E|T(x) - S(x)|^2 / Var S(x)`.
            Against a true plan, `draw_error` is the energy distance from a point's draws to its
            true targets, in percent of the mean distance between two targets.
    """

    transport: TransportMap
    problem: Problem
    metrics: dict[str, Any]

    @property
    def curve(self) -> pd.DataFrame:
        """The errors against `step` and `seconds`, if the run was made with `curve=True`."""
        return pd.DataFrame(self.metrics.get("curve", []))

    def save_picture(self, path: str | PathLike[str], dpi: int = 100) -> None:
        """Write the problem's picture of the map to `path`, at `dpi` dots an inch."""
        from otmap.evaluation.pictures import save_figure

        rng = np.random.default_rng([self.metrics["seed"], 2])
        save_figure(path, lambda figure: self.problem.draw(figure, self.transport, rng), dpi)

    def save(self, folder: str | PathLike[str]) -> None:
        """Write map.otmap, metrics.json, history.csv, picture.png and any gap.png to `folder`."""
        from otmap.evaluation.pictures import draw_gap, save_figure

        history = self.transport.history
        with output_folder(Path(folder)) as staged:
            self.transport.save(staged / "map.otmap")
            with atomic_output(staged / "metrics.json") as temporary:
                temporary.write_text(json.dumps(self.metrics, indent=2) + "\n")
            with atomic_output(staged / "history.csv") as temporary:
                columns = history.columns if len(history) else ["step", "seconds", "loss"]
                history.reindex(columns=columns).to_csv(temporary, index=False)
            self.save_picture(staged / "picture.png")
            if "epsilon" in history:
                save_figure(staged / "gap.png", lambda figure: draw_gap(figure, history))


@usual_modes()
def run(
    objective: str | Objective = "dpot",
    problem: str | Problem = "square",
    *,
    samples: int | None = None,
    eval_points: int | None = None,
    curve: bool = False,
    tuning: bool = False,
    **options: Any,
) -> Run:
    """Train one method on one problem, and measure it on points that training never saw.

    Args:
        objective: A name, a spec or an instance.
        problem: A name, a spec or an instance.
        samples: Training points a side, over all conditions. By default, the problem's number.
        eval_points: Fresh points to measure on: 20,000 by default, and at least 64.
        curve: Also measure the map during training, off the clock, for `Run.curve`.
        tuning: Leave the problem's held-out points alone, since the result will guide a choice.
        **options: Those of `otmap.fit` that concern training, such as `solver`, `arch`, `preset`,
            `inverse`, `learning_rate`, `time`, `seed`, `fresh`, `metrics` and `callback`. Here
            `steps` is a budget for all the training together, candidates and refits included.
            `same_arch=True` uses `arch` exactly as given, without the objective's own defaults.
            A seed gives every method the same samples. `unbalanced` and `cost` follow the problem.

    Examples:
        >>> import otmap
        >>> otmap.run("gaussian", "square", samples=300, eval_points=64).metrics["rel_l2"] < 0.5
        True
    """
    require(eval_points is None or eval_points >= 64, "eval_points must be 64 or more.")
    metrics = create_metrics(options.pop("metrics", ()))
    diagnose = options.pop("diagnose", False)
    chosen, settings, task = _settle(objective, problem, samples, options, tuning)
    plan_candidates(settings, task)
    resolve_device(settings.device)
    started = perf_counter()
    with single_threaded_kernels():
        size = min(samples or chosen.samples, _FRESH_ROUND) if settings.fresh else task.samples
        data, exam = _draw(chosen, settings, size, task.pairs, eval_points)
    sampled = perf_counter()

    def errors(model: Model) -> dict[str, Any]:
        if exam.has_true_map:
            return exam.errors(_mover(model, data))
        figures = figures_of(exam, _mover(model, data), _mover(model.pushforward(), data))
        return {name: value for name, value in figures.items() if value is not None}

    monitor = errors if settings.track_gap and exam.has_true_map else None
    transport = fit_dataset(data, settings, monitor, measure=errors if curve else None)
    trained, info = perf_counter(), transport.info
    with single_threaded_kernels(), quiet(OtmapWarning):
        gaussian = _mover(gaussian_model(data.pairs), data)
        measured = measure_map(transport, gaussian, exam, metrics)
        measured |= chosen.metrics(transport, np.random.default_rng([settings.seed, 3]))
        if diagnose:
            transport.diagnosis = diagnose_on_exam(transport, gaussian, exam, metrics)
    info["problem"] = name_of(chosen)
    shown = ("objective", "problem", "arch", "solver", "cost", "preset", "seed", "device")
    result = {name: info[name] for name in shown} | {"steps": info["total_steps"]}
    result |= {name: info[name] for name in ("seconds", "interrupted", "stopped")} | measured
    result["samples"] = "fresh" if settings.fresh else task.samples
    result["timing"] = info["timing"] | {
        "sampling": sampled - started,
        "evaluation": perf_counter() - trained,
    }
    if "selection" in info:
        result["selection"] = info["selection"]
    if curve:
        end = {"step": result["steps"], "seconds": result["seconds"]}
        names = "rel_l2", "l2_uvp", "energy_distance", "draw_error"
        end |= {name: measured[name] for name in names if name in measured}
        result["curve"] = [*(row for row in info.pop("curve") if row["step"] < end["step"]), end]
    return Run(transport, chosen, result)


def name_of(component: Any) -> str:
    """Its spec, without options that are not plain values, such as a problem's arrays."""
    spec = describe(component)
    plain = {k: v for k, v in spec.options.items() if isinstance(v, int | float | str | None)}
    return str(Spec(spec.name, plain))


def _draw(
    problem: Problem, settings: Settings, size: int, pairs: int, eval_points: int | None
) -> tuple[Dataset, Exam]:
    draw = partial(draw_samples, problem, size, pairs, settings.seed, settings.preset == "paper")
    try:
        source, target = draw()
        data = prepare(
            source, target, cost=chosen_cost(settings.cost), **problem.coordinate_options()
        )
        held_out, points = problem.for_evaluation(), eval_points or EXAM_POINTS
        exam = Exam(held_out.shared_part(), settings.seed, points, data.coordinates)
    except OtmapError:
        raise
    except ValueError as error:
        raise PluginError(
            f"The problem '{name_of(problem)}' could not draw its points ({error}). {_FOR_SAMPLES}"
        ) from error
    if held_out is problem and exam.share_among(source.points) > 0.5:
        warnings.warn(
            f"Most of the points that '{name_of(problem)}' is measured on are training points, "
            f"which flatters every method. {_FOR_SAMPLES}",
            OtmapWarning,
            stacklevel=4,
        )
    return replace(data, draw=draw if settings.fresh else None), exam


def plan_run(
    objective: str | Objective,
    problem: str | Problem,
    *,
    samples: int | None = None,
    **options: Any,
) -> list[Method]:
    """What `run` would train, or the error that it would raise, without training."""
    for name in ("eval_points", "curve", "metrics", "diagnose"):
        options.pop(name, None)
    tuning = options.pop("tuning", False)
    _, settings, task = _settle(objective, problem, samples, options, tuning)
    return [method for method, _ in plan_candidates(settings, task)]


def _settle(
    objective: str | Objective,
    problem: str | Problem,
    samples: int | None,
    options: dict[str, Any],
    tuning: bool,
) -> tuple[Problem, Settings, Task]:
    known = {each.name for each in fields(Settings)} - {"paper", "steps_are_total", "detrend"}
    for name in options.keys() - known:
        hint = did_you_mean(name, known | {"samples", "eval_points", "curve", "tuning"})
        raise SpecError(f"run has no option '{name}'. {hint}")
    # A run is measured on other points, so it needs no validation and holds none out to diagnose.
    own: dict[str, Any] = {"diagnose": False, "validate": False, "steps_are_total": True}
    settings = Settings(objective, **(own | options | {"unbalanced": False}))
    chosen = create("problem", problem)
    if chosen.is_finite and (settings.fresh or (samples or 0) > chosen.samples):
        raise IncompatibleError(
            f"The problem '{name_of(chosen)}' has only {chosen.samples:,} points to train on."
        )
    chosen, wished = chosen.for_tuning() if tuning else chosen, options.get("unbalanced")
    settings = replace(settings, cost=settings.cost or chosen.cost)
    usual = chosen.unbalanced or settings.balancer is not None
    settings = replace(settings, unbalanced=usual if wished is None else wished)
    paper = dict(chosen.paper_settings()) if settings.preset == "paper" else {}
    settings = replace(settings, paper=paper, inverse=settings.inverse or "inverse" in paper)
    conditional = chosen.condition_range is not None
    pairs = paper.get("conditions", chosen.conditions) if conditional else 1
    if samples is None:
        samples = paper["samples"] * pairs if "samples" in paper else chosen.samples
    task = settings.task(
        dim=chosen.dim,
        samples=max(samples, 0),
        pairs=pairs,
        condition_dim=int(conditional),
    )
    return chosen, settings, task


def _mover(model: Function, data: Dataset) -> Mover:
    @torch.no_grad()
    def move(x: np.ndarray, condition: float | None) -> np.ndarray:
        encoded = None
        if condition is not None:
            encoded = data.conditions.columns[0].scale(torch.full((len(x), 1), condition).double())
        return model(torch.from_numpy(x), encoded).numpy()

    return move
