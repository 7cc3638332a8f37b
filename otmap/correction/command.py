"""Files in, corrected files out: all that `otmap correct` does."""

import hashlib
import json
import shutil
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from otmap._runtime.devices import set_own_threads, single_threaded_kernels
from otmap._runtime.progress import ProgressBar
from otmap.correction.batches import BatchStore
from otmap.correction.files import InputFiles, collect
from otmap.correction.in_memory import ADDED_KEY
from otmap.correction.learning import (
    check_settings,
    chosen_corrector,
    extend,
    learn,
    remember,
    summary,
)
from otmap.correction.outputs import Destination, Outputs
from otmap.correction.panel import Panel, common_panel
from otmap.correction.runner import Runner
from otmap.correction.sheet import Entry, unused_headings
from otmap.interfaces.corrector import CorrectionSettings
from otmap.io.columns.lookup import Names, split_lists
from otmap.io.formats.detect import find_writer, open_table
from otmap.io.formats.h5ad import AnnDataTable
from otmap.io.output.atomic import atomic_output
from otmap.io.output.stores import remove
from otmap.io.tables.table import listed
from otmap.samples.coordinates import Coordinates
from otmap.samples.scales import by_column_name
from otmap.transport.applying import apply_to_table
from otmap.transport.batch_map import BatchMap
from otmap.transport.tensor_file import checksum, own_copies


def correct_files(
    files: InputFiles,
    outputs: Outputs,
    reference: str | None,
    settings: CorrectionSettings,
    known: BatchMap | None,
    note: Callable[[str], None],
    *,
    resume: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool | None = None,
) -> dict[str, Any]:
    """What `--json` prints."""
    check_settings(settings)
    corrector = chosen_corrector(settings.corrector if known is None else None, known)
    destination = Destination(outputs, [entry.path for entry in files.entries])
    if (earlier := destination.finish_earlier_run(resume, note)) is not None:
        return earlier
    files = _with_lists_split(files, known)
    first = files.open(files.entries[0])[0].table
    if unused := unused_headings(files.entries, files.covariates):
        note(f"The sheet's {listed(unused)}: not used. Controls are marked in a column 'control'.")
    if known is None and files.options.key_added is None and isinstance(first, AnnDataTable):
        key = "_".join(filter(None, (files.options.obsm, ADDED_KEY)))
        files = replace(files, options=replace(files.options, key_added=key))
    find_writer(destination.paths[0], first)

    runner = Runner(destination.work, workers, scheduler, ProgressBar(progress), note)
    with destination.opened(resume), runner.progress.shown():
        runner.progress.update("reading", 0.0)
        panel = _panel(files, known, note)
        units = panel.common_units(files.tables(), known.provenance.column_units if known else ())
        if known is None:
            transform = by_column_name(settings.transform, panel.columns, panel.markers)
            settings = replace(settings, transform=transform)
        batches = BatchStore(files.covariates, files.has_controls, destination.work)
        collect(files, panel, batches, settings.seed, _domain_check(panel, settings, known), note)
        with closing(runner):
            if known is None:
                result = learn(
                    batches, panel.columns, reference, settings, corrector, runner, first.instrument
                )
            else:
                result = extend(known, batches, corrector, runner)
        _remember(result, files, panel, units)
        record = {
            "reference": result.reference,
            "columns": result.columns,
            "transform": result.provenance.choices.transform,
            "key_added": files.options.key_added,
            "passed": result.passed,
            "verdict": result.verdict,
            "batches": [row for row in summary(result) if row["batch"] in batches.sizes],
            "files": (written := _write(files, result, destination, runner)),
            "fitted": runner.fitted,
            "reused": runner.reused,
        }
        if outputs.map is not None:
            with destination.staging(outputs.map) as staged:
                result.save(staged)
        if outputs.report is not None:
            from otmap.correction.report import write_report

            runner.progress.update("reporting", 1.0)
            with destination.staging(outputs.report) as staged:
                write_report(staged, result, batches, written)
        destination.commit(record)
    return record


