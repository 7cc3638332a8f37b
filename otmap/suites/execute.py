"""Run one cell in this process, and describe the result as plain JSON."""

import base64
import json
import os
import platform
import tempfile
import warnings
from contextlib import suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import torch

from otmap._runtime.host import quiet
from otmap._version import __version__
from otmap.errors import PluginError
from otmap.execution.jobs import Record, failure, raised
from otmap.fitting.runs import Run, run
from otmap.registry import Kind, Spec, catalog, create
from otmap.suites.cell import Cell
from otmap.suites.fingerprint import Fingerprints
from otmap.suites.grid import code_of
from otmap.transport.storage import Contents

_REHEARSAL = {"steps": 8, "time": None, "batch_size": 32, "eval_points": 64, "fresh": False}
_REHEARSAL_SAMPLES = 512
_PICTURE_DPI = 60


class Executor:
    def __init__(self) -> None:
        self._fingerprints = Fingerprints()
        self._rehearsed: set[tuple[str | None, ...]] = set()

    def __call__(self, cell: Cell, worker: str) -> Record:
        try:
            with warnings.catch_warnings(record=True) as caught:
                if reason := self._mismatch(cell):
                    return failure("failed", f"Worker {worker} {reason}", worker)
                self._rehearse(cell)
                result = run(**cell.call(), progress=False)
                if result.metrics["interrupted"]:
                    return failure("missing", "Training was interrupted.", worker)
                record = _record(cell, result)
            notes = dict.fromkeys(str(warning.message) for warning in caught)
            return record | {"worker": worker, "warnings": " ".join(notes)}
        except (Exception, SystemExit) as error:
            return raised(error, worker)

    def _mismatch(self, cell: Cell) -> str:
        for kind, spec in _components(cell).items():
            name = Spec.parse(spec).name
            found = [c for c in catalog().components(kind) if c.name == name]
            if not found:
                return f"lacks the {kind} '{name}'. Install its plugin there."
            if missing := found[0].missing():
                return f"has the {kind} '{name}', but it {missing}"
        if not cell.instances and code_of(cell, self._fingerprints) != cell.code:
            return (
                "has other code or data for this cell. Install the same otmap and plugins "
                "everywhere, with the same files."
            )
        return ""

    def _rehearse(self, cell: Cell) -> None:
        """Pay for late imports and compilation in a run that nobody times."""
        method = (cell.objective, cell.arch, cell.solver, cell.device)
        if method not in self._rehearsed:
            # The rehearsal's sizes may not suit a method whose real run works.
            with suppress(Exception), quiet():
                call = cell.call() | _REHEARSAL | {"preset": "default", "curve": False}
                call["problem"] = problem = create("problem", call["problem"])
                call["samples"] = min(_REHEARSAL_SAMPLES, problem.samples // 2)
                run(**call, progress=False)
                self._rehearsed.add(method)


_executor = cache(Executor)


def run_cell(cell: Cell, worker: str) -> Record:
    """The job of a worker process."""
    record = _executor()(cell, worker)
    trained = {"map": record.pop("map")} if "map" in record else {}
    return json.loads(json.dumps(record, default=float)) | trained


def _components(cell: Cell) -> dict[Kind, str]:
    named: dict[Kind, str | None] = {
        "objective": cell.objective,
        "map": cell.arch,
        "solver": cell.solver,
        "problem": cell.problem,
    }
    return {
        kind: spec
        for kind, spec in named.items()
        if spec is not None and kind not in cell.instances
    }


def _record(cell: Cell, result: Run) -> Record:
    used = {(kind, Spec.parse(spec).name) for kind, spec in _components(cell).items()}
    plugins = [
        f"{plugin.distribution or plugin.name} {plugin.version}"
        for plugin in catalog().plugins
        if plugin.distribution != "otmap"
        and any((c.kind, c.name) in used for c in plugin.components)
    ]
    on_gpu = result.metrics["device"].startswith("cuda")
    gpu = torch.cuda.get_device_name(result.metrics["device"]) if on_gpu else ""
    record: Record = {
        "status": "ok",
        "reason": "",
        "metrics": result.metrics,
        "environment": _environment() | {"plugins": ", ".join(plugins), "gpu": gpu},
    }
    if "tuning" not in cell.terms:
        with suppress(PluginError):  # a network that is not registered cannot be stored
            record["map"] = Contents.of(result.transport)
    if cell.picture:
        record["picture"] = _picture(result)
    return record


def _picture(result: Run) -> str:
    """A PNG in base 64. A picture that fails costs a warning, not the result."""
    try:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "picture.png")
            result.save_picture(path, _PICTURE_DPI)
            return base64.b64encode(path.read_bytes()).decode()
    except Exception as error:
        warnings.warn(f"No picture: {type(error).__name__}: {error}", stacklevel=1)
        return ""


@cache
def _environment() -> dict[str, Any]:
    cpu = platform.processor() or platform.machine()
    with suppress(OSError, IndexError):
        cpu = Path("/proc/cpuinfo").read_text().split("model name")[1].splitlines()[0].strip("\t: ")
    return {
        "otmap_version": __version__,
        "python_version": platform.python_version(),
        **{f"{name.lower()}_version": version(name) for name in ("torch", "numpy", "POT")},
        "platform": platform.platform(),
        "cpu": cpu,
        "cores": os.cpu_count(),
    }
