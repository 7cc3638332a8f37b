"""What surrounds the stages of a fit: its device and context, and how it ends."""

import warnings
from dataclasses import replace

import torch

from otmap._runtime.devices import default_threads, resolve_device
from otmap._runtime.progress import ProgressBar
from otmap.errors import OtmapWarning
from otmap.fitting.clock import algebra_seconds
from otmap.fitting.selection import task_for
from otmap.interfaces.recipe import Task
from otmap.samples.dataset import Dataset
from otmap.training.checkpoint import Checkpoint
from otmap.training.context import Context
from otmap.training.settings import Monitor, Settings
from otmap.transport.transport_map import TransportMap

#: Passes over the data by the balancer, the Gaussian maps, the diagnosis and the map's support.
_PASSES = 4
_MOST_SMALL_DIMENSIONS, _LEAST_LARGE_SAMPLE = 128, 200_000


def training_device(choice: str | torch.device, task: Task) -> torch.device:
    """A small job stays on the CPU: on a GPU its steps would be all launch overhead."""
    is_small = task.dim <= _MOST_SMALL_DIMENSIONS and task.samples < _LEAST_LARGE_SAMPLE
    return resolve_device("cpu" if choice == "auto" and is_small else choice)


def open_context(
    data: Dataset, settings: Settings, started: float, measure: Monitor | None
) -> Context:
    """It has no checkpoint until selection knows what will be trained."""
    task = task_for(data, settings)
    least = _PASSES * algebra_seconds(task)
    if settings.time is not None and least > max(settings.time, 1):
        warnings.warn(
            f"With {data.dim:,} columns the linear algebra alone may take about {least:.0f} s, so "
            f"the fit will overrun its {settings.time:g} s. Fewer columns would be quicker.",
            OtmapWarning,
            stacklevel=7,
        )
    return Context(
        training_device(settings.device, task),
        int(settings.seed),
        settings.threads or default_threads(),
        ProgressBar(settings.progress),
        Checkpoint(None),
        supply=data.pairs_of_round if settings.fresh else None,
        callback=settings.callback,
        measure=measure,
        started=started,
    )


def hand_over(transport: TransportMap, context: Context) -> TransportMap:
    """Note how the fit ended, and delete a checkpoint that has served its purpose."""
    interrupted, work = context.interrupted and not context.stopped, context.work_so_far()
    transport.provenance = replace(transport.provenance, interrupted=interrupted)
    transport.info |= {
        "device": str(context.device),
        "interrupted": interrupted,
        "stopped": context.stopped,
        "seconds": work["seconds"],
        "total_steps": work["step"],
    }
    if context.measure is not None:
        transport.info["curve"] = context.curve
    if interrupted:
        warnings.warn("Interrupted: this is the best map so far.", OtmapWarning, stacklevel=7)
    if context.checkpoint.path and not (context.interrupted or context.checkpoint.outdated):
        context.checkpoint.path.unlink(missing_ok=True)
    return transport.to(context.device)
