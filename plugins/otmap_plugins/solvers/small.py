"""Problems small enough for their matrix, where a call's overhead is most of its time."""

import sys

import numpy as np

from otmap.toolkit import kernel
from otmap_plugins.solvers.certificate import Solution, certify
from otmap_plugins.solvers.masses import Entries, Masses
from otmap_plugins.solvers.simplex.dense import solve_dense
from otmap_plugins.solvers.vectors import half_length, least_of

#: From this dimension and this many terms in all, a matrix product is the faster way to the costs.
_PRODUCT_DIMENSIONS, _PRODUCT_TERMS = 24, 300_000


def cost_matrix(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, float]:
    """The costs, and a bound on the terms that may have cancelled in them."""
    if x.shape[1] < _PRODUCT_DIMENSIONS or x.size * len(y) < _PRODUCT_TERMS:
        costs = np.zeros((len(x), len(y)))
        _add_squares(x, np.ascontiguousarray(y.T), costs)
        return costs, 0.0
    # NumPy's threads would wait for torch's, which keep spinning after the caller's last step.
    if torch := sys.modules.get("torch"):
        costs = (torch.from_numpy(x) @ torch.from_numpy(y).T).numpy()
    else:
        costs = x @ y.T
    return costs, _from_products(x, y, costs, np.empty(len(y)))


@kernel
def _add_squares(x: np.ndarray, columns: np.ndarray, costs: np.ndarray) -> None:
    for i in range(len(x)):
        for d in range(len(columns)):
            for j in range(columns.shape[1]):
                costs[i, j] += (x[i, d] - columns[d, j]) ** 2 / 2


@kernel
def _from_products(x: np.ndarray, y: np.ndarray, costs: np.ndarray, lengths: np.ndarray) -> float:
    largest = 0.0
    for j in range(len(y)):
        lengths[j] = half_length(y, j)
        largest = max(largest, lengths[j])
    for i in range(len(x)):
        own = half_length(x, i)
        for j in range(len(y)):
            costs[i, j] = max(own + lengths[j] - costs[i, j], 0.0)
        largest = max(largest, own)
    return 2 * largest


def has_wide_range(costs: np.ndarray) -> bool:
    some = sorted(map(abs, costs.ravel()[:: 1 + costs.size // 29].tolist()))
    return bool(costs.max() > 1e9 * some[len(some) // 2])


def solve_small(costs: np.ndarray, masses: Masses, terms: int) -> Solution:
    n, m = costs.shape
    values, prices, choices = np.empty(n), np.zeros(m), np.empty(n, np.int64)
    _first_prices(costs, prices)
    if masses.is_assignment:
        _assign(costs, prices, choices, *np.full((2, m), -1), *np.empty((2, m)))
        plan, unplaced = Entries(np.arange(n), choices, masses.a), 0
    else:
        plan, unplaced = solve_dense(costs, masses, prices)
    _best(costs, prices, values)
    return certify(plan, costs[plan.rows, plan.columns], values, prices, masses, terms, unplaced)


@kernel
def _first_prices(costs: np.ndarray, prices: np.ndarray) -> None:
    """Take out each column's mean, which undoes a shift between the clouds."""
    n, m = costs.shape
    for i in range(n):
        for j in range(m):
            prices[j] -= costs[i, j] / n


@kernel
def _best(costs: np.ndarray, prices: np.ndarray, values: np.ndarray) -> None:
    for i in range(len(costs)):
        least = np.inf
        for j in range(len(prices)):
            least = min(least, costs[i, j] + prices[j])
        values[i] = least


@kernel
def _assign(
    costs: np.ndarray,
    prices: np.ndarray,
    choices: np.ndarray,
    owners: np.ndarray,
    before: np.ndarray,
    distances: np.ndarray,
    open_prices: np.ndarray,
) -> None:
    """Shortest augmenting paths (Jonker and Volgenant, 1987), in loops that vectorise."""
    m = len(prices)
    for start in range(m):
        for j in range(m):
            distances[j], open_prices[j] = np.inf, prices[j]
        i, reached, base = start, 0.0, 0.0
        while True:
            # A closed column has an infinite open price, and its distance moves into `prices`.
            for j in range(m):
                distance = base + costs[i, j] + open_prices[j]
                before[j] = i if distance < distances[j] else before[j]
                distances[j] = distance if distance < distances[j] else distances[j]
            reached = least_of(distances)
            at = 0
            while distances[at] != reached:
                at += 1
            if owners[at] < 0:
                break
            i = owners[at]
            base = reached - costs[i, at] - prices[at]
            prices[at] -= reached
            distances[at] = open_prices[at] = np.inf
        for j in range(m):
            prices[j] += reached if open_prices[j] == np.inf else 0.0
        while True:
            i = before[at]
            owners[at], choices[i], at = i, at, choices[i]
            if i == start:
                break
