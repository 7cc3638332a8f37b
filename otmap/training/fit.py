"""`otmap.fit`: two samples in, a TransportMap out."""

import warnings
from collections.abc import Sequence
from dataclasses import asdict, replace
from os import PathLike
from time import perf_counter
from typing import Any

import torch

from otmap.devices import (
    default_threads,
    resolve_device,
    seeded,
    single_threaded_kernels,
    usual_modes,
)
from otmap.errors import OtmapWarning, require
from otmap.evaluation.tracking import GapTracker
from otmap.evaluation.verdict import Remedies
from otmap.interfaces.batch import Pair
from otmap.interfaces.map import Map
from otmap.interfaces.objective import Objective
from otmap.interfaces.recipe import Task
from otmap.interfaces.solver import CouplingSolver
from otmap.registry import describe
from otmap.samples.bounds import BoundsChoice
from otmap.samples.dataset import Dataset, Sample, prepare, take_named
from otmap.training.clock import algebra_seconds
from otmap.training.context import Context, ProgressBar
from otmap.training.identity import open_checkpoint
from otmap.training.salvage import salvage
from otmap.training.selection import Choice, select
from otmap.training.settings import Method, Monitor, Settings, plan_candidates
from otmap.training.survey import Survey
from otmap.transport.transport_map import TransportMap

#: The weight in the tracked gap, for an objective that has no lambda of its own.
_GAP_LAMBDA = 0.3
#: Over the data, by the census, the Gaussian maps, the diagnosis and the map's support.
_PASSES = 4
_MOST_SMALL_DIMENSIONS, _LEAST_LARGE_SAMPLE = 128, 200_000


