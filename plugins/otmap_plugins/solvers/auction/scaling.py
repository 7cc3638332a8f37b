"""Run the auction from coarse clouds to fine ones, and from a large epsilon to a small one."""

import math
from typing import NamedTuple

import numpy as np

from otmap_plugins.solvers.auction.kernels import SCAN_WORK, bid, survey
from otmap_plugins.solvers.auction.market import Market, open_market
from otmap_plugins.solvers.certificate import Solution, certify
from otmap_plugins.solvers.geometry import middle
from otmap_plugins.solvers.masses import Entries, Masses
from otmap_plugins.solvers.ordering import spatial_order

_SHORTLIST = 16
_COARSEST = 200
#: A first price is what the bidder of this rank would pay.
_PRICE_RANK = 10
#: A coarse level is solved to this share of its bidders' typical range of values.
_COARSE_PRECISION = 0.03
_SHRINK, _GROW = 5.0, 5.0
#: Work for each bidder, in scans, after which a phase counts as a price war: the first, then later.
_FIRST_BUDGET, _LATER_BUDGET = 3, 15
_MOST_PHASES = 60
#: Costs of unit clouds below this are rounding.
RESOLUTION = 1e-28


class Assignment(NamedTuple):
    """Each bidder's object, the objects' prices, and a bound on the mean excess cost."""

    targets: np.ndarray
    prices: np.ndarray
    excess: float


def assign(x: np.ndarray, y: np.ndarray, tolerance: float, effort: float) -> Assignment:
    """Match centred clouds of unit size, giving up after `effort` scans' work for each bidder."""
    found = match(x, y, tolerance, effort)
    return Assignment(found.plan.columns, found.prices, found.excess)


def match(x: np.ndarray, y: np.ndarray, tolerance: float, effort: float) -> Solution:
    """The same, with the whole certificate."""
    n, (rows, columns) = len(x), map(spatial_order, (x, y))
    market = _solve(x[rows], y[columns], tolerance, effort)
    targets, (values, prices), ones = np.empty_like(rows), np.empty((2, n)), np.ones(n, np.int64)
    targets[rows[market.owners]], prices[columns] = columns, market.prices
    values[rows] = best_values(market)[1]
    plan = Entries(np.arange(n), targets, ones)
    costs = _half_squares(x - y[targets])
    return certify(plan, costs, values, prices, Masses(ones, ones, 0), x.shape[1])


def best_values(market: Market) -> tuple[np.ndarray, np.ndarray]:
    choices, values = np.empty(len(market.x), np.int64), np.empty(len(market.x))
    survey(market, choices, values)
    return choices, values


def _half_squares(steps: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", steps, steps) / 2


def _solve(x: np.ndarray, y: np.ndarray, tolerance: float | None, effort: float) -> Market:
    n = len(x)
    prices, buyers = _coarse_prices(x, y, effort) if n > _COARSEST else _gaussian_prices(x, y)
    market = open_market(x, y, prices, buyers, _SHORTLIST)
    values = best_values(market)[1]
    spacing = max(min(middle(market.cutoffs - values), 1), 1e-9)
    epsilon, last = spacing, math.inf
    for _ in range(_MOST_PHASES):
        last = epsilon = _phase(market, epsilon, last)
        costs = _half_squares(x.take(market.owners, 0) - y)
        cost = float(costs.sum()) / n
        if tolerance is None:
            goal = _COARSE_PRECISION * spacing
            if epsilon <= 1.05 * goal:
                break
        else:
            goal = tolerance * cost
            if cost <= RESOLUTION:
                break
            if epsilon <= 2 * goal:
                # Weak duality: no plan costs less than the mean best value less the mean price.
                best = best_values(market)[1][market.owners]
                if (costs + market.prices - best).mean() <= 0.99 * goal:
                    break
                goal = min(goal, epsilon / 2)
        spent = (market.work[0] / SCAN_WORK + market.work[1]) / n
        if spent > effort or epsilon < 1e-15 * middle(np.abs(market.prices) + costs):
            break
        phases = math.ceil(math.log(epsilon / goal, _SHRINK))
        epsilon *= (goal / epsilon) ** (1 / phases)
    return market


def _phase(market: Market, epsilon: float, last: float) -> float:
    """Assign everyone anew. A price war raises epsilon, which ends it; returns the final one."""
    waiting = len(market.x)
    market.owners[:], market.waiting[:] = -1, np.arange(waiting)
    budget = SCAN_WORK * waiting * (_FIRST_BUDGET if last == math.inf else _LATER_BUDGET)
    wars = 0
    while waiting := bid(market, waiting, epsilon, budget):
        wars += 1
        if last == math.inf:
            epsilon *= _GROW
        else:
            # Staying below the last epsilon makes progress, but must not hold for ever.
            epsilon = min(2 * epsilon, last / 2) if wars < 50 else 2 * epsilon
    return epsilon


def _coarse_prices(x: np.ndarray, y: np.ndarray, effort: float) -> tuple[np.ndarray, np.ndarray]:
    """Solve for a quarter of the points, and price each object by its keenest bidders."""
    few_x, few_y = _one_of_four(x), _one_of_four(y)
    coarse = _solve(few_x, few_y, None, effort)
    partners = np.empty_like(few_y)
    partners[coarse.owners] = few_y
    reverse = open_market(y, few_x, -best_values(coarse)[1], partners, _PRICE_RANK)
    choices, _ = best_values(reverse)
    # Where bidders are sparse the top offer is unsure, so go below it: one bid cures a low price,
    # but a high one lasts until every other price has risen.
    return -reverse.cutoffs, few_x[choices]


def _one_of_four(points: np.ndarray) -> np.ndarray:
    """Of each cell, the point second nearest the centre: a mean would have too short a radius."""
    cells = points[: len(points) // 4 * 4].reshape(-1, 4, points.shape[1])
    return cells[np.arange(len(cells)), np.einsum("ijk,ijk->ij", cells, cells).argsort(1)[:, 1]]


def _gaussian_prices(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The prices that would be right if both clouds were Gaussian."""
    dim = x.shape[1]
    if 2 * dim > len(x):
        return np.zeros(len(y)), y

    def power(matrix: np.ndarray, exponent: float) -> np.ndarray:
        values, vectors = np.linalg.eigh(matrix)
        return (vectors * np.maximum(values, 1e-12) ** exponent) @ vectors.T

    source, target = (p.T @ p / len(p) + 1e-4 / dim * np.eye(dim) for p in (x, y))
    root, inverse_root = power(target, 0.5), power(target, -0.5)
    buyers = y @ (inverse_root @ power(root @ source @ root, 0.5) @ inverse_root)
    return np.einsum("ij,ij->i", buyers - y, y) / 2, buyers
