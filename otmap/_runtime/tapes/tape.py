"""Record operations on float32 matrices, and replay them all in one call without the GIL."""

import ctypes
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np

from otmap._runtime.tapes import routines
from otmap._runtime.tapes.routines import LANES, TILE_COLUMNS, Layout
from otmap._runtime.tapes.turns import TURN

#: A float32 matrix or a view of one, which may be broadcast; or a fixed number.
Operand = np.ndarray | float
Outputs = np.ndarray | Sequence[np.ndarray]

_CACHE_LINE = 16


class Tape:
    """A list of operations on fixed float32 matrices. Change their values, and `play` it again.

    An operation runs fastest along rows, so give each point a column. With `takes_turns`, threads
    that play tapes return to Python one at a time, so that none sleeps on the GIL.

    Examples:
        >>> from otmap.toolkit import Tape
        >>> tape = Tape()
        >>> x, length = tape.matrix(2, 1), tape.matrix(1, 1)
        >>> tape.sum(length, lambda x: x * x, x)
        >>> tape.set(length, lambda square: square.sqrt(), length)
        >>> x[:, 0] = 3, 4
        >>> tape.play()
        >>> length.item()
        5.0
    """

    def __init__(self, takes_turns: bool = False) -> None:
        self._calls: list[tuple[int, list[int]]] = []
        #: Whatever a call has the address of.
        self._held: list[np.ndarray] = []
        self._takes_turns = takes_turns
        self._start: tuple[Any, int] | None = None

    @staticmethod
    def matrix(rows: int, columns: int) -> np.ndarray:
        """Zeros of that shape, laid out so that rows do not evict each other from the cache."""
        stride = (
            columns if columns < _CACHE_LINE else (-(-columns // _CACHE_LINE) | 1) * _CACHE_LINE
        )
        room = np.zeros(rows * stride + _CACHE_LINE, np.float32)
        aligned = room[-room.ctypes.data // 4 % _CACHE_LINE :][: rows * stride]
        return aligned.reshape(rows, stride)[:, :columns]

    def set(self, outputs: Outputs, function: Callable[..., Any], *inputs: Operand) -> None:
        """Record `outputs = function(*inputs)`, entry by entry and row after row.

        The `function` gets `Lanes`. It is compiled once, so whatever varies must be an input.
        """
        self._elementwise(outputs, function, inputs, sums=False)

    def sum(self, outputs: Outputs, function: Callable[..., Any], *inputs: Operand) -> None:
        """As `set`, but each of the `outputs` is one row: the sum of `function(*inputs)`'s rows."""
        self._elementwise(outputs, function, inputs, sums=True)

    def product(self, out: np.ndarray, a: np.ndarray, b: np.ndarray, add: bool = False) -> None:
        """Record `out = a @ b`, or with `add`, `out += a @ b`."""
        (rows, terms), columns = a.shape, b.shape[1]
        if out.shape != (rows, columns) or len(b) != terms or not terms:
            raise ValueError(f"{a.shape} @ {b.shape} does not give {out.shape}")
        operands = [word for each in (out, a, b) for word in self._words(each)]
        if columns % TILE_COLUMNS == 0 and out.strides[1] == b.strides[1] == 4:
            self._add(routines.tiled_product(add), [rows, columns, terms, *operands])
            return
        # BLAS counts by columns, so it is asked for the transposed product.
        (turn_b, step_b), (turn_a, step_a), (turn_out, step_out) = map(_for_blas, (b, a, out))
        if turn_out:
            raise ValueError("A product's rows must be contiguous")
        sizes = np.array([columns, rows, terms, step_b, step_a, step_out], np.int32)
        letters = np.frombuffer(bytes(b"NT"[turn] for turn in (turn_b, turn_a)), np.uint8)
        factors = np.array([1, add], np.float32)
        self._held += [sizes, letters, factors]
        size, letter, factor = (
            range(each.ctypes.data, 2**63, each.itemsize) for each in (sizes, letters, factors)
        )
        arguments = [*letter[:2], *size[:3], factor[0], operands[6], size[3], operands[3], size[4]]
        self._add(routines.blas_call(), [_sgemm(), *arguments, factor[1], operands[0], size[5]])

    def play(self) -> None:
        """Run what was recorded. Only one thread may do that at a time."""
        run, program = self._start = self._start or self._assembled()
        run(program)

    def _elementwise(
        self, outputs: Outputs, function: Callable[..., Any], inputs: Sequence[Operand], sums: bool
    ) -> None:
        outputs = [outputs] if isinstance(outputs, np.ndarray) else outputs
        given = [v if isinstance(v, np.ndarray) else np.full((1, 1), v, np.float32) for v in inputs]
        rows, columns = np.broadcast_shapes(*(each.shape for each in (*given, *outputs)))
        if any(each.shape[1] != columns for each in outputs):
            raise ValueError("An output must have all the columns")
        if not rows * columns:
            return
        words = [self._words(each) for each in (*given, *outputs)]
        layouts = tuple(_layout(across) for *_, across in words)
        split = 0 if "strided" in layouts else columns // LANES * LANES
        key = _anonymous(function), layouts[: len(given)], len(outputs)
        for lanes, first, end in ((LANES, 0, split), (1, split, columns)):
            if first < end:
                routine = routines.elementwise(*key, lanes, sums)
                self._add(routine, [rows, first, end, *(word for own in words for word in own)])

    def _words(self, matrix: np.ndarray) -> list[int]:
        """Its address and strides. A side of length 1 repeats."""
        if matrix.dtype != np.float32 or matrix.ndim != 2:
            raise ValueError("A tape takes only float32 matrices")
        self._held.append(matrix)
        (rows, columns), (down, across) = matrix.shape, matrix.strides
        return [matrix.__array_interface__["data"][0], down * (rows > 1), across * (columns > 1)]

    def _add(self, routine: int, arguments: list[int]) -> None:
        self._calls.append((routine, arguments))
        self._start = None

    def _assembled(self) -> tuple[Any, int]:
        if not (calls := self._calls):
            return lambda program: None, 0
        if self._takes_turns:
            first, last = (
                (routines.waiting(k), [TURN.ctypes.data] * 2 + [0]) for k in (False, True)
            )
            calls = [first, *calls, last]
        arguments = np.array([word for _, own in calls for word in own], np.int64)
        starts = arguments.ctypes.data + 8 * np.cumsum([0, *(len(own) for _, own in calls[:-1])])
        listed = np.column_stack([[routine for routine, _ in calls], starts])
        program = np.append(1 + listed.size, listed).astype(np.int64)
        self._held += [arguments, program]
        return routines.from_python(routines.player()), program.ctypes.data


def _layout(across: int) -> Layout:
    return "contiguous" if across == 4 else "strided" if across else "repeated"


_FIRST_SEEN: dict[Any, Callable[..., Any]] = {}


def _anonymous(function: Callable[..., Any]) -> Callable[..., Any]:
    """A lambda is a new object each time, so the first with its code stands for the others."""
    enclosed = (cell.cell_contents for cell in function.__closure__ or ())
    return _FIRST_SEEN.setdefault((function.__code__, *enclosed), function)


def _for_blas(matrix: np.ndarray) -> tuple[bool, int]:
    """Whether it is stored by columns, and the distance between those or between its rows."""
    for turned, each in enumerate((matrix, matrix.T)):
        (rows, columns), (down, across) = each.shape, each.strides
        if (across == 4 or columns == 1) and (down >= 4 * columns or rows == 1):
            return bool(turned), max(down // 4, columns)
    raise ValueError("A factor's rows or columns must be contiguous")


@cache
def _sgemm() -> int:
    from scipy.linalg import cython_blas

    capsule, kind, python = cython_blas.__pyx_capi__["sgemm"], ctypes.PYFUNCTYPE, ctypes.pythonapi
    name = kind(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", python))(capsule)
    pointer = kind(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    return pointer(("PyCapsule_GetPointer", python))(capsule, name)
