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
from otmap.transport.model import CHUNK_ROWS, Model
from otmap.transport.preconditioner import CONDITION_REACH, Preconditioner, condition_features

_Term = tuple[int, float, int]
_CONSTANT: _Term = (0, -2 * CONDITION_REACH, 0)
_MAX_KNOTS = 8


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
    terms, solve = [_CONSTANT], np.ones((1, 1))
    if len(pairs) > 1:
        conditions = torch.stack([pair.condition for pair in pairs if pair.condition is not None])
        root = roots.mean(0)
        means = [source_means @ root, np.linalg.solve(root, target_means.T).T / gain]
        relative = np.linalg.solve(root, roots).reshape(len(pairs), -1)
        terms = _best_terms(conditions, np.hstack([*means, relative]))
        features = _features(conditions, terms)
        solve = _least_squares(features)
        if not _stays_definite(np.tensordot(features @ solve, roots, 1), roots):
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


def _features(conditions: torch.Tensor, terms: list[_Term]) -> np.ndarray:
    return condition_features(conditions, torch.tensor(terms, dtype=torch.float64)).numpy()


def _least_squares(features: np.ndarray) -> np.ndarray:
    """The matrix from values to coefficients. A constant goes to the first term alone."""
    centre = features[:, 1:].mean(0)
    slopes = np.linalg.pinv(features[:, 1:] - centre, rcond=1e-6)
    return np.vstack([1 / len(features) - centre @ slopes, slopes])


def _best_terms(conditions: torch.Tensor, values: np.ndarray) -> list[_Term]:
    """A broken line or a polynomial in each column: whichever best predicts a left-out pair."""
    levels = [np.unique(column) for column in conditions.numpy().T]
    lines = [(i, -CONDITION_REACH, 1) for i, level in enumerate(levels) if len(level) > 1]
    broken = [
        (i, float(knot), 1)
        for i, level in enumerate(levels)
        for knot in np.quantile(level, np.linspace(0, 1, min(len(level), _MAX_KNOTS)))[1:-1]
    ]
    if max(map(len, levels)) <= 4:
        return [_CONSTANT, *lines, *broken]
    choices = [[_CONSTANT, *lines, *broken]] + [
        [_CONSTANT, *lines]
        + [
            (i, -CONDITION_REACH, power)
            for i, level in enumerate(levels)
            for power in range(2, min(degree, len(level) - 2) + 1)
        ]
        for degree in (1, 2, 3, 4)
    ]
    return min(choices, key=lambda terms: _left_out_error(_features(conditions, terms), values))


def _left_out_error(features: np.ndarray, values: np.ndarray) -> float:
    error = 0.0
    for row in range(0, len(features), 1 + len(features) // 64):
        rest = np.arange(len(features)) != row
        predicted = features[row] @ _least_squares(features[rest]) @ values[rest]
        error += float(np.square(predicted - values[row]).sum())
    return error


def _stays_definite(fitted: np.ndarray, roots: np.ndarray) -> bool:
    return all(linalg.eigvalsh(a, b)[0] > 0.2 for a, b in zip(fitted, roots, strict=True))
