"""How the kernels are compiled, and the vector instructions that numba cannot write itself."""

import hashlib
import os
from collections.abc import Callable
from functools import cache
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any

from llvmlite import ir
from numba import config, njit, types
from numba.core import cgutils
from numba.extending import intrinsic

from otmap.toolkit import cache_folder

#: Objects in a block: one bit each in the mask of `lanes_below`.
LANES = 32


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that allocates nothing, and cache it if there is a place to."""
    # Without numba's runtime, passing arrays between kernels counts no references.
    options = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
    if (folder := _kernel_folder()) is None:
        return njit(**options)(function)
    # numba reads its setting once, here. Left to itself it would write beside this file.
    before, config.CACHE_DIR = config.CACHE_DIR, folder  # type: ignore[attr-defined]
    try:
        return njit(cache=True, **options)(function)
    except RuntimeError:
        return njit(**options)(function)
    finally:
        config.CACHE_DIR = before  # type: ignore[attr-defined]


@cache
def _kernel_folder() -> str | None:
    """One for each state of this package: numba itself only watches a kernel's own file."""
    digest = hashlib.sha256()
    for source in sorted(Path(__file__).parent.glob("*.py")):
        digest.update(source.read_bytes())
    digest.update(str(Path(__file__).parent).encode(errors="replace"))
    root = Path(os.environ.get("NUMBA_CACHE_DIR") or cache_folder())
    folder = root / "kernels" / digest.hexdigest()[:16]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        TemporaryFile(dir=folder).close()
    except OSError:
        return None
    return str(folder)


@intrinsic
def lanes_below(  # type: ignore[no-untyped-def]
    typing, base, base_at, rows, rows_at, factors, factors_at, count, limit
):
    """The mask of lanes in which base - sum(factors[d] * rows[d] for d < count) <= limit.

    The arrays are flat, contiguous and float32, and each is read from the index after it.
    """

    def generate(context, builder, signature, values):  # type: ignore[no-untyped-def]
        vector = ir.VectorType(ir.FloatType(), LANES)
        lane_numbers = ir.VectorType(ir.IntType(32), LANES)

        def address(argument: int, step: Any) -> Any:
            array = context.make_array(signature.args[argument])(context, builder, values[argument])
            return builder.gep(array.data, [builder.add(values[argument + 1], step)])

        def load(pointer: Any) -> Any:
            return builder.load(builder.bitcast(pointer, vector.as_pointer()), align=4)

        def broadcast(scalar: Any) -> Any:
            first = builder.insert_element(vector(None), scalar, ir.IntType(32)(0))
            return builder.shuffle_vector(first, first, lane_numbers(None))

        index = values[1].type
        total = cgutils.alloca_once_value(builder, load(address(0, index(0))))
        with cgutils.for_range(builder, values[6]) as loop:
            row = load(address(2, builder.mul(loop.index, index(LANES))))
            factor = broadcast(builder.load(address(4, loop.index)))
            product = builder.fmul(row, factor, flags=["contract"])
            builder.store(builder.fsub(builder.load(total), product, flags=["contract"]), total)
        below = builder.fcmp_ordered("<=", builder.load(total), broadcast(values[7]))
        return builder.zext(builder.bitcast(below, ir.IntType(LANES)), ir.IntType(64))

    at = types.intp
    return types.int64(base, at, rows, at, factors, at, at, types.float32), generate


@intrinsic
def lowest_bit(typing, mask):  # type: ignore[no-untyped-def]
    """The position of the lowest set bit."""
    return types.int64(types.int64), lambda _, builder, __, values: builder.cttz(
        values[0], ir.IntType(1)(1)
    )
