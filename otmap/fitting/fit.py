"""`otmap.fit`: two samples in, a TransportMap out."""

from collections.abc import Mapping, Sequence
from dataclasses import fields
from os import PathLike
from time import perf_counter
from typing import Any

import torch

from otmap._runtime.devices import single_threaded_kernels, usual_modes
from otmap.evaluation.diagnosis import MetricChoice
from otmap.fitting.balancing import balance
from otmap.fitting.diagnosing import diagnose
from otmap.fitting.finishing import finish
from otmap.fitting.identity import as_begun
from otmap.fitting.lifecycle import hand_over, open_context
from otmap.fitting.preparing import Inputs, prepare
from otmap.fitting.record import record_of
from otmap.fitting.selection import select
from otmap.fitting.selection import task_for as task_for
from otmap.interfaces.balancer import Balancer
from otmap.interfaces.cost import Cost
from otmap.interfaces.map import Map
from otmap.interfaces.objective import Objective
from otmap.interfaces.solver import CouplingSolver
from otmap.samples.bounds import BoundsChoice
from otmap.samples.components import ComponentChoice
from otmap.samples.conditions import Periods
from otmap.samples.dataset import Dataset
from otmap.training.settings import Monitor, Settings
from otmap.training.watching import Callback
from otmap.transport.transport_map import TransportMap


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
    balancer: str | Balancer | None = None,
    metrics: MetricChoice = (),
    validate: bool = True,
    callback: Callback | None = None,
    cost: str | Cost | None = None,
    components: ComponentChoice = "auto",
    period: Periods = None,
) -> TransportMap:
    """Learn the optimal map from the sample `x` to the sample `y`.

    The optimal map T minimises the mean cost c(x, T(x)) among the maps that carry the distribution
    of `x` onto that of `y`. A fit has five stages: prepare, balance, select, finish and diagnose.

    Args:
        x: The source: an array, a sparse matrix, a tensor or a table with one point a row, or a
            function that returns `n` points when called with `n`. Tables are matched by column
            name. Their text, labels and identifiers are left alone, and
            `info["left_alone"]` names those columns.
        y: The target, in any of the same forms. Its rows are not paired with the source's.
        objective: The training method: a name, a spec such as `"dpot[lam=0.1]"`, or an instance.
        solver: The coupling solver, for an objective that uses one.
        arch: The network. By default the objective chooses it.
        seed: The seed of all random numbers. Without `time`, a seed repeats exactly.
        inverse: Also learn the map from `y` to `x`.
        condition: The tables' columns that the map depends on, as numbers or categories. A sample
            without those columns is shared by all conditions.
        source_condition: Each source row's condition, for an array.
        target_condition: Each target row's condition.
        weights: The tables' column of row weights.
        source_weights: Each source row's weight, for an array.
        target_weights: Each target row's weight.
        columns: The tables' columns to transport. By default they are all the measurements.
        ignore: Columns to leave alone.
        transform: `"log1p"`, `"arcsinh[cofactor=5]"` or `"logicle"`. The cost is measured after
            the transform, and the output is in the original units.
        scale: `"standard"` divides each column by its spread, so that all count alike in the cost.
        preset: `"paper"` for the settings of the DPOT paper.
        time: A budget in seconds.
        steps: Gradient steps for each network that is trained, in place of the recipe's.
        batch_size: Points in a batch, likewise.
        learning_rate: The optimiser's peak rate, likewise.
        precondition: Whether the network starts at the Gaussian map, likewise.
        device: `"cpu"`, `"cuda"`, `"mps"`, or `"auto"`, which uses a CUDA GPU for a large job.
        threads: Cores to use. The result does not depend on it.
        progress: Show a progress bar. By default it shows only on a terminal.
        diagnose: Test the result on held-out points, for `TransportMap.diagnosis`. The map is the
            same either way.
        track_gap: Record the optimality gap in `TransportMap.history`.
        checkpoint: A file to keep the progress of a long fit in.
        resume: Go on from that file.
        unbalanced: Let populations differ in size, or be missing, and map the mass that is shared.
            By default that is done only if there are labels, or if a balancer is named.
        resolution: Above 1, shallower dips in density set populations apart. Below 1, only deeper
            ones do.
        labels: The tables' column of known populations. It may be in one table only, and have gaps.
        source_labels: Each source row's label, for an array.
        target_labels: Each target row's label.
        bounds: `"auto"` keeps each column within the target's natural bounds, and reproduces its
            spikes. `{"pr": (0, None)}` sets some bounds instead, and None does neither.
        fresh: Call the functions `x` and `y` again throughout training.
        balancer: What finds the shared mass of an unbalanced fit. The default is `"mixture"`.
        metrics: Metrics for the diagnosis besides the standard ones: names, specs or instances.
        validate: Protect the map against surprises in the data: look for clusters, set a tenth of a
            large sample aside, and pass over a candidate that fails the standard metrics. False
            trains the objective as it stands, as `run` does, which is quicker.
        callback: A function that gets a `StepRecord` after each step. If it returns True, training
            stops, and the best map so far is returned.
        cost: A name, a spec such as `"periodic[period=360]"`, or an instance. The default is
            |x - y|^2 / 2.
        components: Learn in so many principal components, and let the rest pass through. `"auto"`
            does that, with a warning, if there are too few rows for the columns. None never does.
        period: The length after which the condition repeats, such as 360 for an angle, or a dict of
            those by name. A table with dates has the periodic conditions `dayofyear` and `hour`.

    Returns:
        The map, which can be called on new points, saved and exported.

    Examples:
        >>> import numpy as np, otmap
        >>> x, z = np.random.default_rng(0).normal(size=(2, 1000, 2))
        >>> T = otmap.fit(x, 2 * z + 5, "gaussian")
        >>> T([[1.0, 0.0]]).round().tolist(), T.diagnosis.passed
        ([[7.0, 5.0]], True)
    """
    if unbalanced is None:
        unbalanced = any(v is not None for v in (labels, source_labels, target_labels, balancer))
    arguments, started = dict(locals()), perf_counter()
    settings = _gather(Settings, arguments)
    data = prepare(_gather(Inputs, arguments), settings)
    return fit_dataset(data, settings, spent=perf_counter() - started)


@usual_modes()
def fit_dataset(
    data: Dataset,
    settings: Settings,
    monitor: Monitor | None = None,
    spent: float = 0.0,
    measure: Monitor | None = None,
) -> TransportMap:
    """The stages after `prepare`, which took `spent` seconds of the time budget.

    What `monitor` returns goes into the history of a run, and what `measure` does into the curve.
    """
    started, settings = perf_counter() - spent, as_begun(settings)
    # First, while torch still tells how many threads the user allows.
    context = open_context(data, settings, started, measure)
    with single_threaded_kernels():
        balanced = balance(data, settings)
        with context.running():
            choice = select(balanced, settings, context, monitor, perf_counter() - started)
            context.progress.update("finishing", 1.0)
            transport = finish(choice, balanced, settings)
            transport.diagnosis = diagnose(choice, balanced, settings)
        transport.info = record_of(transport, choice, balanced, settings)
    return hand_over(transport, context)


def _gather(kind: Any, arguments: Mapping[str, Any]) -> Any:
    """A dataclass, from those of the arguments that are its fields."""
    return kind(**{f.name: arguments[f.name] for f in fields(kind) if f.name in arguments})
