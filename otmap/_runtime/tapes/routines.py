"""The machine code behind a tape. Each routine takes the address of its arguments, as words.

They are written for LLVM directly, which takes milliseconds where numba would take seconds.
"""

import ctypes
import itertools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any, Literal

from llvmlite import binding, ir

from otmap._runtime.tapes.lanes import FLOAT, WORD, Lanes

#: Several registers wide, so that one chain of instructions does not wait on itself.
LANES = 16
#: The sums of so many rows and columns of a product fill 12 of AVX2's 16 registers.
TILE_ROWS, TILE_COLUMNS = 6, 16
_BLAS_ARGUMENTS = 13
#: A look takes about 10 ns.
_LOOKS = 400_000
_SIGNATURE = ir.FunctionType(ir.VoidType(), [WORD.as_pointer()])
_COMPILING, _NUMBERS = threading.Lock(), itertools.count()

#: How an operand's values lie along a row.
Layout = Literal["contiguous", "repeated", "strided"]


#: A routine at an address as a function, which runs without the GIL.
from_python = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


def can_record() -> bool:
    """Whether a `Tape` may be used. `NUMBA_DISABLE_JIT=1` turns off all compiled code.

    Examples:
        >>> from otmap.toolkit import can_record
        >>> method = "tape" if can_record() else "autograd"
    """
    return os.environ.get("NUMBA_DISABLE_JIT", "0") in ("", "0")


@cache
def _engine() -> Any:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    features = ""
    with suppress(RuntimeError):
        features = binding.get_host_cpu_features().flatten()
    target = binding.Target.from_triple(binding.get_process_triple())
    machine = target.create_target_machine(binding.get_host_cpu_name(), features, jit=True)
    return binding.create_mcjit_compiler(binding.parse_assembly(""), machine)


class _Routine(ir.IRBuilder):
    def __init__(self) -> None:
        function = ir.Function(ir.Module(), _SIGNATURE, f"otmap_{next(_NUMBERS)}")
        super().__init__(function.append_basic_block())

    def word(self, place: Any) -> Any:
        place = WORD(place) if isinstance(place, int) else place
        return self.load(self.gep(self.function.args[0], [place]))

    def arguments(self, count: int) -> list[Any]:
        return [self.word(place) for place in range(count)]

    def at(self, operand: Sequence[Any], row: Any, column: Any) -> Any:
        """An operand is its address and its two strides, in bytes."""
        address, down, across = operand
        return self.add(self.add(address, self.mul(row, down)), self.mul(column, across))

    def read(self, address: Any, lanes: int, repeated: bool = False) -> Lanes:
        vector = ir.VectorType(FLOAT, lanes)
        if not repeated:
            return Lanes(self, self.load(self.inttoptr(address, vector.as_pointer()), align=4))
        one = self.load(self.inttoptr(address, FLOAT.as_pointer()))
        first = self.insert_element(vector(None), one, ir.IntType(32)(0))
        zeros = ir.VectorType(ir.IntType(32), lanes)(None)
        return Lanes(self, self.shuffle_vector(first, first, zeros))

    def write(self, address: Any, values: Lanes) -> None:
        self.store(values.value, self.inttoptr(address, values.value.type.as_pointer()), align=4)

    @contextmanager
    def loop(
        self, start: Any, stop: Any, step: int, carried: list[Any] | None = None
    ) -> Iterator[Any]:
        """It runs at least once. The body replaces the values in `carried` by their next ones."""
        before, body = self.block, self.append_basic_block()
        self.branch(body)
        self.position_at_end(body)
        carried = [] if carried is None else carried
        index, *nodes = (self.phi(first.type) for first in (start, *carried))
        for node, first in zip((index, *nodes), (start, *carried), strict=True):
            node.add_incoming(first, before)
        carried[:] = nodes
        yield index
        following, after = self.add(index, WORD(step)), self.append_basic_block()
        for node, new in zip((index, *nodes), (following, *carried), strict=True):
            node.add_incoming(new, self.block)
        self.cbranch(self.icmp_signed("<", following, stop), body, after)
        self.position_at_end(after)

    def compiled(self) -> int:
        """Its address."""
        self.ret_void()
        with _COMPILING:
            engine, module = _engine(), binding.parse_assembly(str(self.module))
            module.triple, module.data_layout = (
                binding.get_process_triple(),
                str(engine.target_data),
            )
            engine.add_module(module)
            engine.finalize_object()
            return engine.get_function_address(self.function.name)


