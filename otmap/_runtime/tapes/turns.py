"""Wait for other threads without sleeping.

On a virtual machine, a thread that has slept can take as long as a whole batch to get its core
back, and one that finds the GIL taken does sleep. So the tapes of a training step take turns to
return to Python. It is only a courtesy: each wait is bounded, and nothing relies on it.
"""

import ctypes

import numpy as np

from otmap._runtime.tapes import routines

#: 1 while a thread that came from one of those tapes is in Python.
TURN = np.zeros(1, np.int64)


def await_count(counter: np.ndarray, goal: int) -> None:
    """Return once `counter[0]` has reached `goal`, or after a few milliseconds at the latest."""
    if routines.can_record():
        arguments = (ctypes.c_int64 * 3)(TURN.ctypes.data, counter.ctypes.data, goal)
        TURN[0] = 0
        routines.from_python(routines.waiting(True))(arguments)
