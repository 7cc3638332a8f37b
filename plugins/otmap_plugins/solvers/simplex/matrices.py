"""Any matrix of costs, from coarse to fine. Rows with like costs make a cell, and so do columns."""

from collections.abc import Callable

import numpy as np

from otmap.toolkit import kernel
from otmap_plugins.solvers.certificate import Solution
from otmap_plugins.solvers.masses import Masses, shared_out, staircase
from otmap_plugins.solvers.ordering import spatial_order
from otmap_plugins.solvers.simplex.level import Level, Start
from otmap_plugins.solvers.simplex.multiscale import turned
from otmap_plugins.solvers.simplex.search import ColumnSearch, MatrixSearch

_CELL, _COARSEST = 4, 150
#: A row is placed by its costs to so many columns, along their leading principal axes.
_LANDMARKS, _AXES = 32, 8
#: A first price is what the buyer of this rank would pay.
_PRICE_RANK = 2
#: Sums of costs beyond this multiple of the usual one would hide the rest of their cells.
_WIDE = 1e4


def solve_matrix(
    costs: np.ndarray, masses: Masses, tolerance: float, report: Callable[[float], None]
) -> Solution:
    if len(masses.a) < len(masses.b):
        return turned(solve_matrix(costs.T, masses.turned(), tolerance, report))
    costs = np.ascontiguousarray(costs)
    return _level(costs, masses).solve(_start(costs, masses), tolerance, report)[0]


def _level(costs: np.ndarray, masses: Masses) -> Level:
    return Level(MatrixSearch(costs), ColumnSearch(costs), masses, 0, unsure=True, wide=True)


def _start(costs: np.ndarray, masses: Masses) -> Start:
    some = costs[:: 1 + len(costs) // 64]
    some = some - np.median(some, axis=1, keepdims=True)
    if min(costs.shape) <= _COARSEST or np.ptp(some) > _WIDE * np.median(abs(some)):
        plan, prices = staircase(masses.a, masses.b), -np.median(some, axis=0)
        return Start(prices, np.zeros(len(prices), int), plan, costs[plan.rows, plan.columns])
    (rows, a), (columns, b) = _cells(costs, masses.a), _cells(costs.T, masses.b)
    by_cell, fewer = np.zeros((len(a), len(columns))), Masses(a, b, 0)
    _add_rows(costs, rows, masses.a / a[rows], by_cell)
    coarse = np.zeros((len(b), len(a)))
    _add_rows(np.ascontiguousarray(by_cell.T), columns, masses.b / b[columns], coarse)
    coarse = np.ascontiguousarray(coarse.T)
    found, _ = _level(coarse, fewer).solve(_start(coarse, fewer), None, lambda share: None)
    offers = ColumnSearch(by_cell)(-found.values, _PRICE_RANK, np.zeros(len(a), int))
    members = np.empty(len(a), int)
    members[rows] = np.arange(len(rows))
    plan = shared_out(found.plan, masses.a, masses.b, rows, columns)
    paid = costs[plan.rows, plan.columns]
    return Start(-offers.values[:, -1], members[offers.others[:, 0]], plan, paid)


def _cells(costs: np.ndarray, masses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's cell, and the cells' masses. A heavy row, as in a partial plan, is alone."""
    profiles = costs[:, :: 1 + costs.shape[1] // _LANDMARKS]
    # What a row pays everywhere does not bear on the plan.
    profiles = profiles - profiles.mean(1, keepdims=True)
    profiles = profiles - profiles.mean(0)
    profiles /= abs(profiles).max() or 1
    axes = np.linalg.eigh(np.einsum("ij,ik->jk", profiles, profiles))[1][:, -_AXES:]
    order = spatial_order(np.einsum("ij,jk->ik", profiles, axes))
    heavy = masses[order] > _CELL**2 * masses.mean()
    cells = np.empty(len(order), int)
    cells[order] = np.unique(
        np.where(heavy, -1 - order, np.arange(len(order)) // _CELL), return_inverse=True
    )[1]
    totals = np.zeros(cells.max() + 1, np.int64)
    np.add.at(totals, cells, masses)
    return cells, totals


@kernel
def _add_rows(costs: np.ndarray, cells: np.ndarray, shares: np.ndarray, sums: np.ndarray) -> None:
    for i in range(len(costs)):
        cell, share = cells[i], shares[i]
        for j in range(costs.shape[1]):
            sums[cell, j] += share * costs[i, j]
