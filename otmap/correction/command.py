"""Files in, corrected files out: all that `otmap correct` does."""

import hashlib
import json
import shutil
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from otmap.applying import apply_to_table
from otmap.correction.files import Experiment, collect
from otmap.correction.fitter import Choices
from otmap.correction.learning import learn, summary
from otmap.correction.objects import ADDED_KEY
from otmap.correction.outputs import Destination, Outputs
from otmap.correction.panel import Panel, common_panel
from otmap.correction.runner import Runner
from otmap.correction.sheet import Entry
from otmap.correction.workspace import workspace
from otmap.devices import set_own_threads, single_threaded_kernels
from otmap.io.formats.detect import find_writer, format_of
from otmap.io.output.atomic import atomic_output
from otmap.samples.coordinates import Coordinates
from otmap.samples.scales import by_column_name
from otmap.transport.batch_map import BatchMap


def correct_files(
    experiment: Experiment,
    outputs: Outputs,
    reference: str | None,
    choices: Choices,
    known: BatchMap | None,
    note: Callable[[str], None],
    *,
    resume: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool | None = None,
) -> dict[str, Any]:
    """What `--json` prints."""
    entries, out = experiment.entries, outputs.corrected
    destination = Destination(outputs, [entry.path for entry in entries])
    if (earlier := destination.finish_earlier_run(resume, note)) is not None:
        return earlier
    first = experiment.open(entries[0])[0].table
    if known is None and experiment.options.key_added is None and format_of(first.path) == ".h5ad":
        key = "_".join(filter(None, (experiment.options.obsm, ADDED_KEY)))
        experiment = replace(experiment, options=replace(experiment.options, key_added=key))
    find_writer(destination.paths[0], first)

    is_new = not out.exists()
    try:
        work = destination.work
        with workspace(work, resume, workers, scheduler, progress, note) as (batches, runner):
            destination.check()
            runner.progress.update("reading", 0.0)
            panel = _panel(experiment, known, note)
            choices = replace(
                choices, transform=by_column_name(choices.transform, panel.columns, panel.markers)
            )
            transform = known.info["choices"]["transform"] if known else choices.transform
            coordinates = Coordinates(panel.dim, transform, None, panel.columns)

            def check(values: np.ndarray, name: str) -> None:
                coordinates.check_domain(torch.from_numpy(values), name, panel.columns)

            collect(experiment, panel, batches, choices.seed, check, note)
            result = learn(
                batches, panel.columns, reference, choices, runner, known, first.instrument
            )
            runner.close()
            _remember(result, experiment, panel)
            if outputs.map is not None:
                with destination.staging(outputs.map) as staged:
                    result.save(staged)
            written = _write(experiment, result, destination, runner)
            if outputs.report is not None:
                from otmap.correction.report import write_report

                runner.progress.update("reporting", 1.0)
                with destination.staging(outputs.report) as staged:
                    write_report(staged, result, batches, written)
            record = {
                "reference": result.reference,
                "columns": result.columns,
                "transform": result.info["choices"]["transform"],
                "key_added": experiment.options.key_added,
                "batches": [row for row in summary(result) if row["batch"] in batches.sizes],
                "files": written,
                "fitted": runner.fitted,
                "reused": runner.reused,
            }
            destination.commit(record)
    finally:
        if is_new and out.is_dir() and not any(out.iterdir()):
            out.rmdir()
    return record


def _panel(experiment: Experiment, known: BatchMap | None, note: Callable[[str], None]) -> Panel:
    if known is None:
        return common_panel(experiment.tables, experiment.selection, note)
    return Panel(
        known.columns, known.dim, known.reading.get("markers"), known.reading.get("layout")
    )


def _remember(result: BatchMap, experiment: Experiment, panel: Panel) -> None:
    """What `apply` needs to read further files as these were read."""
    reading = experiment.options.stored() | {"markers": panel.markers, "layout": panel.layout}
    result.info.setdefault("reading", reading | {"compensate": experiment.options.compensate})
    result.info["batch_column"] = result.info.get("batch_column") or experiment.batch
    files = {entry.path.name: entry.batch for entry in experiment.entries if entry.batch}
    result.info["files"] = result.info.get("files", {}) | files


def _write(
    experiment: Experiment, result: BatchMap, destination: Destination, runner: Runner
) -> list[dict[str, Any]]:
    """Files are written side by side, each on one thread, so that the cores do not show in them."""
    work, paths = destination.work, destination.paths
    maps = sorted(path.name for path in work.glob("*.otmap"))

    def write(entry: Entry, path: Path) -> dict[str, Any]:
        status = entry.path.stat()
        terms = repr((maps, entry, experiment.options, status.st_size, status.st_mtime_ns))
        with destination.staging(path) as staged:
            receipt = staged.with_name(f".{hashlib.sha256(terms.encode()).hexdigest()[:32]}")
            if receipt.exists() and staged.exists():
                return json.loads(receipt.read_text())
            for stale in staged.parent.iterdir():
                stale.unlink()
            record = {"input": str(entry.path), "output": str(path), "batch": entry.batch}
            record |= _write_one(experiment, result, entry, staged)
            with atomic_output(receipt) as temporary:
                temporary.write_text(json.dumps(record))
        return record

    written = []
    threads = ThreadPoolExecutor(runner.workers, initializer=set_own_threads, initargs=(1,))
    with single_threaded_kernels():
        try:
            for record in threads.map(write, experiment.entries, paths):
                written.append(record)
                runner.progress.update("writing", len(written) / len(paths))
        finally:
            threads.shutdown(cancel_futures=True)
    return written


def _write_one(
    experiment: Experiment, result: BatchMap, entry: Entry, path: Path
) -> dict[str, Any]:
    table = experiment.open(entry)[0].table
    stays = entry.batch is not None and entry.batch == result.reference
    if stays and experiment.options.key_added is None and find_writer(path, table) is None:
        with atomic_output(path) as temporary:
            shutil.copyfile(entry.path, temporary)
        return {"mapped": 0, "unshared": 0, "unmapped": 0}
    applied = apply_to_table(
        result,
        table,
        path,
        sources={} if experiment.batch is None else {"batch": experiment.batch},
        fixed={} if entry.batch is None else {"batch": entry.batch},
        drop_missing=experiment.selection.drop_missing,
        count_outside=False,
    )
    return {
        "mapped": applied.mapped,
        "unshared": applied.unshared,
        "unmapped": applied.unmapped,
    }
