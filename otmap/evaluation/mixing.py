"""Whether a map turns one population into another."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from otmap.interfaces.batch import Pair
from otmap.samples.labels import labels_of
from otmap.samples.populations.census import Census
from otmap.samples.resampling import weighted_order

_ROWS, _NEIGHBOURS = 4000, 15
#: The surplus that counts as large across deep gaps or labels, and across any gap.
_ACROSS_FAMILIES, _ACROSS_POPULATIONS = 0.04, 0.12
#: Shallow gaps count only between populations of much the same shape on both sides.
_OVERLAP, _OVERLAP_WITHOUT_FAMILIES, _DISTANCE = 0.8, 0.92, 0.3

Move = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Mixing:
    #: The share of the source that the map takes into other populations.
    crossed: float
    #: Whether the samples' shares differ much, and whether the map evens them out.
    uneven: bool
    mixed: bool


def measure_mixing(
    move: Move, pair: Pair, census: Census, rng: np.random.Generator
) -> Mixing | None:
    """None where the samples have no populations in common to speak of."""
    if not census.corresponds:
        return None
    rows = weighted_order(pair.a.numpy(), rng, min(_ROWS, len(pair.x)))
    before = census.memberships[0][rows].mean(0)
    after = census.classifiers[1](move(pair.x[rows]).numpy()).mean(0)
    reached = census.shares[0] + after - before
    least = _OVERLAP if census.families.shape[1] > 1 else _OVERLAP_WITHOUT_FAMILIES
    levels = [(True, _ACROSS_FAMILIES)]
    if census.names:
        levels.append((False, _ACROSS_FAMILIES if census.certain.all() else _ACROSS_POPULATIONS))
    elif census.overlap >= least and census.distance <= _DISTANCE:
        levels.append((False, _ACROSS_POPULATIONS))
    large = [(deep, bar) for deep, bar in levels if census.surplus(None, deep) >= bar]
    return Mixing(
        max(census.surplus(reached, deep) for deep, _ in levels),
        bool(large),
        any(census.surplus(reached, deep) >= bar / 2 for deep, bar in large),
    )


def label_agreement(
    move: Move, part: Pair, whole: Pair, census: Census, rng: np.random.Generator
) -> np.ndarray:
    """Counts of `part`'s labelled source points: all, and those among their own before and after.

    A point is among its own if most of its nearest targets are. Labels that the target lacks
    do not count.
    """
    present = np.unique(np.concatenate(labels_of(whole)))
    places = np.searchsorted(present[present >= 0], own := labels_of(part)[0])
    targets = rng.permutation(len(whole.y))[: 2 * _ROWS]
    theirs = census.memberships[1][targets].argmax(1)
    common = np.flatnonzero(np.bincount(theirs) >= _NEIGHBOURS)
    rows = rng.permutation(np.flatnonzero((own >= 0) & np.isin(places, common)))[: _ROWS // 2]
    if not len(rows):
        return np.zeros(3)
    # A label's votes count as if it were as common in the target as in the source.
    say = census.shares[0] / np.maximum(census.shares[1], _NEIGHBOURS / len(targets)) + 1e-3
    counts, centre = [len(rows)], whole.y.mean(0)
    for points in (part.x[rows], move(part.x[rows])):
        distances = torch.cdist(points - centre, whole.y[targets] - centre)
        votes = torch.from_numpy(theirs)[distances.topk(_NEIGHBOURS, largest=False).indices]
        tally = votes.new_zeros(len(rows), len(say)).scatter_add_(1, votes, torch.ones_like(votes))
        counts.append(int(((tally.numpy() * say).argmax(1) == places[rows]).sum()))
    return np.array(counts)
