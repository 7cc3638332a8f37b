"""`otmap.run`: train one method on one problem, and measure it."""

import json
from dataclasses import dataclass, replace
from functools import partial
from os import PathLike
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
import torch

from otmap._runtime.devices import resolve_device, single_threaded_kernels, usual_modes
from otmap._runtime.host import quiet
from otmap.errors import OtmapWarning, require
from otmap.evaluation.accuracy import Exam, Mover
from otmap.fitting.fit import fit_dataset
from otmap.interfaces.objective import Objective
from otmap.interfaces.problem import Problem
from otmap.interfaces.recipe import Task
from otmap.io.output.atomic import atomic_output
from otmap.io.output.folders import output_folder
from otmap.registry import create, describe
from otmap.samples.dataset import Dataset, prepare
from otmap.samples.problem_data import draw_samples
from otmap.training.precondition import gaussian_model
from otmap.training.settings import Method, Settings, plan_candidates
from otmap.transport.model import Model
from otmap.transport.transport_map import TransportMap

#: Points a side that a run with fresh samples holds at a time.
_FRESH_ROUND = 200_000


@dataclass(frozen=True)
class Run:
    """The result of `otmap.run`.

    Attributes:
        transport: The trained map.
        problem: The problem that it was trained on.
        metrics: What `otmap run --json` prints. Against the true map S, `rel_l2` is
            `sqrt(E|T(x) - S(x)|^2 / E|S(x)|^2)` and `l2_uvp` is `100 E|T(x) - S(x)|^2 / Var S(x)`.
    """

    transport: TransportMap
    problem: Problem
    metrics: dict[str, Any]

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
    **options: Any,
) -> Run:
    """Train one method on one problem, and measure it on fresh points.

    Args:
        objective: A name, a spec or an instance.
        problem: A name, a spec or an instance.
        samples: Training points a side, over all conditions. By default, the problem's number.
        eval_points: Fresh points to measure on: 20,000 by default, and at least 64.
        **options: Those of `otmap.fit` that concern training, such as `solver`, `arch`, `preset`,
            `inverse`, `steps`, `time`, `seed` and `device`, and also `fresh`. A seed gives every
            method the same samples. `unbalanced` follows the problem unless given.

    Examples:
        >>> import otmap
        >>> otmap.run("gaussian", "square", samples=300, eval_points=64).metrics["rel_l2"] < 0.5
        True
    """
    require(eval_points is None or eval_points >= 64, "eval_points must be 64 or more.")
    chosen, settings, task = _settle(objective, problem, samples, options)
    plan_candidates(settings, task)
    resolve_device(settings.device)
    started = perf_counter()
    with single_threaded_kernels():
        at_random = settings.preset == "paper"
        size = min(samples or chosen.samples, _FRESH_ROUND) if settings.fresh else task.samples
        draw = partial(draw_samples, chosen, size, task.pairs, settings.seed, at_random)
        data = replace(prepare(*draw()), draw=draw if settings.fresh else None)
        exam = Exam(
            chosen.shared_part(), settings.seed, *([] if eval_points is None else [eval_points])
        )
    sampled = perf_counter()
    tracked = settings.track_gap and chosen.has_true_map
    monitor = (lambda model: exam.errors(_mover(model, data))) if tracked else None
    transport = fit_dataset(data, settings, monitor)  # type: ignore[arg-type]
    trained = perf_counter()
    with single_threaded_kernels(), quiet(OtmapWarning):
        measured = _measure(transport, data, exam)
        measured |= chosen.metrics(transport, np.random.default_rng([settings.seed, 3]))
    info = transport.info
    info["problem"] = str(describe(chosen))
    shown = ("objective", "problem", "arch", "solver", "preset", "seed", "device", "steps")
    metrics = {name: info[name] for name in (*shown, "seconds", "interrupted")} | measured
    metrics["samples"] = "fresh" if settings.fresh else task.samples
    metrics["timing"] = info["timing"] | {
        "sampling": sampled - started,
        "evaluation": perf_counter() - trained,
    }
    metrics |= {name: info[name] for name in ("selection", "diagnosis") if name in info}
    return Run(transport, chosen, metrics)


def plan_run(
    objective: str | Objective,
    problem: str | Problem,
    *,
    samples: int | None = None,
    **options: Any,
) -> list[Method]:
    """What `run` would train, or the error that it would raise, without training."""
    _, settings, task = _settle(objective, problem, samples, options)
    return [method for method, _ in plan_candidates(settings, task)]


def _settle(
    objective: str | Objective, problem: str | Problem, samples: int | None, options: dict[str, Any]
) -> tuple[Problem, Settings, Task]:
    # A run is measured on fresh points, so it needs neither validation nor a diagnosis.
    unchecked = {"diagnose": bool(options.get("metrics")), "validate": False}
    settings = Settings(objective, **(unchecked | options | {"unbalanced": False}))
    chosen = create("problem", problem)
    wished = options.get("unbalanced")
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


def _mover(model: Model, data: Dataset) -> Mover:
    @torch.no_grad()
    def move(x: np.ndarray, condition: float | None) -> np.ndarray:
        encoded = None
        if condition is not None:
            encoded = data.conditions.columns[0].scale(torch.full((len(x), 1), condition).double())
        return model(torch.from_numpy(x), encoded).numpy()

    return move


def _measure(transport: TransportMap, data: Dataset, exam: Exam) -> dict[str, Any]:
    def summary(move: Mover) -> dict[str, Any]:
        return exam.errors(move) | {"energy_distance": exam.match(move)}

    measured = summary(transport) | {"noise_floor": exam.noise_floor(transport)}
    measured["baselines"] = {
        "identity": summary(lambda x, condition: x),
        "gaussian": summary(_mover(gaussian_model(data.pairs), data)),
    }
    if transport.has_inverse:
        back = transport.inverse
        measured |= {
            "inverse_energy_distance": exam.match(back, inverse=True),
            "inverse_noise_floor": exam.noise_floor(back, inverse=True),
            "cycle_source": exam.cycle_residual(transport, back),
            "cycle_target": exam.cycle_residual(back, transport, inverse=True),
        }
    return measured
