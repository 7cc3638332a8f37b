"""Merge components for as long as the data do not need them, to leave one for each population.

Spare components with free shares could imitate a small shift, or hide one.
"""

import numpy as np
from scipy.special import entr

from otmap_plugins.mixture.em import (
    JointMixture,
    Stage,
    iterated,
    log_likelihood,
    overlaps,
    regrouped,
)

_STEPS_A_MERGE, _PATIENCE = 4, 4
#: Later merges never make up for the loss of this much log likelihood for each point.
_HOPELESS = 0.03
#: What two components' overlap costs in entropy, for each unit of `overlaps`.
_ENTROPY_PER_OVERLAP = 3


def bayesian_criterion(model: JointMixture) -> float:
    """Higher is better. Covariances are shrunk, so they do not count as parameters."""
    parameters = len(model.owners) * (model.samples[0].dim + len(model.samples))
    return log_likelihood(model) - parameters * np.log(model.counts.sum()) / 2


def pruned(model: JointMixture, stage: Stage, apart: float) -> JointMixture:
    """No two components are left whose means are within `apart` standard deviations."""
    best, highest = model, _merit(model, apart)
    while pair := _most_alike(model):
        groups = np.eye(len(model.owners))
        groups[pair] = 1
        model = regrouped(model, np.delete(groups, pair[1], 0))
        model = iterated(model, stage._replace(steps=_STEPS_A_MERGE))
        if (score := _merit(model, apart)) >= highest:
            best, highest = model, score
        # A model with components too near may still lead to the best one.
        is_stale = np.isfinite(score) and len(best.owners) - len(model.owners) >= _PATIENCE
        if is_stale or bayesian_criterion(model) < highest - _HOPELESS * model.counts.sum():
            break
    return iterated(best, stage)


def _merit(model: JointMixture, apart: float) -> float:
    """Two components that are much nearer than they are wide describe one population's shape."""
    i, j = _pairs(model)
    means, covariances = model.components.means, model.components.covariances
    gap, within = means[i] - means[j], (covariances[i] + covariances[j]) / 2
    squared = (gap * np.linalg.solve(within, gap[..., None])[..., 0]).sum(1)
    return bayesian_criterion(model) if (squared > apart**2).all() else -np.inf


def _pairs(model: JointMixture) -> tuple[np.ndarray, ...]:
    return np.nonzero(np.triu(model.owners == model.owners[:, None], 1))


def _most_alike(model: JointMixture) -> tuple[int, int] | None:
    """The two components of one label whose merging loses the least likelihood, roughly."""
    i, j = _pairs(model)
    if not len(i):
        return None
    counts, means, covariances = model.counts, model.components.means, model.components.covariances
    sizes, gap = counts.sum(0), means[i] - means[j]
    p = (sizes[i] / (sizes[i] + sizes[j]))[:, None, None]
    merged = p * covariances[i] + (1 - p) * (covariances[j] + p * gap[:, :, None] * gap[:, None])
    volumes = sizes * np.linalg.slogdet(covariances)[1]
    widening = ((sizes[i] + sizes[j]) * np.linalg.slogdet(merged)[1] - volumes[i] - volumes[j]) / 2
    choosing = (entr(counts[:, i]) + entr(counts[:, j]) - entr(counts[:, i] + counts[:, j])).sum(0)
    k = (widening - choosing + _ENTROPY_PER_OVERLAP * overlaps(model)[i, j]).argmin()
    return i[k], j[k]
