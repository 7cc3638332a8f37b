"""Fit the joint mixture from coarse to fine."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from otmap_plugins.mixture.em import JointMixture, Stage, after_stages, first_stage, log_likelihood
from otmap_plugins.mixture.moves import Free, Moves
from otmap_plugins.mixture.pruning import bayesian_criterion, pruned
from otmap_plugins.mixture.registration import registered
from otmap_plugins.mixture.sample import Sample

#: A coarse component may hold other populations in each batch, which would pass for a gain,
#: or for a shift along any axis that is at all long.
_COARSEST = Stage(4, 5, Free(gain=False, local_gains=False), tie_steps=4, long=5)
_COARSE = [Stage(8, 5, Free(local_gains=False), tie_steps=4, long=5)]
_FREE_SHARES = Stage(12, 12, Free(local_gains=False), tie_steps=0)
#: In many dimensions a cell soon sticks to its component, so short stages mix better than a long.
_FINE = [Stage(32, 4, Free(), tie_steps=3)] * 3
_FINE_TIED = [Stage(32, 10, Free(), tie_steps=3)] * 3
#: With more, some components are spare, and could give each batch populations of its own.
_FEW_POPULATIONS = 8
#: Standard deviations between the nearest two populations.
_APART = 1.5


class Fit(NamedTuple):
    #: With enough components for the local moves.
    fine: JointMixture
    #: With one component for each population, if that describes the batches as well.
    simple: JointMixture | None


def fit_mixture(samples: Sequence[Sample], seed: int, apart: float = _APART) -> Fit:
    """Tied shares join the batches across large shifts, and free ones then undo their harm.

    A tie takes other shares of overlapping populations for a shift. Free shares tell the two apart
    by the populations' shapes, so they can be trusted only if one component describes each.
    """
    rng = np.random.default_rng(seed)
    start = Moves.started(*registered(samples, rng))
    coarse = after_stages(first_stage(samples, start, _COARSEST, rng), _COARSE, rng)
    simple = pruned(after_stages(coarse, [_FREE_SHARES], rng), _FREE_SHARES, apart)
    if len(simple.owners) <= _FEW_POPULATIONS:
        # The start may have laid each batch's commonest population on the others'.
        direct = refitted(samples, [sample.points for sample in samples], rng, apart)
        if len(direct.owners) <= len(simple.owners):
            simple = max(simple, direct, key=bayesian_criterion)
    fine = after_stages(simple, _FINE, rng, within=True)
    if _akaike(simple) >= _akaike(fine):
        return Fit(fine, simple)
    return Fit(after_stages(coarse, _FINE_TIED, rng), None)


def refitted(
    samples: Sequence[Sample],
    corrected: Sequence[np.ndarray],
    rng: np.random.Generator,
    apart: float = _APART,
) -> JointMixture:
    """With free shares alone, from where some correction has put the samples' points."""
    pairs = [(sample.points, points) for sample, points in zip(samples, corrected, strict=True)]
    scales = np.sqrt([(y.var(0).sum() + 1e-9) / (x.var(0).sum() + 1e-9) for x, y in pairs])
    shifts = np.array([(y - s * x).mean(0) for s, (x, y) in zip(scales, pairs, strict=True)])
    model = first_stage(samples, Moves.started(scales, shifts), _FREE_SHARES, rng, corrected)
    return pruned(model, _FREE_SHARES, apart)


def _akaike(model: JointMixture) -> float:
    count, dim = model.components.means.shape
    return log_likelihood(model) - count * (dim + 1) * (dim + 2) / 2