def _with_lists_split(files: InputFiles, known: BatchMap | None) -> InputFiles:
    first = [Names(open_table(files.entries[0].path, files.options))]
    covariates = files.covariates if known is None else known.provenance.covariates.names
    return replace(
        files, batch=split_lists(files.batch, first), covariates=split_lists(covariates, first)
    )


def _domain_check(
    panel: Panel, settings: CorrectionSettings, known: BatchMap | None
) -> Callable[[np.ndarray, str], None]:
    transform = (settings if known is None else known.provenance.choices).transform
    coordinates = Coordinates(panel.dim, transform, None, panel.columns)
    return lambda values, name: coordinates.check_domain(
        torch.from_numpy(values), name, panel.columns
    )


def _panel(files: InputFiles, known: BatchMap | None, note: Callable[[str], None]) -> Panel:
    if known is None:
        return common_panel(files.tables, files.selection, note)
    return Panel(
        known.columns, known.dim, known.reading.get("markers"), known.reading.get("layout")
    )


def _remember(result: BatchMap, files: InputFiles, panel: Panel, units: list[str]) -> None:
    """What `apply` needs to read further files as these were read."""
    reading = files.options.stored() | {"markers": panel.markers, "layout": panel.layout}
    reading["compensate"], made = files.options.compensate, result.provenance
    remember(
        result,
        reading=made.reading or reading,
        column_units=units,
        batch_columns=made.batch_columns or list(files.batch),
        files=made.files | {e.path.name: e.batch for e in files.entries if e.batch},
    )


def _write(
    files: InputFiles, result: BatchMap, destination: Destination, runner: Runner
) -> list[dict[str, Any]]:
    """Files are written side by side, each on one thread, so that the cores do not show in them."""
    paths, maps = destination.paths, checksum(own_copies(result.state_dict()), {})

    def write(entry: Entry, path: Path) -> dict[str, Any]:
        status = entry.path.stat()
        terms = repr(
            (maps, result.provenance, entry, files.options, status.st_size, status.st_mtime_ns)
        )
        with destination.staging(path) as staged:
            receipt = staged.with_name(f".{hashlib.sha256(terms.encode()).hexdigest()[:32]}")
            if receipt.exists() and staged.exists():
                return json.loads(receipt.read_text())
            for stale in staged.parent.iterdir():
                remove(stale)
            record = {"input": str(entry.path), "output": str(path), "batch": entry.batch}
            record |= _write_one(files, result, entry, staged)
            with atomic_output(receipt) as temporary:
                temporary.write_text(json.dumps(record))
        return record

    written = []
    threads = ThreadPoolExecutor(runner.workers, initializer=set_own_threads, initargs=(1,))
    with single_threaded_kernels():
        try:
            for record in threads.map(write, files.entries, paths):
                written.append(record)
                runner.progress.update("writing", len(written) / len(paths))
        finally:
            threads.shutdown(cancel_futures=True)
    return written


def _write_one(files: InputFiles, result: BatchMap, entry: Entry, path: Path) -> dict[str, Any]:
    table = files.open(entry)[0].table
    stays = entry.batch is not None and entry.batch == result.reference
    if stays and files.options.key_added is None and find_writer(path, table) is None:
        with atomic_output(path, as_folder=entry.path.is_dir()) as temporary:
            copy = partial(shutil.copytree, dirs_exist_ok=True)
            (copy if entry.path.is_dir() else shutil.copyfile)(entry.path, temporary)
        return {"mapped": 0, "unshared": 0, "unmapped": 0}
    applied = apply_to_table(
        result,
        table,
        path,
        sources={key: key for key in files.batch},
        fixed={} if entry.batch is None else {"batch": entry.batch},
        drop_missing=files.selection.drop_missing,
        count_outside=False,
    )
    return {
        "mapped": applied.mapped,
        "unshared": applied.unshared,
        "unmapped": applied.unmapped,
    }
