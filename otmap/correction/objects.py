"""`otmap.correct`: a frame, an array or AnnData in, and the same out."""

import warnings
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from otmap._runtime.devices import single_threaded_kernels, usual_modes
from otmap._runtime.progress import ProgressBar
from otmap.correction.in_memory import AnnotatedMatrix, find_roles, table_measurements
from otmap.correction.learning import (
    check_settings,
    chosen_corrector,
    extend,
    learn,
    on_small_batches,
    remember,
)
from otmap.correction.outputs import check_side_outputs
from otmap.correction.runner import Runner
from otmap.correction.sheet import batch_name
from otmap.errors import OtmapWarning, require
from otmap.evaluation.diagnosis import create_metrics
from otmap.interfaces.corrector import CorrectionSettings, Corrector
from otmap.interfaces.foreign import foreign
from otmap.interfaces.foreign.tables import Annotated
from otmap.registry import create, describe
from otmap.samples.components import ComponentChoice, checked_choice
from otmap.samples.frames import units_of
from otmap.transport.batch_map import BatchMap
from otmap.transport.results import frame_with
from otmap.transport.storage import load


@usual_modes()
def correct(
    data: Any,
    batch: Any = "batch",
    reference: Any = None,
    *,
    labels: Any = None,
    control: Any = None,
    covariates: Any = None,
    columns: Sequence[str] | None = None,
    ignore: Sequence[str] = (),
    layer: str | None = None,
    basis: str | None = None,
    key_added: str | None = None,
    copy: bool = False,
    unbalanced: bool = True,
    resolution: float = 1.0,
    transform: str | None = None,
    scale: str | None = None,
    bounds: Any = "auto",
    objective: str | None = None,
    steps: int | None = None,
    seed: int = 0,
    known: BatchMap | str | PathLike[str] | None = None,
    save_map: str | PathLike[str] | None = None,
    report: str | PathLike[str] | None = None,
    return_map: bool = False,
    workers: int | None = None,
    scheduler: Any = None,
    progress: bool | None = None,
    corrector: str | Corrector | None = None,
    balancer: str | None = None,
    metrics: str | Sequence[str] = (),
    components: ComponentChoice = "auto",
) -> Any:
    """Remove the differences between the batches of an experiment.

    Every batch is mapped to the `reference`, or without one to where all batches meet. A small
    batch, and a verdict on the experiment other than "Good", earn a warning.

    Args:
        data: A table, an array or a sparse matrix with one cell a row, or an AnnData object.
        batch: The column of the table, or of `obs`, that names each cell's batch; or those names.
            With a list of columns, each combination of their values is a batch.
        reference: The batch that stays as it is.
        labels: The column of known cell types, or a label for each row. Some may be missing.
        control: The column that marks control cells, or a mark for each row. The maps are then
            learnt on those cells alone, and applied to all.
        covariates: The columns whose effects are real and must be kept, such as a condition or an
            age; or their values for each row.
        columns: The columns to correct. By default they are all the measurements.
        ignore: Columns to leave alone.
        layer: In AnnData, read this layer instead of `X`.
        basis: In AnnData, read this embedding in `obsm` instead of `X`.
        key_added: The name of the new layer or embedding: by default "otmap" or "{basis}_otmap".
        copy: Leave the AnnData as it is, and return a copy.
        unbalanced: Let cell types differ in share between the batches.
        resolution: As in `fit`.
        transform: As in `fit`. By default raw cytometry values get their usual transform, which
            `"none"` prevents.
        scale: As in `fit`.
        bounds: As in `fit`.
        objective: The objective that refines each batch. It selects the corrector `"pairwise"`.
        steps: The gradient steps of that refinement. They select `"pairwise"` too.
        seed: The seed of all random numbers.
        known: An earlier `BatchMap`, or its file. Its batches are not fitted again, and new ones
            are added to it on its own settings.
        save_map: A file for the `BatchMap`.
        report: A file for an HTML page about the correction.
        return_map: Return the `BatchMap` as well.
        workers: Processes to fit in. By default there is one for each core.
        scheduler: A Dask client, or its scheduler's address, to fit there instead.
        progress: Show a progress bar. By default it shows only on a terminal.
        corrector: The method: a name, a spec or an instance. The default is `"auto"`.
        balancer: The spec of the balancer that finds the shared mass for a refinement.
        metrics: The specs of metrics for the verdicts, besides the standard ones.
        components: Correct in so many principal components, and let the rest pass through. `"auto"`
            does that beyond 4,096 columns, or for a sparse matrix that is too large to be dense.

    Returns:
        A corrected copy of a table or an array. AnnData gets the result beside what was read, and
            is itself returned. With `return_map`, a tuple of that and the `BatchMap`.

    Examples:
        >>> import numpy as np, pandas as pd, otmap
        >>> day = np.arange(1000) % 2
        >>> values = np.random.default_rng(0).normal(size=(1000, 2)) + 3 * day[:, None]
        >>> cells = pd.DataFrame(values, columns=["CD3", "CD19"]).assign(day=day)
        >>> corrected = otmap.correct(cells, "day", reference=0)
        >>> bool(corrected.groupby("day").mean().abs().max().max() < 0.2)
        True
    """
    check_side_outputs(save_map, report, [], None if isinstance(known, BatchMap) else known)
    known = earlier_map(known)
    method = chosen_corrector(corrector, known)
    chosen = objective, steps, transform, scale, bounds, unbalanced, resolution, seed
    plain: list[Any] = [each.item() if isinstance(each, np.generic) else each for each in chosen]
    settings = replace(
        CorrectionSettings(*plain),
        corrector=str(describe(method)),
        balancer=balancer and str(describe(create("balancer", balancer))),
        metrics=[str(describe(metric)) for metric in create_metrics(metrics)],
        components=checked_choice(components),
    )
    check_settings(settings)
    reading = {name: key for name, key in (("layer", layer), ("obsm", basis)) if key is not None}
    original = foreign(data, reading if reading or known is None else known.reading)
    annotated = original if isinstance(original, Annotated) else None
    if annotated is None:
        require(not reading and key_added is None, "layer, basis and key_added need AnnData.")
        named = [each for each in (batch, labels, control, covariates) if isinstance(each, str)]
        data = data if original is None else original.frame(named)
    else:
        require(
            copy or not (data.isbacked and data.is_view),
            "A view of a backed AnnData cannot take the result. Give copy=True.",
        )
    about = data.obs if annotated else data if isinstance(data, pd.DataFrame) else None
    if known is not None:
        batch = known.provenance.batch_columns if _is_unset(batch, about, known) else batch
    kept = [] if known is None else known.provenance.covariates.names
    roles = find_roles(about, batch, labels, control, covariates, kept)
    if annotated:
        matrix = AnnotatedMatrix(annotated)
        values = matrix.measurements(columns if known is None else known.columns, ignore)
    else:
        values, places = table_measurements(data, roles, known, columns, ignore)
    units = [] if annotated else units_of(data, places)
    if known is not None and units:
        known.provenance.units().check(units, places, "the data")

    batches, members = values.batches(roles, seed)
    runner = Runner(None, workers, scheduler, ProgressBar(progress), _warn)
    with runner.progress.shown(), closing(runner):
        if known is None:
            reference = None if reference is None else batch_name(reference)
            given = batches, values.names, reference, settings, method, runner
            result = learn(*given, is_too_large=values.stays_sparse)
            remember(result, batch_columns=roles.keys, reading=reading)
            remember(result, column_units=units if any(units) else ())
        else:
            result = extend(known, batches, method, runner)
        if report is not None:
            from otmap.correction.report import write_report

            write_report(Path(report), result, batches)
    if save_map is not None:
        result.save(save_map)
    small = [name for name in result.provenance.small if name in members]
    if remarks := [on_small_batches(small)] * bool(small) + [result.verdict] * (not result.passed):
        _warn(" ".join(remarks))
    with single_threaded_kernels():
        moved = values.corrected(result, members)
    if annotated:
        matrix.write(corrected := annotated.copy() if copy else data, moved, key_added)
    elif isinstance(data, pd.DataFrame):
        corrected = frame_with(data, places, moved)
        corrected = corrected if original is None else original.like(corrected, places, data)
    else:
        corrected = data.new_tensor(moved) if hasattr(data, "new_tensor") else moved
    return (corrected, result) if return_map else corrected


def earlier_map(known: Any) -> BatchMap | None:
    found = known if known is None or isinstance(known, BatchMap) else load(known)
    require(isinstance(found, BatchMap | None), f"{known} is a single map, not one from correct.")
    return found


def _warn(message: str) -> None:
    warnings.warn(message, OtmapWarning, stacklevel=3)


def _is_unset(batch: Any, about: pd.DataFrame | None, known: BatchMap) -> bool:
    """Whether `batch` is just its default, and the earlier map's own keys are meant."""
    absent = (
        about is not None and isinstance(batch, str) and batch == "batch" and batch not in about
    )
    return absent and bool(known.provenance.batch_columns)
