"""The order in which batches join: each once one that shares a population with it has."""

from collections.abc import Mapping

import numpy as np
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial.distance import cdist

#: Cells of a batch that are compared.
SKETCH_ROWS = 300
#: Two batches are as near as this share of their cells are to each other.
_NEAREST = 0.1
#: They are neighbours within this multiple of the distance that just connects all batches.
_REACH = 1.6


def joining_order(sketches: Mapping[str, np.ndarray], first: str | None) -> list[list[str]]:
    """Rounds of batches, the first of one: by default, the one that covers the others best."""
    names, pooled = list(sketches), np.vstack(list(sketches.values()))
    starts = np.cumsum([0, *map(len, sketches.values())])
    # From each cell to the nearest one of each batch.
    apart = np.array([cdist(pooled, own).min(1) for own in sketches.values()])
    parts = np.split(apart, starts[1:-1], axis=1)
    near = np.array([np.quantile(part, _NEAREST, axis=1) for part in parts])
    near = (near + near.T) / 2 + 1e-300
    linked = near <= _REACH * minimum_spanning_tree(near / near.max()).max() * near.max() * (
        1 + 1e-9
    )
    joined = np.zeros(len(names), bool)
    joined[apart.mean(1).argmin() if first is None else names.index(first)] = True
    rounds = [joined.copy()]
    while not joined.all():
        new = linked[joined].any(0) & ~joined
        rounds.append(new if new.any() else ~joined)
        joined |= rounds[-1]
    return [[names[k] for k in np.flatnonzero(members)] for members in rounds]
