"""Give pairs the weights, or the strata, that their populations call for."""

from collections.abc import Sequence

import numpy as np
import torch

from otmap.interfaces.batch import Pair
from otmap.samples.labels import marked, subset
from otmap.samples.populations.census import Census
from otmap.samples.populations.discovery import REPEATS, take_census


def take_censuses(
    pairs: Sequence[Pair], names: Sequence[str], seed: int, resolution: float, thorough: bool
) -> list[Census]:
    """One for each pair. Weights need a `thorough` one, and a warning does not."""
    repeats = max(1, min(REPEATS, 2 * REPEATS // len(pairs))) if thorough else 1
    return [take_census(pair, names, seed, resolution, repeats) for pair in pairs]


def shared_part(pair: Pair, census: Census) -> Pair:
    """The points that have a counterpart, weighted so that the sides have the same shares."""
    factors = [census.weights(side) for side in (0, 1)]
    rows = [np.flatnonzero(each) for each in factors]
    if not census.weighs or min(map(len, rows)) < 2:
        return stratified(pair, census)
    return subset(stratified(pair, census), rows, [*map(torch.from_numpy, factors)])


def stratified(pair: Pair, census: Census) -> Pair:
    """The pair with each point's population marked, if it has several that correspond."""
    if census.shares.shape[1] < 2 or not census.corresponds:
        return pair
    return marked(pair, strata=tuple(side.argmax(1) for side in census.memberships))