@usual_modes()
def fit(
    x: Any,
    y: Any,
    objective: str | Objective = "auto",
    solver: str | CouplingSolver | None = None,
    arch: str | Map | None = None,
    seed: int = 0,
    *,
    inverse: bool = False,
    condition: str | Sequence[str] | None = None,
    source_condition: Any = None,
    target_condition: Any = None,
    weights: str | None = None,
    source_weights: Any = None,
    target_weights: Any = None,
    columns: Sequence[str] | None = None,
    ignore: Sequence[str] = (),
    transform: str | None = None,
    scale: str | None = None,
    preset: str = "default",
    time: float | None = None,
    steps: int | None = None,
    batch_size: int | None = None,
    learning_rate: float | None = None,
    precondition: bool | None = None,
    device: str | torch.device = "auto",
    threads: int | None = None,
    progress: bool | None = None,
    diagnose: bool = True,
    track_gap: bool = False,
    checkpoint: str | PathLike[str] | None = None,
    resume: bool = False,
    unbalanced: bool | None = None,
    resolution: float = 1.0,
    labels: str | None = None,
    source_labels: Any = None,
    target_labels: Any = None,
    bounds: BoundsChoice = "auto",
    fresh: bool = False,
) -> TransportMap:
    """Learn the optimal map, under the cost |x - y|^2 / 2, from the sample `x` to the sample `y`.

    Args:
        x, y: Arrays, tensors or DataFrames with one point a row, or functions that return `n`
            points when called with `n`. Frames are matched by column name. As in files,
            text, labels and identifiers are left alone: `info["left_alone"]` names them.
        objective, solver, arch: A name, a spec such as `"dpot[lam=0.1]"`, or an instance.
        inverse: Also learn the map from `y` to `x`.
        condition: The frames' columns that the map depends on, numbers or categories. A sample
            without them is shared by all conditions. For arrays, pass a value for each row as
            `source_condition`, `target_condition` or both.
        weights: The frames' column of row weights. For arrays: `source_weights`, `target_weights`.
        columns, ignore: The frames' columns to transport, or to leave alone.
        transform: `"log1p"` or `"arcsinh[cofactor=5]"`, applied first and undone on output.
        scale: `"standard"` gives every column the same say in the cost.
        preset: `"paper"` for the DPOT paper's settings.
        time: A budget in seconds. Without one, a seed repeats exactly.
        steps, batch_size, learning_rate, precondition: Override the objective's recipe.
        threads: Cores to use. The result does not depend on it.
        progress: Show a progress bar; by default only on a terminal.
        diagnose: Hold points out for `TransportMap.diagnosis`.
        track_gap: Record the optimality gap in `TransportMap.history`.
        checkpoint, resume: A file to keep progress in, and whether to go on from it.
        unbalanced: Let populations differ in size, or be missing, and map the mass that is
            shared. The default is to do so only with labels.
        resolution: Above 1, shallower gaps set populations apart; below 1, only deeper ones.
        labels: The frames' column of known populations, on one side or both, and maybe with gaps.
            For arrays: `source_labels`, `target_labels`.
        bounds: `"auto"` keeps each column within the target's natural bounds, and reproduces its
            spikes. `{"pr": (0, None)}` sets some instead, and None does neither.
        fresh: Call the samplers again throughout training. Give a `time` or `steps` to use them.
    """
    started = perf_counter()
    labelled = any(each is not None for each in (labels, source_labels, target_labels))
    settings = Settings(
        objective=objective,
        solver=solver,
        arch=arch,
        preset=preset,
        inverse=inverse,
        seed=seed,
        device=device,
        steps=steps,
        time=time,
        batch_size=batch_size,
        learning_rate=learning_rate,
        precondition=precondition,
        threads=threads,
        progress=progress,
        diagnose=diagnose,
        track_gap=track_gap,
        checkpoint=checkpoint,
        resume=resume,
        unbalanced=labelled if unbalanced is None else unbalanced,
        resolution=resolution,
        fresh=fresh,
    )
    require(not fresh or (callable(x) and callable(y)), "fresh=True needs x and y to be functions.")
    source, target = take_named(
        Sample("source", x, source_weights, source_condition, source_labels),
        Sample("target", y, target_weights, target_condition, target_labels),
        condition,
        weights,
        labels,
    )
    with seeded(seed), single_threaded_kernels():
        data = prepare(
            source,
            target,
            columns=columns,
            ignore=ignore,
            transform=transform,
            scale=scale,
            seed=seed,
            bounds=bounds,
        )
    data = replace(data, draw=lambda number: (source, target)) if fresh else data
    return fit_dataset(data, settings, spent=perf_counter() - started)


def training_device(choice: str | torch.device, task: Task) -> torch.device:
    """A small job stays on the CPU: on a GPU its steps would be all launch overhead."""
    is_small = task.dim <= _MOST_SMALL_DIMENSIONS and task.samples < _LEAST_LARGE_SAMPLE
    return resolve_device("cpu" if choice == "auto" and is_small else choice)


def task_for(data: Dataset, settings: Settings) -> Task:
    return settings.task(
        dim=data.dim,
        samples=sum(min(len(pair.x), len(pair.y)) for pair in data.pairs),
        pairs=len(data.pairs),
        condition_dim=data.conditions.width,
    )


