"""One batch's fit, as plain JSON in and out, so that it can run here, in a process or on Dask."""

import base64
import io
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from otmap._version import __version__
from otmap.correction.batches import Cells
from otmap.devices import seeded, single_threaded_kernels
from otmap.errors import require
from otmap.host import quiet
from otmap.samples.dataset import Sample, prepare
from otmap.training.fit import fit_dataset
from otmap.training.settings import Settings
from otmap.transport.tensor_file import to_bytes

FUNCTION = f"{__name__}:fit_batch"


def request(
    source: Cells,
    target: Cells,
    data: dict[str, Any],
    settings: dict[str, Any],
    origin: Cells | None = None,
) -> Any:
    """`data` are arguments of `prepare`, and `settings` those of `Settings`.

    `origin` is where the target's cells were measured, if they have been moved since.
    """
    arrays = [source.points, source.labels, target.points, target.labels]
    arrays += [] if origin is None else [origin.points]
    return {
        "version": __version__,
        "arrays": [*map(_packed, arrays)],
        "data": data,
        "settings": settings,
    }


def fit_batch(job: dict[str, Any]) -> dict[str, Any]:
    require(
        job["version"] == __version__, f"A worker has otmap {__version__}, not {job['version']}."
    )
    x, x_labels, y, y_labels, *origins = (
        np.load(io.BytesIO(base64.b64decode(each))) for each in job["arrays"]
    )
    if paired := any(np.array_equal(np.sort(x, 0), np.sort(each, 0)) for each in origins):
        x, x_labels = origins[0], y_labels  # the anchor is this batch's own cells
    own, theirs = (set(labels.tolist()) - {""} for labels in (x_labels, y_labels))
    source = Sample("batch", x, labels=x_labels if own else None)
    target = Sample("reference", y, labels=y_labels if theirs & (own or theirs) else None)
    settings = Settings(**job["settings"], device="cpu", threads=1, progress=False, paired=paired)
    with quiet(), seeded(settings.seed), single_threaded_kernels():
        data = prepare(source, target, **job["data"])
        places = (data.coordinates.encode(torch.from_numpy(each)) for each in origins)
        data = replace(data, census_pairs=[replace(data.pairs[0], y=each) for each in places])
        transport = fit_dataset(data, settings)
    if transport.info["interrupted"]:
        raise KeyboardInterrupt
    transport.info["history"] = []
    return {"map": base64.b64encode(to_bytes(transport.state_dict(), transport.header())).decode()}


def _packed(array: np.ndarray) -> str:
    np.save(buffer := io.BytesIO(), array, allow_pickle=False)
    return base64.b64encode(buffer.getvalue()).decode()
