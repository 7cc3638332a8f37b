"""Wait for other threads without sleeping.

On a virtual machine, a thread that has slept can take as long as a whole batch to get its core
back, and one that finds the GIL taken does sleep. So the kernels of a training step take turns to
return to Python. It is only a courtesy: each wait is bounded, and nothing relies on it.
"""

import numpy as np
from numba import types
from numba.extending import intrinsic

from otmap._runtime.kernels.compiler import can_compile, kernel

#: 1 while a thread that came from one of those kernels is in Python. Kernels get it as an argument.
TURN = np.zeros(1, np.int64)
#: A look takes about 10 ns.
_LOOKS_FOR_TURN, _LOOKS_FOR_WORK = 150_000, 600_000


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


def await_count(counter: np.ndarray, goal: int, turn: np.ndarray) -> None:
    """Return once `counter[0]` has reached `goal`, or after a few milliseconds at the latest."""
    if can_compile():
        _await_count(counter, goal, turn)


@kernel
def _await_count(counter: np.ndarray, goal: int, turn: np.ndarray) -> None:
    yield_turn(turn)
    state = 0.0
    for _ in range(_LOOKS_FOR_WORK):
        if state < 0 or _read(counter) >= goal:
            await_turn(turn)
            return
        state = _spin(state)
