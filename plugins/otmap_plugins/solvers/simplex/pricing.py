"""The list of arcs that may enter, and the pivots that make a tree optimal for it."""

from typing import NamedTuple

import numpy as np

from otmap.toolkit import kernel
from otmap_plugins.solvers.simplex.tree import BLOCKS, WASTE, Tree, pivot, refresh

#: Work between two returns to Python, where Ctrl-C is heard.
_SPELL = 30_000_000
#: Expensive pivots justify comparing more arcs for each: a minimum, and a number for each step
#: of a pivot's work.
_LEAST_WINDOW, _PACE = 32, 0.6
#: A reduced cost within this share of its terms may be rounding.
_NOISE = 2e-14


class Arcs(NamedTuple):
    """From source nodes to sink nodes."""

    tails: np.ndarray
    heads: np.ndarray
    costs: np.ndarray

    def joined(self, *others: "Arcs") -> "Arcs":
        return Arcs(*map(np.concatenate, zip(self, *others, strict=True)))


def new_arcs(rows: np.ndarray, columns: np.ndarray, costs: np.ndarray, known: np.ndarray) -> Arcs:
    """The pairs of finite cost that are not among each source's `known` sinks."""
    tails, heads = (np.array(each, np.uint32).ravel() for each in (rows, columns))
    arcs = Arcs(tails, heads, costs.flatten())
    count = _keep_new(arcs, known)
    return Arcs(*(each[:count] for each in arcs))


@kernel
def _keep_new(arcs: Arcs, known: np.ndarray) -> int:
    count = 0
    for k in range(len(arcs.costs)):
        i, j, cost = arcs.tails[k], arcs.heads[k], arcs.costs[k]
        new = cost < np.inf
        for place in range(known.shape[1] if new else 0):
            new &= known[i, place] != j
        arcs.tails[count], arcs.heads[count], arcs.costs[count] = i, len(known) + j, cost
        count += new
    return count


def optimise(tree: Tree, arcs: Arcs, slack: float) -> None:
    """Pivot until no arc's reduced cost is below `-slack`. The potentials are then in `own`."""
    place = 0
    # Rounding could make pivots go round for ever. The certificate tells where they got to.
    for _ in range(10 + len(tree.parent) // 20):
        if (place := _improve(tree, arcs, slack, place, _PACE)) < 0:
            break
    refresh(tree)


@kernel
def _improve(t: Tree, arcs: Arcs, slack: float, place: int, pace: float) -> int:
    """Bring in the best arc of each window. Returns the place reached, or -1 if no arc gains."""
    count, idle, work, usual = len(arcs.costs), 0, 0, 10.0
    while idle < count and work < _SPELL:
        end, best, at = min(place + _LEAST_WINDOW + int(pace * usual), count), -slack, -1
        for k in range(np.uint64(place), np.uint64(end)):
            tail, head = arcs.tails[k], arcs.heads[k]
            reduced = (
                arcs.costs[k]
                + (t.own[head] + t.offset[t.block[head]])
                - (t.own[tail] + t.offset[t.block[tail]])
            )
            if reduced < best:
                best, at = reduced, np.int64(k)  # type: ignore[assignment]
        idle, work, place = idle + end - place, work + end - place, end % count
        if at < 0 or best > -_NOISE * (abs(arcs.costs[at]) + abs(t.own[arcs.heads[at]])):
            continue
        effort = pivot(t, arcs.tails[at], arcs.heads[at], arcs.costs[at], best)
        idle, work, usual = 0, work + effort, usual + (effort - usual) / 64
        if t.counts[WASTE] > 6 * len(t.parent) or t.counts[BLOCKS] + 4 >= len(t.last):
            refresh(t)
    return place if idle < count else -1
