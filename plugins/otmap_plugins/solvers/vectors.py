"""The solvers' innermost loops, and the vector instructions that numba cannot write itself."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.extending import intrinsic

#: Objects in a block: one bit each in the mask of `lanes_below`.
LANES = 32
TILE_LANES, TILE_POINTS = 16, 4


class _Vectors:
    """Writes vector instructions for an intrinsic whose arrays precede their indices."""

    def __init__(self, lanes: int, context: Any, builder: Any, signature: Any, values: Any) -> None:
        self._context, self._builder, self._types, self._values = (
            context,
            builder,
            signature,
            values,
        )
        self._vector = ir.VectorType(ir.FloatType(), lanes)
        self._lanes = lanes

    def _address(self, argument: int, step: Any) -> Any:
        kind, value = self._types.args[argument], self._values[argument]
        array = self._context.make_array(kind)(self._context, self._builder, value)
        return self._builder.gep(array.data, [self._builder.add(self._values[argument + 1], step)])

    def load(self, argument: int, step: Any) -> Any:
        pointer = self._builder.bitcast(self._address(argument, step), self._vector.as_pointer())
        return self._builder.load(pointer, align=4)

    def spread(self, scalar: Any) -> Any:
        first = self._builder.insert_element(self._vector(None), scalar, ir.IntType(32)(0))
        zeros = ir.VectorType(ir.IntType(32), self._lanes)(None)
        return self._builder.shuffle_vector(first, first, zeros)

    def load_spread(self, argument: int, step: Any) -> Any:
        return self.spread(self._builder.load(self._address(argument, step)))

    def subtract_product(self, total: Any, first: Any, second: Any) -> None:
        builder = self._builder
        product = builder.fmul(first, second, flags=["contract"])
        builder.store(builder.fsub(builder.load(total), product, flags=["contract"]), total)

    def mask(self, total: Any, limit: Any) -> Any:
        below = self._builder.fcmp_ordered("<=", self._builder.load(total), limit)
        bits = self._builder.bitcast(below, ir.IntType(self._lanes))
        return self._builder.zext(bits, ir.IntType(64))


@intrinsic
def lanes_below(  # type: ignore[no-untyped-def]
    typing, base, base_at, rows, rows_at, factors, factors_at, count, limit
):
    """The mask of lanes in which base - sum(factors[d] * rows[d] for d < count) <= limit.

    The arrays are flat, contiguous and float32, and each is read from the index after it.
    """

    def generate(context, builder, signature, values):  # type: ignore[no-untyped-def]
        from numba.core import cgutils

        vectors, index = _Vectors(LANES, context, builder, signature, values), values[1].type
        total = cgutils.alloca_once_value(builder, vectors.load(0, index(0)))
        with cgutils.for_range(builder, values[6]) as loop:
            row = vectors.load(2, builder.mul(loop.index, index(LANES)))
            vectors.subtract_product(total, row, vectors.load_spread(4, loop.index))
        return vectors.mask(total, vectors.spread(values[7]))

    at = types.intp
    return types.int64(base, at, rows, at, factors, at, at, types.float32), generate


@intrinsic
def tile_below(  # type: ignore[no-untyped-def]
    typing, base, base_at, rows, rows_at, factors, factors_at, limits, limits_at, count
):
    """`lanes_below` on `TILE_LANES` lanes for `TILE_POINTS` points, whose factors alternate.

    Each row is then loaded once for all of them. The first point has the mask's lowest bits.
    """

    def generate(context, builder, signature, values):  # type: ignore[no-untyped-def]
        from numba.core import cgutils

        vectors, index = _Vectors(TILE_LANES, context, builder, signature, values), values[1].type
        start, mask = vectors.load(0, index(0)), ir.IntType(64)(0)
        totals = [cgutils.alloca_once_value(builder, start) for _ in range(TILE_POINTS)]
        with cgutils.for_range(builder, values[8]) as loop:
            row = vectors.load(2, builder.mul(loop.index, index(TILE_LANES)))
            first = builder.mul(loop.index, index(TILE_POINTS))
            for point, total in enumerate(totals):
                factor = vectors.load_spread(4, builder.add(first, index(point)))
                vectors.subtract_product(total, row, factor)
        for point, total in enumerate(totals):
            bits = vectors.mask(total, vectors.load_spread(6, index(point)))
            mask = builder.or_(mask, builder.shl(bits, ir.IntType(64)(point * TILE_LANES)))
        return mask

    at = types.intp
    return types.int64(base, at, rows, at, factors, at, limits, at, at), generate


@intrinsic
def lowest_bit(typing, mask):  # type: ignore[no-untyped-def]
    """The position of the lowest set bit."""
    return types.int64(types.int64), lambda _, builder, __, values: builder.cttz(
        values[0], ir.IntType(1)(1)
    )


@njit(fastmath={"reassoc", "contract"}, _nrt=False)
def pair_cost(x: np.ndarray, i: int, y: np.ndarray, j: int) -> float:
    total = 0.0
    for d in range(x.shape[1]):
        step = x[i, d] - y[j, d]
        total += step * step
    return total / 2


@njit(fastmath={"reassoc", "contract"}, _nrt=False)
def half_length(x: np.ndarray, i: int) -> float:
    total = 0.0
    for d in range(x.shape[1]):
        total += x[i, d] * x[i, d]
    return total / 2


@njit(_nrt=False)
def least_of(values: np.ndarray) -> float:
    """Four running minima, since one would wait on itself."""
    a = b = c = d = values[-1]
    whole = len(values) // 4
    for k in range(whole):
        a, b = min(a, values[k]), min(b, values[k + whole])
        c, d = min(c, values[k + 2 * whole]), min(d, values[k + 3 * whole])
    for k in range(4 * whole, len(values)):
        a = min(a, values[k])
    return min(min(a, b), min(c, d))
