"""Files in, corrected files out: all that `otmap correct` does."""

import hashlib
import json
import shutil
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from otmap.applying import apply_to_table
from otmap.correction.files import Experiment, collect
from otmap.correction.fitter import Choices
from otmap.correction.learning import learn, summary
from otmap.correction.objects import ADDED_KEY
from otmap.correction.panel import Panel, common_panel
from otmap.correction.runner import Runner
from otmap.correction.sheet import Entry
from otmap.correction.workspace import workspace
from otmap.devices import set_own_threads, single_threaded_kernels
from otmap.errors import require
from otmap.io.formats.detect import find_writer, format_of
from otmap.io.output.atomic import atomic_output, check_output
from otmap.io.output.folders import check_folder
from otmap.samples.coordinates import Coordinates
from otmap.samples.scales import by_column_name
from otmap.transport.batch_map import BatchMap

WORK = ".otmap-work"


@dataclass(frozen=True)
class Outputs:
    #: A folder, or for one table with a column of batches, a file.
    corrected: Path
    map: Path | None = None
    report: Path | None = None
    overwrite_input: bool = False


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
    single = len(entries) == 1 and bool(out.suffix) and not out.is_dir()
    paths = [out] if single else [out / entry.path.name for entry in entries]
    work = out.with_name(f".{out.name}{WORK}") if single else out / WORK
    check_output(out, [entries[0].path], outputs.overwrite_input) if single else check_folder(out)
    first = experiment.open(entries[0])[0].table
    if known is None and experiment.options.key_added is None and format_of(first.path) == ".h5ad":
        key = "_".join(filter(None, (experiment.options.obsm, ADDED_KEY)))
        experiment = replace(experiment, options=replace(experiment.options, key_added=key))
    find_writer(paths[0], first)

    is_new = not out.exists()
    try:
        with workspace(work, resume, workers, scheduler, progress, note) as (batches, runner):
            _check_outputs(experiment, outputs, paths)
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
                result.save(outputs.map)
            written = _write(experiment, result, paths, work, runner)
            if outputs.report is not None:
                from otmap.correction.report import write_report

                runner.progress.update("reporting", 1.0)
                write_report(outputs.report, result, batches, written)
    finally:
        if is_new and out.is_dir() and not any(out.iterdir()):
            out.rmdir()
    return {
        "reference": result.reference,
        "columns": result.columns,
        "transform": result.info["choices"]["transform"],
        "key_added": experiment.options.key_added,
        "batches": [row for row in summary(result) if row["batch"] in batches.sizes],
        "files": written,
        "fitted": runner.fitted,
        "reused": runner.reused,
    }


def _check_outputs(experiment: Experiment, outputs: Outputs, paths: list[Path]) -> None:
    inputs, others = [entry.path for entry in experiment.entries], [outputs.map, outputs.report]
    everything = [*paths, *filter(None, others)]
    require(len({p.resolve() for p in everything}) == len(everything), "Two outputs have one name.")
    for path in everything:
        check_output(path, inputs, outputs.overwrite_input and path in paths)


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
    experiment: Experiment, result: BatchMap, paths: list[Path], work: Path, runner: Runner
) -> list[dict[str, Any]]:
    """Files are written side by side, each on one thread, so that the cores do not show in them."""
    maps = hashlib.sha256(repr(sorted(path.name for path in work.glob("*.otmap"))).encode())

    def write(entry: Entry, path: Path) -> dict[str, Any]:
        digest, status = maps.copy(), entry.path.stat()
        digest.update(repr((entry, path, status.st_size, status.st_mtime_ns)).encode())
        if (receipt := work / f"{digest.hexdigest()[:32]}.json").exists() and path.exists():
            return json.loads(receipt.read_text())
        record = _write_one(experiment, result, entry, path)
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
    record = {"input": str(entry.path), "output": str(path), "batch": entry.batch}
    stays = entry.batch is not None and entry.batch == result.reference
    if stays and experiment.options.key_added is None and find_writer(path, table) is None:
        with atomic_output(path) as temporary:
            shutil.copyfile(entry.path, temporary)
        return record | {"mapped": 0, "unshared": 0, "unmapped": 0}
    applied = apply_to_table(
        result,
        table,
        path,
        sources={} if experiment.batch is None else {"batch": experiment.batch},
        fixed={} if entry.batch is None else {"batch": entry.batch},
        drop_missing=experiment.selection.drop_missing,
        count_outside=False,
    )
    return record | {
        "mapped": applied.mapped,
        "unshared": applied.unshared,
        "unmapped": applied.unmapped,
    }
