"""The state of one auction, laid out for the kernels. Source points bid for target points."""

from typing import NamedTuple

import numpy as np

from otmap_plugins.solvers.ordering import spatial_order as spatial_order
from otmap_plugins.solvers.vectors import LANES

#: Up to this dimension, a bound on a whole block of objects often rules it out.
_BOUNDED_DIMENSIONS = 5
#: From this one, a single matrix product beats computing rows again, if it fits these bytes.
_PRODUCT_DIMENSIONS, _PRODUCT_BYTES = 16, 2**28


class Market(NamedTuple):
    """A bidder's value of an object is its cost plus its price: lower is better."""

    x: np.ndarray
    y: np.ndarray
    prices: np.ndarray
    #: Each object's bidder or -1, and the bidders that have no object.
    owners: np.ndarray
    waiting: np.ndarray
    #: Each bidder's best objects, their costs, and a value that no other object is below.
    #: Prices only rise, so that stays true.
    shortlist: np.ndarray
    costs: np.ndarray
    cutoffs: np.ndarray
    #: Scratch space of a scan: the shortlist's values, and its members as bits of each block.
    values: np.ndarray
    listed: np.ndarray
    #: The float32 filter: floors[j] - x.y[j] + |x|^2 / 2 is never above the true value, thanks to
    #: the relative allowance `rounding`. `tiles` holds y by blocks, or else all the products.
    rounding: float
    lifts: np.ndarray
    floors: np.ndarray
    x32: np.ndarray
    tiles: np.ndarray
    has_products: bool
    #: For each block, its box and a plane below its floors; `bounds` is scratch space.
    centres: np.ndarray
    radii: np.ndarray
    slopes: np.ndarray
    heights: np.ndarray
    bounds: np.ndarray
    #: Bids and scans so far.
    work: np.ndarray


def open_market(
    x: np.ndarray, y: np.ndarray, prices: np.ndarray, buyers: np.ndarray, shortlist: int
) -> Market:
    """`y` is in spatial order, and `buyers` guesses where each object's bidder lies."""
    (n, dim), m = x.shape, len(y)
    shortlist, blocks = min(shortlist, m), -(-m // LANES)
    padding = np.minimum(np.arange(blocks * LANES), m - 1)
    padded = y.take(padding, 0)
    by_block = np.ascontiguousarray(padded.reshape(blocks, LANES, dim).transpose(0, 2, 1))
    rounding = (dim + 6) * 2.0**-23
    has_products = dim >= _PRODUCT_DIMENSIONS and 4 * n * m <= _PRODUCT_BYTES
    if has_products:
        x32, tiles = np.ones(1, np.float32), x.astype(np.float32) @ padded.astype(np.float32).T
    else:
        x32, tiles = x.astype(np.float32), by_block.astype(np.float32)
    centres = radii = slopes = np.zeros((0, blocks))
    if dim <= _BOUNDED_DIMENSIONS:
        low, high = by_block.min(2), by_block.max(2)
        guesses = buyers.take(padding, 0).reshape(blocks, LANES, dim).mean(1)
        centres, radii, slopes = (a.T.copy() for a in ((low + high) / 2, (high - low) / 2, guesses))
    return Market(
        x=x,
        y=y,
        prices=prices,
        owners=np.full(m, -1, np.int32),
        waiting=np.arange(n, dtype=np.int32),
        shortlist=np.zeros((n, shortlist), np.uint32),
        costs=np.zeros((n, shortlist)),
        cutoffs=np.full(n, -np.inf),
        values=np.zeros(shortlist),
        listed=np.zeros(blocks, np.int64),
        rounding=rounding,
        lifts=np.einsum("ij,ij->i", y, y) * (0.5 - rounding),
        floors=np.full(blocks * LANES, np.inf, np.float32),
        x32=x32.ravel(),
        tiles=tiles.ravel(),
        has_products=has_products,
        centres=centres,
        radii=radii,
        slopes=slopes,
        heights=np.full(blocks, -np.inf),
        bounds=np.full(blocks, -np.inf),
        work=np.zeros(2, np.int64),
    )
