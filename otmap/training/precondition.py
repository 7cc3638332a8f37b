"""Fit the preconditioner, so that networks start at the Gaussian map."""

import copy
from collections.abc import Sequence

import numpy as np
import torch
from scipy import linalg

from otmap.interfaces.batch import Pair
from otmap.interfaces.map import Identity
from otmap.samples.bounds import spikes
from otmap.samples.gaussian import fit_gaussian
from otmap.training.condition_regression import CONSTANT, Regression
from otmap.transport.model import CHUNK_ROWS, Model
from otmap.transport.preconditioner import Preconditioner


def fit_preconditioner(
    pairs: Sequence[Pair], shrinkage: float | None = None, on_spikes: bool = False
) -> Preconditioner:
    """With several conditions, their Gaussian maps are joined by a regression on the condition."""
    maps = [fit_gaussian(pair, shrinkage) for pair in pairs]
    gain = float(np.mean([gaussian.variance for gaussian in maps]))
    roots = np.stack([gaussian.root for gaussian in maps]) / np.sqrt(gain)
    source_means = np.stack([gaussian.source_mean for gaussian in maps])
    target_means = np.stack([gaussian.target_mean for gaussian in maps])
    if on_spikes:
        _centre_on_spikes(source_means, torch.cat([pair.x for pair in pairs]).numpy())
        _centre_on_spikes(target_means, torch.cat([pair.y for pair in pairs]).numpy())
    terms, solve = [CONSTANT], np.ones((1, 1))
    if len(pairs) > 1:
        root = roots.mean(0)
        means = [source_means @ root, np.linalg.solve(root, target_means.T).T / gain]
        relative = np.linalg.solve(root, roots).reshape(len(pairs), -1)
        regression = Regression.best(pairs, np.hstack([*means, relative]))
        terms, solve = regression.terms, regression.solver()
        if not _stays_definite(np.tensordot(regression.features @ solve, roots, 1), roots):
            roots = np.broadcast_to(root, roots.shape)
    fitted = Preconditioner(roots.shape[1], len(terms))
    fitted.matrix = torch.from_numpy(np.tensordot(solve, roots, 1))
    fitted.source_mean = torch.from_numpy(solve @ source_means)
    fitted.target_mean = torch.from_numpy(solve @ target_means)
    fitted.terms = torch.tensor(terms, dtype=torch.float64)
    fitted.gain.fill_(gain)
    return fitted


def gaussian_model(pairs: Sequence[Pair]) -> Model:
    return Model(fit_preconditioner(pairs), Identity(pairs[0].x.shape[1]), None)


def precondition(pair: Pair, frame: Preconditioner, device: torch.device) -> Pair:
    """The released name of `Preconditioner.encode_pair`."""
    return frame.encode_pair(pair, device)


@torch.no_grad()
def recentre(model: Model, pairs: Sequence[Pair]) -> Model:
    """Shift the output so that its mean is the target's. A shift keeps a map optimal."""
    misses = []
    for pair in pairs:
        parts = zip(pair.x.split(CHUNK_ROWS), pair.a.split(CHUNK_ROWS), strict=True)
        mean = sum(a @ model(x, pair.condition_rows(len(x))) for x, a in parts)
        misses.append(pair.b @ pair.y - mean)
    frame = copy.deepcopy(model.preconditioner)
    frame.target_mean[0] += torch.stack(misses).mean(0)
    return Model(frame, model.network, model.inverse_network)


def _centre_on_spikes(means: np.ndarray, points: np.ndarray) -> None:
    for j, values in enumerate(points.T):
        if found := spikes(values, (values.min(), values.max())):
            means[:, j] = found[0]


def _stays_definite(fitted: np.ndarray, roots: np.ndarray) -> bool:
    return all(linalg.eigvalsh(a, b)[0] > 0.2 for a, b in zip(fitted, roots, strict=True))