@cache
def elementwise(
    function: Callable[..., Any], inputs: tuple[Layout, ...], outputs: int, lanes: int, sums: bool
) -> int:
    """Its arguments are the rows, the first column and the end, then the inputs and outputs."""
    code = _Routine()
    rows, first, end, *words = code.arguments(3 + 3 * (len(inputs) + outputs))
    operands = [words[k : k + 3] for k in range(0, len(words), 3)]
    if lanes > 1:  # a known stride makes for shorter code
        layouts = [*inputs, *["contiguous"] * outputs]
        for operand, layout in zip(operands, layouts, strict=True):
            operand[2] = WORD(4 * (layout == "contiguous"))
    with code.loop(WORD(0), rows, 1) as row, code.loop(first, end, lanes) as column:
        places = [code.at(operand, row, column) for operand in operands]
        given = [
            code.read(place, lanes, layout == "repeated")
            for place, layout in zip(places, inputs, strict=False)
        ]
        results = function(*given)
        results = results if isinstance(results, tuple) else (results,)
        # Results that have no output are never computed.
        for place, result in zip(places[len(inputs) :], results[:outputs], strict=True):
            result = given[0].like(result)
            if sums:
                begun = Lanes(code, code.icmp_signed(">", row, WORD(0)))
                so_far = code.read(place, lanes)
                nothing = so_far.like(0).value
                result += Lanes(code, code.select(begun.value, so_far.value, nothing))
            code.write(place, result)
    return code.compiled()


@cache
def tiled_product(adds: bool) -> int:
    """Unlike BLAS it packs neither factor, so small products are faster, and it starts no threads.

    Its arguments are the rows, the columns and the terms of a sum, then the result and the factors.
    """
    code = _Routine()
    rows, columns, terms, *words = code.arguments(12)
    out, left, right, last = words[:3], words[3:6], words[6:], code.sub(rows, WORD(1))
    with (
        code.loop(WORD(0), columns, TILE_COLUMNS) as column,
        code.loop(WORD(0), rows, TILE_ROWS) as first,
    ):
        # A tile that hangs over the edge computes the last row several times.
        tile = [code.add(first, WORD(k)) for k in range(TILE_ROWS)]
        tile = [code.select(code.icmp_signed("<", row, last), row, last) for row in tile]
        places = [code.at(out, row, column) for row in tile]
        totals = [code.read(place, TILE_COLUMNS) for place in places]
        sums = [(total if adds else total.like(0)).value for total in totals]
        with code.loop(WORD(0), terms, 1, sums) as term:
            shared = code.read(code.at(right, term, column), TILE_COLUMNS)
            for k, row in enumerate(tile):
                factor = code.read(code.at(left, row, term), TILE_COLUMNS, repeated=True)
                sums[k] = (factor * shared + Lanes(code, sums[k])).value
        for place, total in zip(places, sums, strict=True):
            code.write(place, Lanes(code, total))
    return code.compiled()


@cache
def blas_call() -> int:
    """Its arguments are the address of `sgemm`, and that function's own."""
    code = _Routine()
    function, *arguments = code.arguments(1 + _BLAS_ARGUMENTS)
    kind = ir.FunctionType(ir.VoidType(), [WORD] * _BLAS_ARGUMENTS)
    code.call(code.inttoptr(function, kind.as_pointer()), arguments)
    return code.compiled()


@cache
def player() -> int:
    """Its arguments are the end of the list, and then each routine and where its arguments are."""
    code = _Routine()
    with code.loop(WORD(1), code.word(0), 2) as place:
        routine = code.inttoptr(code.word(place), _SIGNATURE.as_pointer())
        code.call(routine, [code.inttoptr(code.word(code.add(place, WORD(1))), WORD.as_pointer())])
    return code.compiled()


@cache
def waiting(for_count: bool) -> int:
    """Give up the turn. Or wait for a counter to reach a goal, and then for the turn.

    Its arguments are the addresses of the turn and the counter, and the goal.
    """
    code = _Routine()
    turn, counter = (code.inttoptr(code.word(k), WORD.as_pointer()) for k in range(2))
    if not for_count:
        code.atomic_rmw("xchg", turn, WORD(0), "acq_rel")
        return code.compiled()
    goal, spin = code.word(2), [ir.VectorType(FLOAT, 1)([FLOAT(0)])]
    with code.loop(WORD(0), WORD(_LOOKS), 1, spin):
        reached = code.icmp_signed(">=", code.load_atomic(counter, "acquire", 8), goal)
        free = code.icmp_signed("==", code.load_atomic(turn, "acquire", 8), WORD(0))
        # A chain of roots is slow, and leaves most of the core to a sibling hardware thread.
        root = (Lanes(code, spin[0]) + 3).sqrt()
        spin[0], never = root.value, code.extract_element((root < 0).value, WORD(0))
        with code.if_then(code.or_(never, code.and_(reached, free))):
            was = code.atomic_rmw("xchg", turn, WORD(1), "acq_rel")
            with code.if_then(code.icmp_signed("==", was, WORD(0))):
                code.ret_void()
    return code.compiled()