@usual_modes()
def fit_dataset(
    data: Dataset, settings: Settings, monitor: Monitor | None = None, spent: float = 0.0
) -> TransportMap:
    """`fit`, once the data is prepared; that took `spent` seconds of the time budget."""
    started = perf_counter() - spent
    task = task_for(data, settings)
    device = training_device(settings.device, task)
    task = replace(task, accelerated=device.type != "cpu")
    candidates = plan_candidates(settings, task)
    if settings.time is not None and (least := _PASSES * algebra_seconds(task)) > max(
        settings.time, 1
    ):
        warnings.warn(
            f"With {data.dim:,} columns the linear algebra alone may take about {least:.0f} s, so "
            f"the fit will overrun its {settings.time:g} s. Fewer columns would be quicker.",
            OtmapWarning,
            stacklevel=5,
        )
    with single_threaded_kernels():
        survey = Survey(data, settings, choosing=len(candidates) > 1)
    pairs = survey.pairs
    if [len(pair.x) + len(pair.y) for pair in pairs] != [len(p.x) + len(p.y) for p in data.pairs]:
        task = replace(task_for(replace(data, pairs=pairs), settings), accelerated=task.accelerated)
        candidates = plan_candidates(settings, task)
    checkpoint = open_checkpoint(data, pairs, settings, [method for method, _ in candidates])
    context = Context(
        device,
        int(settings.seed),
        settings.threads or default_threads(),
        ProgressBar(settings.progress),
        checkpoint,
        supply=data.pairs_of_round if settings.fresh else None,
    )
    with single_threaded_kernels(), context.running():
        if settings.track_gap:
            monitor = _with_gap(monitor, pairs, candidates[0][0], settings)
        if checkpoint.outdated:
            with seeded(context.seed):
                choice = salvage(checkpoint, pairs, settings, task)
        else:
            spiked = len(candidates) > 1 and survey.spiked
            spent, judge = perf_counter() - started, survey.diagnose if settings.diagnose else None
            choice = select(candidates, pairs, settings, context, monitor, spent, judge, spiked)
        transport = _assemble(choice, survey, data, settings)
        if settings.diagnose and choice.witness is not None:
            context.progress.update("diagnosing", 1.0)
            scales = data.coordinates.transform.name, data.coordinates.scaling
            if found := survey.diagnose(*choice.witness, Remedies.of(transport.info, *scales)):
                transport.info["diagnosis"] = found.to_json()
    transport.info |= {
        "device": str(device),
        "interrupted": context.interrupted,
        "seconds": perf_counter() - started - context.off_the_clock,
    }
    if context.interrupted:
        warnings.warn("Interrupted: this is the best map so far.", OtmapWarning, stacklevel=5)
    elif checkpoint.path is not None and not checkpoint.outdated:
        checkpoint.path.unlink(missing_ok=True)
    return transport.to(device)


def _with_gap(
    other: Monitor | None, pairs: Sequence[Pair], method: Method, settings: Settings
) -> Monitor:
    lam = method.objective.chosen_options().get("lam")
    tracker = GapTracker(pairs, _GAP_LAMBDA if lam is None else lam, settings.seed)
    return lambda model: tracker(model) | dict(other(model) if other else {})


def _assemble(choice: Choice, survey: Survey, data: Dataset, settings: Settings) -> TransportMap:
    method, outcome = choice.method, choice.outcome
    model = survey.final_model(choice)
    runs = [run for trial in choice.trials for run in trial.outcomes if run is not outcome]
    info: dict[str, Any] = {
        "objective": method.name,
        "arch": str(describe(model.network)),
        "solver": method.solver and str(describe(method.solver)),
        "preset": settings.preset,
        "seed": int(settings.seed),
        "steps": outcome.steps,
        "recipe": {k: v for k, v in asdict(method.recipe).items() if isinstance(v, int | float)},
        "source_rows": sum(len(pair.x) for pair in data.pairs),
        "target_rows": sum(len(pair.y) for pair in data.pairs),
        "timing": {k: sum(run.timing[k] for run in (*runs, outcome)) for k in outcome.timing},
        "history": outcome.history,
        "refitted": choice.refitted,
        "hurried": settings.time is not None or settings.steps is not None,
        "resolution": float(settings.resolution),
        "bounded": data.bounds is not None,
    }
    if settings.unbalanced:
        info["populations"] = survey.populations()
        info["shapes"] = survey.shapes
    if data.left_alone:
        info["left_alone"] = data.left_alone
    if choice.reason:
        tried = [trial.to_json() for trial in choice.trials]
        info["selection"] = {"tried": tried, "folds": choice.folds, "reason": choice.reason}
    transport = TransportMap(model, data.coordinates, data.conditions, data.columns, info)
    transport.source_support.fit(torch.cat([pair.x for pair in data.pairs]))
    transport.target_support.fit(torch.cat([pair.y for pair in data.pairs]))
    return transport
