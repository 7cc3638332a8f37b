"""One batch's fit, as a job that can run here, in a worker process or on Dask."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import torch

from otmap._runtime.devices import single_threaded_kernels
from otmap._runtime.host import quiet
from otmap._version import __version__
from otmap.errors import require
from otmap.execution.jobs import Record
from otmap.fitting.fit import fit_dataset
from otmap.interfaces.corrector import CorrectionSettings, FitRequest
from otmap.samples.dataset import Sample, prepare
from otmap.training.settings import Settings
from otmap.transport.storage import Contents

FUNCTION = f"{__name__}:fit_batch"


@dataclass(frozen=True)
class BatchFit:
    request: FitRequest
    settings: CorrectionSettings
    columns: Sequence[str] | None
    version: str = field(default_factory=lambda: __version__)

    @property
    def key(self) -> str:
        """Changes with anything that could change the map."""
        request = vars(self.request).copy()
        sides = [request.pop(name) for name in ("source", "target", "origin")]
        digest = hashlib.sha256(repr((request, self.settings, self.columns, self.version)).encode())
        for array in (array for cells in filter(None, sides) for array in vars(cells).values()):
            digest.update(repr(array.shape).encode() + array.tobytes())
        return digest.hexdigest()[:32]


def fit_batch(job: BatchFit, worker: str) -> Record:
    require(job.version == __version__, f"A worker has otmap {__version__}, not {job.version}.")
    request, chosen = job.request, job.settings
    source, target, origin = request.source, request.target, request.origin
    paired = origin is not None and np.array_equal(
        np.sort(source.points, 0), np.sort(origin.points, 0)
    )
    if origin is not None and paired:  # the target is this batch's own cells, moved
        source = target.at(origin.points)
    own, theirs = (set(cells.labels.tolist()) - {""} for cells in (source, target))
    settings = Settings(
        request.objective,
        steps=request.steps,
        seed=int(chosen.seed if request.seed is None else request.seed),
        inverse=request.inverse,
        diagnose=request.validate,
        validate=request.validate,
        effort=request.effort,
        unbalanced=chosen.unbalanced,
        resolution=chosen.resolution,
        balancer=chosen.balancer,
        metrics=chosen.metrics if request.validate else (),
        paired=paired,
        device="cpu",
        threads=1,
        progress=False,
    )
    with quiet(), single_threaded_kernels():
        data = prepare(
            Sample("batch", source.points, labels=source.labels if own else None),
            Sample(
                "reference",
                target.points,
                labels=target.labels if theirs & (own or theirs) else None,
            ),
            columns=job.columns,
            transform=chosen.transform,
            scale=chosen.scale,
            bounds=chosen.bounds,
        )
        if origin is not None:
            measured = data.coordinates.encode(torch.from_numpy(origin.points))
            data = replace(data, measured_pairs=[replace(data.pairs[0], y=measured)])
        transport = fit_dataset(data, settings)
    if transport.provenance.interrupted:
        raise KeyboardInterrupt
    transport.info["history"] = []
    return {"status": "ok", "map": Contents.of(transport)}
