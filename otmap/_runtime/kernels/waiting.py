"""`yield_turn` and `await_turn` for numba kernels, as a release offered them. See `turns.py`."""

import numpy as np
from numba import types
from numba.extending import intrinsic

from otmap._runtime.kernels.compiler import kernel

#: A look takes about 10 ns.
_LOOKS_FOR_TURN = 150_000


@intrinsic
def _read(typing, flag):  # type: ignore[no-untyped-def]
    """`flag[0]`, read anew each time."""

    def generate(context, builder, signature, values):  # type: ignore[no-untyped-def]
        array = context.make_array(signature.args[0])(context, builder, values[0])
        return builder.load_atomic(array.data, "acquire", 8)

    return types.int64(flag), generate


@intrinsic
def _swap(typing, flag, new):  # type: ignore[no-untyped-def]
    """Set `flag[0]`, and give what it was."""

    def generate(context, builder, signature, values):  # type: ignore[no-untyped-def]
        array = context.make_array(signature.args[0])(context, builder, values[0])
        return builder.atomic_rmw("xchg", array.data, values[1], "acq_rel")

    return types.int64(flag, types.int64), generate


@kernel
def _spin(state: float) -> float:
    """A chain of roots is slow, and leaves most of the core to a sibling hardware thread."""
    return np.sqrt(state + 3.0)


@kernel
def yield_turn(turn: np.ndarray) -> None:
    """The first thing that a kernel does."""
    _swap(turn, 0)


@kernel
def await_turn(turn: np.ndarray) -> None:
    """The last thing that a kernel does."""
    state = 0.0
    for _ in range(_LOOKS_FOR_TURN):
        if state < 0 or not (_read(turn) or _swap(turn, 1)):
            return
        state = _spin(state)
