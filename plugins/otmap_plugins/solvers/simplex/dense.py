"""The simplex on a small matrix, in one call. Few nodes pivot fastest in a plain linked tree."""

from typing import NamedTuple

import numpy as np

from otmap.toolkit import kernel
from otmap_plugins.solvers.masses import Entries, Masses

#: A reduced cost within this share of the costs' size may be rounding.
_NOISE = 2e-15
#: The arcs that are compared for a pivot, in square roots of their number.
_WINDOW = 2


class _Tree(NamedTuple):
    """Nodes, `flow`, `step` and `own` are as in `tree.Tree`. A link to no node is -1."""

    parent: np.ndarray
    flow: np.ndarray
    depth: np.ndarray
    first_child: np.ndarray
    later: np.ndarray
    earlier: np.ndarray
    queue: np.ndarray
    step: np.ndarray
    own: np.ndarray


def solve_dense(costs: np.ndarray, masses: Masses, prices: np.ndarray) -> tuple[Entries, int]:
    """The plan, and any mass that it left unplaced. The first `prices` become its duals."""
    nodes = sum(costs.shape) + 1
    links, reals = np.full((10, nodes), -1, np.int64), np.zeros((2, nodes))
    count, unplaced = _solve(costs, masses.a, masses.b, prices, links, reals)
    return Entries(links[7, :count], links[8, :count], links[9, :count]), unplaced


@kernel
def _solve(
    costs: np.ndarray,
    a: np.ndarray,
    b: np.ndarray,
    prices: np.ndarray,
    links: np.ndarray,
    reals: np.ndarray,
) -> tuple[int, int]:
    """The first `links` hold the tree, and the last three get the plan's entries."""
    t = _Tree(
        links[0], links[1], links[2], links[3], links[4], links[5], links[6], reals[0], reals[1]
    )
    n, m = costs.shape
    noise, asked = _NOISE * _plant(t, costs, a, b, prices), t.own[n:]
    i, idle, window = 0, 0, _WINDOW * np.sqrt(n / m)
    # Rounding could make pivots go round for ever. The certificate tells where they got to.
    for _ in range(100 * n * m):
        best, tail, head, rows = -noise, -1, 0, 0
        while idle < n and (tail < 0 or rows < window):
            for j in range(m):
                reduced = costs[i, j] + asked[j] - t.own[i]
                if reduced < best:
                    best, tail, head = reduced, i, j
            i, idle, rows = i + 1 if i + 1 < n else 0, idle + 1, rows + 1
        if tail < 0:
            break
        _pivot(t, tail, n + head, costs[tail, head])
        idle = 0
    for j in range(m):
        prices[j] = asked[j] - asked[0]
    count = unplaced = 0
    for node in range(n + m):
        above, flow = t.parent[node], t.flow[node]
        if above == n + m:
            unplaced += max(flow, 0)
        elif max(flow, ~flow):
            links[7, count], links[8, count] = min(node, above), max(node, above) - n
            links[9, count], count = max(flow, ~flow), count + 1
    return count, unplaced


@kernel
def _plant(t: _Tree, costs: np.ndarray, a: np.ndarray, b: np.ndarray, prices: np.ndarray) -> float:
    """Sources go to their choices, and misfits pay at the root. Returns the costs' size."""
    n, m = costs.shape
    low = high = costs[0, 0]
    for j in range(m):
        t.flow[n + j] = -b[j]
    for i in range(n):
        least, at = np.inf, 0
        for j in range(m):
            low, high = min(low, costs[i, j]), max(high, costs[i, j])
            if costs[i, j] + prices[j] < least:
                least, at = costs[i, j] + prices[j], j
        t.flow[i], t.step[i], t.flow[n + at] = a[i], costs[i, at], t.flow[n + at] + a[i]
        _hang(t, i, n + at)
    pressure = 2 * (high - low) if high > low else 1.0
    for node in range(n, n + m):
        t.step[node] = prices[node - n] + (pressure if t.flow[node] >= 0 else -pressure)
        t.flow[node] -= t.flow[node] < 0
        _hang(t, node, n + m)
        _settle(t, node)
    return pressure + abs(high)


@kernel
def _hang(t: _Tree, node: int, host: int) -> None:
    earlier, later = t.earlier[node], t.later[node]
    if later >= 0:
        t.earlier[later] = earlier
    if earlier >= 0:
        t.later[earlier] = later
    elif t.parent[node] >= 0:
        t.first_child[t.parent[node]] = later
    t.parent[node], t.earlier[node], t.later[node] = host, -1, t.first_child[host]
    if t.first_child[host] >= 0:
        t.earlier[t.first_child[host]] = node
    t.first_child[host] = node


@kernel
def _settle(t: _Tree, top: int) -> None:
    """The depths and potentials of a subtree."""
    t.queue[0], done, count = top, 0, 1
    while done < count:
        node = np.uint64(t.queue[done])
        above, child, done = np.uint64(t.parent[node]), t.first_child[node], done + 1
        t.own[node], t.depth[node] = t.own[above] + t.step[node], t.depth[above] + 1
        while child >= 0:
            t.queue[count], count, child = child, count + 1, t.later[child]


@kernel
def _pivot(t: _Tree, tail: int, head: int, cost: float) -> None:
    """By the same rule as `tree.pivot`."""
    u, v, tail_cut, head_cut = tail, head, 0, 0
    tail_room = head_room = np.uint64(2**63)
    while u != v:
        if t.depth[u] > t.depth[v]:
            room = np.uint64(t.flow[u])
            tail_cut, tail_room = u if room < tail_room else tail_cut, min(room, tail_room)
            u = t.parent[u]
        else:
            room = np.uint64(~t.flow[v])
            head_cut, head_room = v if room <= head_room else head_cut, min(room, head_room)
            v = t.parent[v]
    amount = np.int64(min(tail_room, head_room))
    for node, change in ((tail, -amount), (head, amount)):
        while node != u:
            t.flow[node], node = t.flow[node] + change, t.parent[node]
    if tail_room < head_room:
        cut, top, host, flow, step = tail_cut, tail, head, amount, cost
    else:
        cut, top, host, flow, step = head_cut, head, tail, ~amount, -cost
    node, end = top, t.parent[cut]
    while node != end:
        above = t.parent[node]
        _hang(t, node, host)
        t.flow[node], flow = flow, ~t.flow[node]
        t.step[node], step = step, -t.step[node]
        host, node = node, above
    _settle(t, top)
