"""Set points aside, to stop training, choose a method and diagnose the result."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from otmap.interfaces.batch import Pair
from otmap.samples.labels import subset
from otmap.training.settings import Settings

#: From this many rows a side, a tenth is enough, and is not worth a second training to regain.
PLENTY = 10_000
_MOST_HELD_OUT = 5000
_LEAST_ROWS = 10
#: Folds are added until this many rows have been held out in all.
_ENOUGH_TO_CHOOSE = 500
_MOST_FOLDS = 5


@dataclass(frozen=True, eq=False)
class Fold:
    train: list[Pair]
    #: Only the pairs that are large enough to spare some points.
    held_out: list[Pair]
    #: Where those are among all the pairs.
    places: list[int] = field(default_factory=list)


def has_plenty(pairs: Sequence[Pair]) -> bool:
    return sum(min(len(pair.x), len(pair.y)) for pair in pairs) >= PLENTY


def sets_aside(pairs: Sequence[Pair], settings: Settings, scored: bool) -> bool:
    """Whether some points stay out of the final map. That never depends on the diagnosis."""
    return has_plenty(pairs) and (scored or settings.validate)


def needs_folds(pairs: Sequence[Pair], settings: Settings, scored: bool) -> bool:
    return scored or settings.diagnose or sets_aside(pairs, settings, scored)


def make_folds(pairs: Sequence[Pair], seed: int, cross_validate: bool) -> list[Fold]:
    """Splits with disjoint held-out parts; none when the data is too small for any."""
    share = 0.1 if has_plenty(pairs) else 1 / _MOST_FOLDS
    most = max(_MOST_HELD_OUT // len(pairs), 100)
    sizes = [min(len(pair.x), len(pair.y)) for pair in pairs]
    held = sum(min(int(share * size), most) for size in sizes if size >= _LEAST_ROWS)
    if not held:
        return []
    count = min(_MOST_FOLDS, math.ceil(_ENOUGH_TO_CHOOSE / held)) if cross_validate else 1
    folds = [Fold([], []) for _ in range(count)]
    for place, (pair, size) in enumerate(zip(pairs, sizes, strict=True)):
        for number, fold in enumerate(folds):
            if size < _LEAST_ROWS:
                fold.train.append(pair)
                continue
            x = _split(len(pair.x), number, share, most, seed)
            y = _split(len(pair.y), number, share, most, seed + 1)
            fold.train.append(subset(pair, (x[0], y[0])))
            fold.held_out.append(subset(pair, (x[1], y[1])))
            fold.places.append(place)
    return folds


def _split(rows: int, number: int, share: float, most: int, seed: int) -> list[np.ndarray]:
    # The order depends on the size alone, so a shared control is split alike in every pair.
    order = np.random.default_rng([seed, 4]).permutation(rows)
    size = min(int(share * rows), most)
    held = slice(number * size, (number + 1) * size)
    return [np.delete(order, held), order[held]]
