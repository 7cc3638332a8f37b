"""An experiment whose cell types are known, from a user's table."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from otmap.correction.batches import BatchStore
from otmap.correction.files import InputFiles, collect
from otmap.correction.panel import common_panel
from otmap.correction.sheet import Entry
from otmap.errors import require
from otmap.io.tables.options import ReadOptions, Selection


@dataclass(frozen=True)
class LabelledCells:
    """Correctors see only the points and the batches."""

    points: np.ndarray
    batches: np.ndarray
    types: np.ndarray
    #: For a simulation: the points without the batch effect, NaN for outliers, and its settings.
    clean: np.ndarray | None = None
    settings: dict[str, Any] = field(default_factory=dict)


def from_table(path: Path, batch: str, labels: str, obsm: str | None) -> LabelledCells:
    """As many cells of each batch as `correct` would learn on."""
    files = InputFiles(
        [Entry(path, None)], ReadOptions(obsm=obsm), Selection(labels=labels), [batch]
    )
    store, panel = BatchStore([], False), common_panel(files.tables, files.selection, _ignore)
    collect(files, panel, store, 0, _ignore, _ignore)
    parts = [store[name] for name in store]
    points, types = np.vstack([p.points for p in parts]), np.concatenate([p.labels for p in parts])
    require(bool((types != "").any()), f"{path} has no value in its column '{labels}'.")
    batches = pd.Index(list(store)).repeat([len(p.points) for p in parts]).to_numpy(str)
    return LabelledCells(points, batches, types)


def _ignore(*_: object) -> None:
    pass
