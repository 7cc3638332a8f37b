"""One batch's fit, as a job that can run here, in a worker process or on Dask."""

import hashlib
from dataclasses import dataclass, field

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
    version: str = field(default_factory=lambda: __version__)

    @property
    def key(self) -> str:
        """Changes with anything that could change the map."""
        request = vars(self.request).copy()
        sides = [request.pop(name) for name in ("source", "target")]
        digest = hashlib.sha256(repr((request, self.settings, self.version)).encode())
        for array in (array for cells in sides for array in vars(cells).values()):
            digest.update(repr(array.shape).encode() + array.tobytes())
        return digest.hexdigest()[:32]


def fit_batch(job: BatchFit, worker: str) -> Record:
    require(job.version == __version__, f"A worker has otmap {__version__}, not {job.version}.")
    request, chosen = job.request, job.settings
    source, target = request.source, request.target
    own, theirs = (set(cells.labels.tolist()) - {""} for cells in (source, target))
    settings = Settings(
        request.objective,
        steps=request.steps,
        seed=int(chosen.seed),
        effort="brief",
        unbalanced=chosen.unbalanced,
        resolution=chosen.resolution,
        balancer=chosen.balancer,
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
            # The user's own bounds are in other units, and are kept after this map.
            bounds=None if chosen.bounds in (None, False, "none") else "auto",
        )
        transport = fit_dataset(data, settings)
    if transport.provenance.interrupted:
        raise KeyboardInterrupt
    transport.info["history"] = []
    return {"status": "ok", "map": Contents.of(transport)}
