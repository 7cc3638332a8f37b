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
from scipy import sparse

from otmap._runtime.devices import single_threaded_kernels, usual_modes
from otmap._runtime.limits import MAX_DIMENSIONS, check_limit
from otmap._runtime.progress import ProgressBar
from otmap.correction.batches import BatchStore, labelled_cells, rows_to_learn_on
from otmap.correction.learning import (
    check_settings,
    chosen_corrector,
    extend,
    learn,
    remember,
    summary,
)
from otmap.correction.outputs import check_side_outputs
from otmap.correction.runner import Runner
from otmap.correction.sheet import batch_name, is_control
from otmap.errors import DataError, OtmapWarning, did_you_mean, require
from otmap.evaluation.diagnosis import create_metrics
from otmap.interfaces.corrector import CorrectionSettings, Corrector
from otmap.interfaces.foreign import foreign
from otmap.io.columns.channels import bookkeeping
from otmap.registry import create, describe
from otmap.samples.frames import choose_columns, is_named, select_columns
from otmap.samples.labels import spellings
from otmap.samples.points import as_tensor, check_finite
from otmap.transport.batch_map import BatchMap
from otmap.transport.storage import load

ADDED_KEY = "otmap"


@usual_modes()
def correct(
    data: Any,
    batch: Any = "batch",
    reference: Any = None,
    *,
    labels: Any = None,
    control: Any = None,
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
) -> Any:
    """Remove the differences between the batches of an experiment.

    Every batch is mapped to the `reference`, or without one to where all batches meet. A small
    batch, and a verdict other than "Good", earn a warning.

    Args:
        data: A table or an array with one cell a row, or an AnnData object.
        batch: The column of the table, or of `obs`, that names each cell's batch; or those names.
        reference: The batch that stays as it is.
        labels: The column of known cell types, or a label for each row. Some may be missing.
        control: The column that marks control cells, or a mark for each row. The maps are then
            learnt on those cells alone, and applied to all.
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
        objective: The objective of each batch's fit.
        steps: The gradient steps of each batch's fit.
        seed: The seed of all random numbers.
        known: An earlier `BatchMap`, or its file. Its batches are not fitted again, and new ones
            are added to it on its own settings.
        save_map: A file for the `BatchMap`.
        report: A file for an HTML page about the correction.
        return_map: Return the `BatchMap` as well.
        workers: Processes to fit in. By default there is one for each core.
        scheduler: A Dask client, or its scheduler's address, to fit there instead.
        progress: Show a progress bar. By default it shows only on a terminal.
        corrector: The method: a name, a spec or an instance. The default is `"pairwise"`.
        balancer: The spec of the balancer that finds each batch's shared mass.
        metrics: The specs of metrics for the verdicts, besides the standard ones.

    Returns:
        A corrected copy of a table or an array. AnnData gets the result beside what was read, and
            is itself returned. With `return_map`, a tuple of that and the `BatchMap`.

    Examples:
        >>> import numpy as np, pandas as pd, otmap
        >>> day = np.arange(1000) % 2
        >>> values = np.random.default_rng(0).normal(size=(1000, 2)) + 3 * day[:, None]
        >>> cells = pd.DataFrame(values, columns=["CD3", "CD19"]).assign(day=day)
        >>> corrected = otmap.correct(cells, "day", reference=0, objective="gaussian")
        >>> bool(corrected.groupby("day").mean().abs().max().max() < 0.2)
        True
    """
    check_side_outputs(save_map, report, [], None if isinstance(known, BatchMap) else known)
    known = earlier_map(known)
    method = chosen_corrector(corrector, known)
    given = objective, steps, transform, scale, bounds, unbalanced, resolution, seed
    plain: list[Any] = [each.item() if isinstance(each, np.generic) else each for each in given]
    settings = replace(
        CorrectionSettings(*plain),
        corrector=str(describe(method)),
        balancer=balancer and str(describe(create("balancer", balancer))),
        metrics=[str(describe(metric)) for metric in create_metrics(metrics)],
    )
    check_settings(settings)
    original = foreign(data)
    data = data if original is None else original.frame()
    annotated = hasattr(data, "obs") and hasattr(data, "obsm")
    require(
        annotated or layer is basis is key_added is None, "layer, basis and key_added need AnnData."
    )
    about = data.obs if annotated else data if isinstance(data, pd.DataFrame) else None
    roles = [
        _per_row(about, each, role)
        for each, role in ((batch, "batch"), (labels, "labels"), (control, "control"))
    ]
    table = _matrix(data, layer, basis) if annotated else data
    names = columns if known is None else known.columns
    if is_named(table):
        taken = [
            each for each in (batch, labels, control) if isinstance(each, str) and not annotated
        ]
        if known is None:
            names = _chosen(table.drop(columns=taken), columns, ignore, annotated)
        places = select_columns(table, names or [], "data")
    values = as_tensor(table[places] if is_named(table) else table, "data").detach().cpu()
    require(values.ndim == 2, f"The data has shape {tuple(values.shape)}. Give one point a row.")
    check_limit(
        "Dimensions", values.shape[1], MAX_DIMENSIONS, "Use an embedding, as in basis='X_pca'."
    )
    check_finite(values, "data", names)

    batches = _collect(values.numpy(), seed, *roles)
    runner = Runner(None, workers, scheduler, ProgressBar(progress), _warn)
    with runner.progress.shown(), closing(runner):
        if known is None:
            reference = None if reference is None else batch_name(reference)
            result = learn(batches, names, reference, settings, method, runner)
            remember(result, batch_column=batch if isinstance(batch, str) else None)
        else:
            result = extend(known, batches, method, runner)
        if report is not None:
            from otmap.correction.report import write_report

            write_report(Path(report), result, batches)
    if save_map is not None:
        result.save(save_map)
    for row in summary(result):
        if row["batch"] in batches.sizes and (row["small"] or not row["passed"]):
            simple = " has few cells, so only a simple map was tried. Its verdict" * row["small"]
            _warn(f"The batch '{row['batch']}'{simple}: {row['verdict']}")
    with single_threaded_kernels():
        moved = result(values.numpy(), roles[0])
    if isinstance(table, pd.DataFrame):
        corrected = table.copy()
        corrected[changed := places if is_named(table) else list(table)] = moved
        corrected = corrected if original is None else original.like(corrected, changed)
    else:
        corrected = table.new_tensor(moved) if hasattr(table, "new_tensor") else moved
    if annotated:
        corrected = _annotated(data.copy() if copy else data, corrected, basis, key_added)
    return (corrected, result) if return_map else corrected


