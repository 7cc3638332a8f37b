"""The compiled loops of the auction. They allocate nothing, and release the GIL."""

import numpy as np

from otmap.toolkit import kernel
from otmap_plugins.solvers.auction.market import Market
from otmap_plugins.solvers.vectors import LANES, lanes_below, lowest_bit, pair_cost

#: A scan takes about as long as this many bids.
SCAN_WORK = 8


@kernel
def _set_price(m: Market, j: int, price: float) -> None:
    m.prices[j] = price
    m.floors[j] = price - m.rounding * abs(price) + m.lifts[j]


@kernel
def _fit_planes(m: Market) -> None:
    """Put a plane under each block's floors. Its best slope is the mean of the block's owners."""
    dim, blocks = m.centres.shape
    for b in range(blocks if dim else 0):
        first, last = b * LANES, min((b + 1) * LANES, len(m.y))
        for d in range(dim):
            total, count = m.slopes[d, b], 1
            for j in range(first, last):
                if m.owners[j] >= 0:
                    total += m.x[m.owners[j], d]
                    count += 1
            m.slopes[d, b] = total / count
        lowest = np.inf
        for j in range(first, last):
            height = np.float64(m.floors[j])
            for d in range(dim):
                height -= m.slopes[d, b] * (m.y[j, d] - m.centres[d, b])
            lowest = min(lowest, height)
        m.heights[b] = lowest


@kernel
def _worst(values: np.ndarray) -> tuple[int, float]:
    at, top = 0, values[0]
    for k in range(1, len(values)):
        at = k if values[k] > top else at
        top = values[k] if values[k] > top else top
    return at, top


@kernel
def _bound_blocks(m: Market, i: int) -> None:
    for d in range(len(m.centres)):
        along = m.x[i, d]
        before = m.heights if d == 0 else m.bounds
        for b in range(len(m.bounds)):
            dip = abs(m.slopes[d, b] - along) * m.radii[d, b]
            m.bounds[b] = before[b] - along * m.centres[d, b] - dip


@kernel
def _scan(m: Market, i: int) -> None:
    """Make bidder i's shortlist its best objects at today's prices."""
    size, dim, blocks = len(m.values), m.x.shape[1], len(m.bounds)
    if m.work[1] % (4 * blocks) == 0:
        _fit_planes(m)
    m.work[1] += 1
    if m.cutoffs[i] == -np.inf:
        # The previous bidder is a neighbour, so its list is a good start.
        borrow = i > 0 and m.cutoffs[i - 1] > -np.inf
        for k in range(size):
            j = np.int64(m.shortlist[i - 1, k]) if borrow else k
            m.shortlist[i, k], m.costs[i, k] = j, pair_cost(m.x, i, m.y, j)
    for k in range(size):
        j = np.int64(m.shortlist[i, k])
        m.values[k] = m.costs[i, k] + m.prices[j]
        m.listed[j // LANES] |= 1 << (j % LANES)
    at, top = _worst(m.values)
    own = 0.0
    for d in range(dim):
        own += m.x[i, d] ** 2 * (0.5 - m.rounding)
    limit = top + m.rounding * abs(top) - own
    _bound_blocks(m, i)
    for b in range(blocks):
        if m.bounds[b] > limit:
            continue
        if m.has_products:
            tile, factors, count = (i * blocks + b) * LANES, 0, 1
        else:
            tile, factors, count = b * dim * LANES, i * dim, dim
        mask = lanes_below(
            m.floors, b * LANES, m.tiles, tile, m.x32, factors, count, np.float32(limit)
        )
        mask &= ~m.listed[b]
        while mask:
            j = b * LANES + lowest_bit(mask)
            mask &= mask - 1
            cost = pair_cost(m.x, i, m.y, j)
            if cost + m.prices[j] < top:
                m.shortlist[i, at], m.costs[i, at], m.values[at] = j, cost, cost + m.prices[j]
                at, top = _worst(m.values)
                limit = top + m.rounding * abs(top) - own
    for b in range(blocks):
        m.listed[b] = 0
    m.cutoffs[i] = top if size < len(m.y) else np.inf


@kernel
def _best_two(m: Market, i: int) -> tuple[np.int64, float, float]:
    first, second, at = np.inf, np.inf, 0
    for k in range(len(m.values)):
        value = m.costs[i, k] + m.prices[m.shortlist[i, k]]
        loser = value if value > first else first
        second = loser if loser < second else second
        at = k if value < first else at
        first = value if value < first else first
    return np.int64(m.shortlist[i, at]), first, second


@kernel
def survey(m: Market, choices: np.ndarray, values: np.ndarray) -> None:
    """Write every bidder's best object and its exact value."""
    for j in range(len(m.y)):
        _set_price(m, j, m.prices[j])
    for i in range(len(m.x)):
        j, value, _ = _best_two(m, i)
        if value > m.cutoffs[i]:
            _scan(m, i)
            j, value, _ = _best_two(m, i)
        choices[i], values[i] = j, value


@kernel
def bid(m: Market, count: int, epsilon: float, budget: int) -> int:
    """Let the first `count` waiting bidders bid, within a budget. Returns how many still wait."""
    end = m.work[0] + SCAN_WORK * m.work[1] + budget
    while count and m.work[0] + SCAN_WORK * m.work[1] < end:
        evicted = 0
        for place in range(count):
            i = np.int64(m.waiting[place])
            j, first, second = _best_two(m, i)
            if first > m.cutoffs[i] + epsilon / 2:
                _scan(m, i)
                j, first, second = _best_two(m, i)
            _set_price(m, j, m.prices[j] + (min(second, m.cutoffs[i]) - first + epsilon))
            m.waiting[evicted] = m.owners[j]
            evicted += m.owners[j] >= 0
            m.owners[j] = i
        m.work[0] += count
        count = evicted
    return count
