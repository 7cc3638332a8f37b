"""Harmony (Korsunsky et al., 2019), by harmonypy."""

import numpy as np
import pandas as pd

from otmap import Correction, Corrector, Experiment
from otmap.toolkit import imported
from otmap_plugins.maps.nearest import Nearest


class Harmony(Corrector):
    """The cells that it learnt on get harmonypy's own result, and others move as the nearest does.

    `theta` is its diversity penalty. Harmony compares angles, so the columns are centred, as
    principal components are. `standardise` also gives them one spread, which suits markers.
    """

    uses_global_generator = False

    def __init__(self, theta: float = 2.0, standardise: bool = False) -> None:
        self.theta, self.standardise = theta, standardise

    def correct(self, experiment: Experiment) -> Correction:
        batches = {name: experiment.cells(name) for name in experiment.batches}
        points = np.vstack([cells.points for cells in batches.values()])
        sizes, centre, spread = [*map(len, batches.values())], points.mean(0), points.std(0)
        spread = np.where((spread > 0) & self.standardise, spread, 1)
        found = imported("harmonypy").run_harmony(
            (points - centre) / spread,
            pd.DataFrame({"batch": np.repeat(list(batches), sizes)}),
            "batch",
            theta=self.theta,
            nclust=int(np.clip(round(len(points) / 30), 2, 100)),  # its default, but never none
            verbose=False,
            random_state=experiment.settings.seed % 2**31,
        )
        parts = np.split(found.Z_corr * spread + centre, np.cumsum(sizes)[:-1])
        moved = {n: cells.at(part) for (n, cells), part in zip(batches.items(), parts, strict=True)}
        if (reference := experiment.reference) is not None:
            back = Nearest.of(moved[reference].points, batches[reference].points)
            moved = {name: cells.moved(back) for name, cells in moved.items()}
        return Correction({n: Nearest.of(batches[n].points, moved[n].points) for n in batches})
