"""ComBat (Johnson, Li and Rabinovic, 2007), with its parametric priors."""

import numpy as np

from otmap import Correction, Corrector, Experiment
from otmap_plugins.maps.local_affine import LocalAffine

_STEPS = 30


class ComBat(Corrector):
    """Gives each column the same mean and variance in all batches, apart from the covariates.

    Each batch's estimates are shrunk toward their mean over the columns. The published method
    scales a cell's residual from its covariates' effect. A map does not see the covariates, so this
    one scales the difference from the batch's mean. Without covariates the two are the same.
    """

    takes_covariates = True
    uses_global_generator = False

    def correct(self, experiment: Experiment) -> Correction:
        names = list(experiment.batches)
        batches = [experiment.cells(name) for name in names]
        known, values = (
            np.vstack([each - each.mean(0) for each in parts])
            for parts in ([c.covariates for c in batches], [c.points for c in batches])
        )
        slopes = np.linalg.lstsq(known, values, rcond=1e-9)[0]
        adjusted = [cells.points - cells.covariates @ slopes for cells in batches]
        goal = [
            x for x, n in zip(adjusted, names, strict=True) if experiment.reference in (None, n)
        ]
        centre = np.vstack(goal).mean(0)
        spread = np.sqrt(np.vstack([np.square(x - x.mean(0)) for x in goal]).mean(0))
        varies, maps = spread > 0, {}
        for name, cells, x in zip(names, batches, adjusted, strict=True):
            shift, gain = np.zeros(experiment.dim), np.ones(experiment.dim)
            mean, variance = _posterior((x - centre)[:, varies] / spread[varies])
            shift[varies], gain[varies] = mean * spread[varies], variance**-0.5
            level = centre + cells.covariates.mean(0) @ slopes
            maps[name] = LocalAffine.by_column(gain, level - gain * (level + shift))
        return Correction(maps)


def _posterior(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A batch's mean and variance in each standardised column, under priors fitted by moments."""
    count, means = len(z), z.mean(0)
    variances = z.var(0, ddof=1) if count > 1 else np.ones_like(means)
    if len(means) < 2:
        return means, np.where(variances > 0, variances, 1)
    scatter, usual, wobble = means.var(ddof=1), variances.mean() or 1, variances.var(ddof=1) + 1e-12
    shape, scale = 2 + usual**2 / wobble, usual + usual**3 / wobble
    squares, mean, variance = (count - 1) * variances, means, variances + 1e-12
    for _ in range(_STEPS):
        mean = (count * scatter * means + variance * means.mean()) / (count * scatter + variance)
        variance = (scale + (squares + count * (means - mean) ** 2) / 2) / (count / 2 + shape - 1)
    return mean, variance
