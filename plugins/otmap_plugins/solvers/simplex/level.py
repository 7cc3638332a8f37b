"""Solve one problem from rough prices, on a list of arcs that grows until a search agrees."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from otmap.errors import require
from otmap_plugins.solvers.certificate import Solution, certify
from otmap_plugins.solvers.geometry import middle
from otmap_plugins.solvers.masses import Entries, Masses
from otmap_plugins.solvers.simplex.basis import Basis
from otmap_plugins.solvers.simplex.pricing import Arcs, new_arcs, optimise
from otmap_plugins.solvers.simplex.search import Search, Shortlists

#: The root's first pressure on a sink, in widths of a shortlist, and its growth at each stage.
_FIRST_PRESSURE, _GROWTH = 0.3, 2.5
#: Stages between two searches, while mass goes through the root, and before the first.
_STAGES, _FIRST_STAGES = 5, 3
_BUYERS, _NEW_PARTNERS = 4, 8
#: A search also lists the arcs within this many widths of gaining: while pressing, and after.
_REACH = 1.0, 0.2
#: A coarse level is solved to this share of a width, or of the cost.
_COARSE_WIDTHS, _COARSE_COST = 0.02, 1e-4
#: Rounds with no gain after which rounding is to blame.
_PATIENCE = 12


class Start(NamedTuple):
    prices: np.ndarray
    #: For each sink, a source that is near to buying it.
    buyers: np.ndarray
    #: Some plan, and its entries' costs. With its arcs in the list, all the mass can be placed.
    plan: Entries
    costs: np.ndarray


@dataclass
class Level:
    forward: Search
    backward: Search
    masses: Masses
    #: The squares that a cost is the sum of.
    terms: int
    #: The prices are only fair, as in many dimensions, so an early second search pays.
    unsure: bool = False
    #: Some points are so far out that their own shortlists give no scale.
    wide: bool = False

    def solve(
        self, start: Start, tolerance: float | None, report: Callable[[float], None]
    ) -> tuple[Solution, np.ndarray]:
        """Also returns each sink's buyer. With no `tolerance`, the result only starts another."""
        basis, arcs, known, buyers, widths = self._opened(start)
        usual, slivers = middle(widths), self.masses.error if tolerance else 0
        pressure, stages = _FIRST_PRESSURE * widths[buyers], 2 if self.unsure else _FIRST_STAGES
        unplaced, cost = basis.unplaced(), middle(abs(start.costs))
        best, stalled, done = None, 0, 0
        while True:
            # Finer than the gap needs, or one far outlier would excuse any plan for the rest.
            slack = min(tolerance * cost, 1e-5 * usual) if tolerance else _COARSE_COST * cost
            for _ in range(stages):
                if unplaced > slivers:
                    basis.press(pressure)
                    pressure = pressure * _GROWTH
                optimise(basis.tree, arcs, min(slack, _COARSE_WIDTHS * usual) / 4)
                report(1 - 0.75 ** (done := done + 1))
                if (unplaced := basis.unplaced()) <= slivers:
                    basis.centre()
                    break
            require(np.isfinite(pressure).all(), "The costs overflow. Rescale the points.")
            placed, stages = unplaced <= slivers, _STAGES
            values, prices = basis.values.copy(), basis.prices.copy()
            found = self.forward(prices, _NEW_PARTNERS, buyers, values + _REACH[placed] * widths)
            if placed:
                least = found.values[:, 0].copy()
                now = certify(*basis.plan(), least, prices, self.masses, self.terms, unplaced)
                stalled = 0 if best is None or now.cost < best.cost else stalled + 1
                best, cost = now, now.cost
                goal = (
                    tolerance * cost if tolerance else _COARSE_WIDTHS * usual + _COARSE_COST * cost
                )
                gain = float((self.masses.a * (values - least)).sum()) / self.masses.total
                settled = gain <= (1e-5 if tolerance else _COARSE_WIDTHS) * usual
                if (settled and (now.excess <= goal or gain <= goal / 100)) or stalled > _PATIENCE:
                    return now, buyers
            more = [_listed(found, known)]
            if (found.values[:, -1] < values).mean() > 0.005 or stalled > 2:
                # Crowded or heavy sources leave some sinks unlisted.
                limits = _REACH[True] * widths[buyers] - prices
                offers = self.backward(-values, _BUYERS, found.others[:, 0], limits)
                more.append(_listed(offers, known, by_sink=True))
            if len(arcs.costs) > 16 * len(basis.tree.parent) and placed:
                own = basis.tree.own
                near = arcs.costs + own[arcs.heads] - own[arcs.tails] < widths[arcs.tails]
                arcs, known = Arcs(*(each[near] for each in arcs)), known[:, :0].copy()
            arcs = arcs.joined(*more)

    def _opened(self, start: Start) -> tuple[Basis, Arcs, np.ndarray, np.ndarray, np.ndarray]:
        """The first basis and arcs, each source's listed sinks, the buyers, and the widths."""
        n, m = self.forward.shape
        size = min(6 if self.unsure else 10, 3 + 14 * m // n)
        found = self.forward(start.prices, size, start.buyers)
        known, prices = found.others, start.prices
        offers = self.backward(-found.values[:, 0], _BUYERS if self.unsure else 2, known[:, 0])
        widths = found.values[:, -1] - found.values[:, 0]
        usual = float(middle(widths) or widths.mean() or abs(start.costs).max() or 1.0)
        widths = np.full(n, usual) if self.wide else np.maximum(widths, 1e-3 * usual)
        if self.wide:  # a far sink starts at the price at which it would sell
            unsold = offers.values[:, 0] + prices > 100 * usual
            prices = np.where(unsold, -offers.values[:, 0], prices)
        arcs = _listed(found, known[:, :0].copy()).joined(
            _listed(offers, known, by_sink=True),
            new_arcs(start.plan.rows, start.plan.columns, start.costs, known),
        )
        basis = Basis(self.masses, known[:, 0], found.costs[:, 0], prices)
        return basis, arcs, known, offers.others[:, 0].copy(), widths


def _listed(found: Shortlists, known: np.ndarray, by_sink: bool = False) -> Arcs:
    owners = np.arange(len(found.others), dtype=np.uint32).repeat(found.others.shape[1])
    ends = (found.others, owners) if by_sink else (owners, found.others)
    return new_arcs(ends[0], ends[1], found.costs, known)
