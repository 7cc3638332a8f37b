"""Solve on a shortlist of promising pairs, and extend it until the whole matrix agrees."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_matrix

from otmap.toolkit import pot
from otmap_plugins.solvers.geometry import north_west_corner

#: Each point shortlists about this many partners.
_PARTNERS = 24
_ROUNDS = 8
_TOLERANCE = 1e-7


class Flow(NamedTuple):
    rows: np.ndarray
    columns: np.ndarray
    mass: np.ndarray
    #: A proved bound on the cost's excess over the least.
    excess: float


def certified(
    costs: np.ndarray, rows: np.ndarray, columns: np.ndarray, mass: np.ndarray, prices: np.ndarray
) -> Flow:
    paid = costs[rows, columns]
    excess = mass @ (paid - prices[columns] - (costs - prices).min(1)[rows])
    return Flow(rows, columns, mass, float(min(excess, mass @ paid)))


def solve_on_shortlist(
    costs: np.ndarray, a: np.ndarray, b: np.ndarray, u: np.ndarray, v: np.ndarray
) -> Flow | None:
    """The optimal flow, from the rough potentials u and v; None if a few rounds do not find it."""
    found = shortlisted(costs, a, b, u, v)
    return None if found is None else found[0]


def shortlisted(
    costs: np.ndarray, a: np.ndarray, b: np.ndarray, u: np.ndarray, v: np.ndarray
) -> tuple[Flow, np.ndarray] | None:
    """The same, with the columns' potentials."""
    rows, columns, _ = north_west_corner(a, b)  # so that some plan is feasible
    pairs = np.union1d(np.ravel_multi_index((rows, columns), costs.shape), _promising(costs, u, v))
    for _ in range(_ROUNDS):
        where = np.unravel_index(pairs, costs.shape)
        listed = coo_matrix((costs[where], where), shape=costs.shape)
        plan, log = pot().emd(a, b, listed, 2**62, log=True, check_marginals=False)
        if log["warning"]:
            return None
        flow = certified(costs, plan.row, plan.col, plan.data, log["v"])
        if flow.excess <= _TOLERANCE * log["cost"]:
            return flow, log["v"]
        pairs = np.union1d(pairs, _promising(costs, log["u"], log["v"]))
    return None


def _promising(costs: np.ndarray, u: np.ndarray, v: np.ndarray) -> np.ndarray:
    """Flat indices of the pairs with the lowest reduced costs in their row or column."""
    reduced = np.subtract(costs, v)
    reduced -= u[:, None]
    rough = reduced.astype(np.float32)
    return np.flatnonzero((rough < _bar(rough)[:, None]) | (rough < _bar(rough.T)))


def _bar(values: np.ndarray) -> np.ndarray:
    """For each row, a value that about `_PARTNERS` of its entries lie below."""
    # The minima of a few groups bound the row's lowest entries, far faster than a partition.
    groups = min(4 * _PARTNERS, values.shape[1])
    whole = values[:, : values.shape[1] // groups * groups]
    minima = whole.reshape(len(values), -1, groups).min(1)
    return np.sort(minima, axis=1)[:, groups // 4]
