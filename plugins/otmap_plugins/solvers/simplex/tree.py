"""The basis of the simplex: a spanning tree whose pivots cost about its square root.

Sources come first, then sinks, then a root that takes or gives what a sink has too much or too
little of. An arc from s to t is tight when potential(s) = cost + potential(t).

A pivot shifts the potentials of a whole subtree. So the tree's Euler tour is kept as a linked
list in blocks, each with an offset, and a large subtree is shifted a block at a time.
"""

from typing import NamedTuple

import numpy as np

from otmap.toolkit import kernel


class Tree(NamedTuple):
    parent: np.ndarray
    #: Of the arc to the parent: its flow if it points there, or else the bitwise inverse of that.
    flow: np.ndarray
    #: A node's potential less its parent's.
    step: np.ndarray
    #: Higher for a parent than for its child. `refresh` makes it the size of the subtree.
    rank: np.ndarray
    #: The tour's elements are the nodes, and after them the two directions of each arc.
    #: `down` is the one that enters a node's subtree, and `down ^ 1` leaves it.
    down: np.ndarray
    following: np.ndarray
    preceding: np.ndarray
    #: Each element's block, and each block's last element.
    block: np.ndarray
    last: np.ndarray
    #: A node's potential is its own part plus its block's offset.
    own: np.ndarray
    offset: np.ndarray
    #: Scratch space for the two sides of a cycle.
    paths: np.ndarray
    #: See the names below.
    counts: np.ndarray


#: Blocks in use, elements in a new block, and work that fresh blocks would have saved.
BLOCKS, BLOCK_SIZE, WASTE = range(3)


def plant(parent: np.ndarray, flow: np.ndarray, step: np.ndarray) -> Tree:
    """The last node is the root, and every parent comes after its children."""
    nodes = len(parent)
    first_arc = nodes + nodes % 2
    elements, block_size = first_arc + 2 * nodes, max(32, int(0.6 * nodes**0.5))
    blocks = 3 * nodes // block_size + 40 * block_size
    tree = Tree(
        parent.astype(np.uint32),
        flow,
        step,
        np.ones(nodes, np.uint32),
        np.arange(first_arc, elements, 2, dtype=np.uint32),
        np.zeros(elements, np.uint32),
        np.zeros(elements, np.uint32),
        np.zeros(elements, np.uint32),
        np.zeros(blocks, np.uint32),
        np.zeros(nodes),
        np.zeros(blocks),
        np.zeros((2, nodes), np.uint32),
        np.array([0, block_size, 0]),
    )
    _first_tour(tree)
    return tree


@kernel
def _link(t: Tree, first: np.uint32, second: np.uint32) -> None:
    t.following[first], t.preceding[second] = second, first


@kernel
def _first_tour(t: Tree) -> None:
    root = np.uint32(len(t.parent) - 1)
    _link(t, root, root)
    for v in range(root - 1, -1, -1):
        down, up = t.down[v], np.uint32(t.down[v] ^ 1)
        _link(t, up, t.following[t.parent[v]])
        _link(t, t.parent[v], down)
        _link(t, down, np.uint32(v))
        _link(t, np.uint32(v), up)


@kernel
def refresh(t: Tree) -> None:
    """Cut the tour into even blocks, and add up the potentials anew, in `own`."""
    root = np.uint32(len(t.parent) - 1)
    for v in range(root):
        t.block[t.down[v]], t.block[t.down[v] ^ 1], t.rank[v] = v, v, 1
    t.rank[root], t.own[root] = 1, 0.0
    element, block, left = root, 0, t.counts[BLOCK_SIZE]
    for _ in range(3 * root + 1):
        if element > root:
            node = t.block[element]
            if element == t.down[node]:
                t.own[node] = t.own[t.parent[node]] + t.step[node]
            else:
                t.rank[t.parent[node]] += t.rank[node]
        t.block[element], t.last[block], t.offset[block] = block, element, 0.0
        element, left = t.following[element], left - 1
        if not left:
            block, left = block + 1, t.counts[BLOCK_SIZE]
    t.counts[BLOCKS], t.counts[WASTE] = block + 1, 0


@kernel
def _start_block(t: Tree, element: np.uint32) -> None:
    before = t.preceding[element]
    old, new = t.block[before], t.counts[BLOCKS]
    end = t.last[old]
    if end == before:
        return
    t.last[old], t.last[new], t.offset[new] = before, end, t.offset[old]
    t.counts[BLOCKS] += 1
    t.block[element], walked = new, 0
    while element != end:
        element, walked = t.following[element], walked + 1
        t.block[element] = new
    t.counts[WASTE] += max(0, walked - t.counts[BLOCK_SIZE])


