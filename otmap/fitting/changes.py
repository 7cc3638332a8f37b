"""Among many columns most differ only by chance, and a map that followed that would add noise."""

import numpy as np

from otmap.samples.wide import WideSample

#: The variances of a real difference, in units of its sampling variance, that the prior mixes.
_PRIOR_VARIANCES = np.append(0, 2.0 ** np.arange(-2, 24))
_EM_STEPS = 50


def real_shares(own: WideSample, other: WideSample) -> np.ndarray:
    """For each column, the share of the samples' difference that is likely to be real.

    It is the posterior shrinkage under a mixture of normal priors, fitted to all the columns
    (Stephens, 2017). A column counts by its mean or by its variance, whichever differs more.
    """
    squares, rows = np.empty(own.dim), len(own) + len(other)
    for (some, x), (_, y) in zip(own.columns(rows), other.columns(rows), strict=True):
        spreads = (np.square(values - values.mean(0)) for values in (x, y))
        squares[some] = np.maximum(_squared_z(x, y), _squared_z(*spreads))
    totals = 1 + _PRIOR_VARIANCES
    likelihoods = np.exp(-squares.clip(max=totals[-1])[:, None] / (2 * totals)) / np.sqrt(totals)
    posterior = likelihoods / likelihoods.sum(1, keepdims=True)
    for _ in range(_EM_STEPS):
        posterior = likelihoods * posterior.mean(0)
        posterior /= posterior.sum(1, keepdims=True)
    return posterior @ (_PRIOR_VARIANCES / totals)


def _squared_z(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.square(x.mean(0) - y.mean(0)) / (x.var(0) / len(x) + y.var(0) / len(y) + 1e-300)


def blended(own: np.ndarray, other: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """In each column, that share of `other`'s values and the rest of `own`'s, evenly by rank."""
    count = max(len(own), len(other))
    taken, places = np.rint(shares * count), np.arange(count)[:, None] + 0.5
    levels = places / taken.clip(min=1), (places - taken) / (count - taken).clip(min=1)
    theirs, ours = (
        np.take_along_axis(np.sort(side, 0), (at * len(side)).astype(int).clip(0, len(side) - 1), 0)
        for side, at in zip((other, own), levels, strict=True)
    )
    return np.where(places < taken, theirs, ours)