def earlier_map(known: Any) -> BatchMap | None:
    found = known if known is None or isinstance(known, BatchMap) else load(known)
    require(isinstance(found, BatchMap | None), f"{known} is a single map, not one from correct.")
    return found


def _warn(message: str) -> None:
    warnings.warn(message, OtmapWarning, stacklevel=3)


def _per_row(about: pd.DataFrame | None, given: Any, role: str) -> Any:
    if not isinstance(given, str):
        return given
    if about is None:
        raise DataError(f"An array has no column '{given}'. Give {role} a value for each row.")
    return about[select_columns(about, [given], "data")[0]]


def _matrix(data: Any, layer: str | None, basis: str | None) -> pd.DataFrame:
    require(layer is None or basis is None, "Give layer or basis, not both.")
    group, key = (data.layers, layer) if basis is None else (data.obsm, basis)
    if key is not None and key not in group:
        raise DataError(f"The AnnData has no '{key}'. {did_you_mean(key, map(str, group))}")
    matrix = data.X if key is None else group[key]
    require(matrix is not None, "The AnnData has no X. Give layer or basis.")
    if isinstance(matrix, pd.DataFrame):
        return matrix
    check_limit("Columns", matrix.shape[1], 2 * MAX_DIMENSIONS, "Use an embedding: basis='X_pca'.")
    matrix = matrix.to_memory() if hasattr(matrix, "to_memory") else matrix
    names = (
        data.var_names if basis is None else [f"{basis}_{j + 1}" for j in range(matrix.shape[1])]
    )
    return pd.DataFrame(
        matrix.toarray() if sparse.issparse(matrix) else np.asarray(matrix), columns=names
    )


def _chosen(
    table: pd.DataFrame, columns: Sequence[str] | None, ignore: Sequence[str], annotated: bool
) -> list[str]:
    if annotated and columns is None:
        # As on disk, every variable is a measurement but for an instrument's own records.
        own = [str(name) for name in table]
        idle = bookkeeping(own, with_time=True)
        columns = [name for j, name in enumerate(own) if j not in idle and name not in ignore]
    listed = [columns] if isinstance(columns, str) else columns
    return choose_columns({"data": table}, listed, [ignore] if isinstance(ignore, str) else ignore)[
        0
    ]


def _collect(values: np.ndarray, seed: int, batch: Any, labels: Any, control: Any) -> BatchStore:
    codes, names = spellings(batch, len(values), "data", "batches")
    own = np.array(names)[codes]
    if (own == "").any():
        raise DataError(f"The batch is missing in row {(own == '').argmax() + 1}. Give it a value.")
    batches, cells = BatchStore(), labelled_cells(values[:, :0], labels)
    wanted = np.ones(len(values), bool)
    if control is not None:
        codes, marks = spellings(control, len(values), "data", "marks of a control")
        wanted = np.array([is_control(mark, "control") for mark in marks])[codes]
    for name in np.unique(own).tolist():
        rows = np.flatnonzero((own == name) & wanted)
        require(len(rows) > 0, f"The batch '{name}' has no control. Each batch needs one.")
        some = np.random.default_rng(seed).permutation(rows)[: rows_to_learn_on(values.shape[1])]
        batches.add(name, cells[some].at(values[some].astype(np.float64)), len(rows))
    return batches


def _annotated(data: Any, corrected: pd.DataFrame, basis: str | None, key: str | None) -> Any:
    if basis is None:
        data.layers[key or ADDED_KEY] = corrected.to_numpy()
    else:
        keeps_frame = isinstance(data.obsm[basis], pd.DataFrame)
        data.obsm[key or f"{basis}_{ADDED_KEY}"] = (
            corrected if keeps_frame else corrected.to_numpy()
        )
    return data