@kernel
def _unlink(t: Tree, element: np.uint32) -> None:
    if t.last[t.block[element]] == element:
        t.last[t.block[element]] = t.preceding[element]
    _link(t, t.preceding[element], t.following[element])


@kernel
def _move_tour(t: Tree, cut: np.uint32, top: np.uint32, host: np.uint32, shift: float) -> int:
    """Hang the subtree of `cut` by its node `top` from `host`, and shift its potentials.

    Returns a measure of the work.
    """
    down, up, nodes = t.down[cut], np.uint32(t.down[cut] ^ 1), len(t.parent)
    first, end = t.following[down], t.preceding[up]
    _unlink(t, down)
    _unlink(t, up)
    before, after = t.preceding[first], t.following[end]
    element, work = first, 0
    while element != after and work < t.counts[BLOCK_SIZE]:
        element, work = t.following[element], work + 1
    small, element = element == after, first
    if small:
        home = t.block[host]
        shift -= t.offset[home]
        while element != after:
            old = t.block[element]
            if t.last[old] == element:
                t.last[old] = before
            if element < nodes:
                t.own[element] += t.offset[old] + shift
            t.block[element], element = home, t.following[element]
    else:
        for start in (first, top, after, t.following[host]):
            _start_block(t, start)
        walked = 0
        while element != after:
            t.offset[t.block[element]] += shift
            element, walked = t.following[t.last[t.block[element]]], walked + 1
        t.counts[WASTE] += walked
    _link(t, before, after)
    _link(t, end, first)
    end = t.preceding[top]
    _link(t, up, t.following[host])
    _link(t, host, down)
    _link(t, down, top)
    _link(t, end, up)
    t.block[down], t.block[up] = t.block[top], t.block[end]
    if t.last[t.block[up]] == (host if small else end):
        t.last[t.block[up]] = up
    return work


@kernel
def pivot(t: Tree, tail: np.uint32, head: np.uint32, cost: float, reduced: float) -> int:
    """Bring in an arc of negative reduced cost. Returns a measure of the work.

    Of the arcs that run dry, the last from the cycle's apex leaves, which rules out cycling.
    """
    u, v, tails, heads, tail_at, head_at = tail, head, 0, 0, 0, 0
    tail_room = head_room = np.uint64(2**63)
    # Read without their signs, flows that would grow are too large to be the least.
    # Only the tail's side can be dry already. Then no flow changes, and the rest is not walked.
    while u != v and tail_room:
        if t.rank[u] < t.rank[v]:
            room = np.uint64(t.flow[u])
            tail_at, tail_room = tails if room < tail_room else tail_at, min(room, tail_room)
            t.paths[0, tails], u, tails = u, t.parent[u], tails + 1
        else:
            room = np.uint64(~t.flow[v])
            head_at, head_room = heads if room <= head_room else head_at, min(room, head_room)
            t.paths[1, heads], v, heads = v, t.parent[v], heads + 1
    amount = np.int64(min(tail_room, head_room))
    if tail_room < head_room:
        side, at, top, host, flow, step = 0, tail_at, tail, head, amount, cost
    else:
        side, at, top, host, flow, step = 1, head_at, head, tail, ~amount, -cost
    cut = t.paths[side, at]
    work = _move_tour(t, cut, top, host, -reduced if side else reduced)
    for k in range(tails if amount else 0):
        t.flow[t.paths[0, k]] -= amount
    for k in range(heads if amount else 0):
        t.flow[t.paths[1, k]] += amount
    down, rank = t.down[cut], t.rank[cut]
    for k in range(at + 1):  # the path from `top` to `cut` is turned over
        node = t.paths[side, k]
        t.parent[node], t.rank[node], host = host, rank + at - k, node
        t.flow[node], flow = flow, ~t.flow[node]
        t.step[node], step = step, -t.step[node]
        t.down[node], down = down, np.uint32(t.down[node] ^ 1)
    raised = at
    while top != len(t.parent) - 1 and t.rank[t.parent[top]] <= t.rank[top]:
        t.rank[t.parent[top]], top, raised = t.rank[top] + 1, t.parent[top], raised + 1
    t.counts[WASTE] += raised // 8  # so that `refresh` comes before ranks drift far
    return tails + heads + work
