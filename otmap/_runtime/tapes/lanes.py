"""A vector of float32 values whose arithmetic writes LLVM instructions."""

import math
from typing import Any

from llvmlite import ir

FLOAT, WORD = ir.FloatType(), ir.IntType(64)
#: Adding this rounds to a whole number, and leaves that number in the lowest bits.
_ROUNDER = 1.5 * 2**23
#: Minimax coefficients of 2^f for f from -1/2 to 1/2, the highest power first.
_POWER_OF_TWO = (1.3276472e-3, 9.6755413e-3, 5.5507133e-2, 0.24022120, 0.69314697, 1.0000001)


class Lanes:
    """What a function on a `Tape` gets for each operand. It mixes with plain numbers.

    It has the usual operators and `abs`. A comparison gives a mask, which chooses with `where`.
    """

    def __init__(self, builder: ir.IRBuilder, value: ir.Value) -> None:
        self._builder, self.value = builder, value

    def like(self, other: "Lanes | float") -> "Lanes":
        """`other`, or that number in every lane."""
        if isinstance(other, Lanes):
            return other
        return Lanes(self._builder, self._constant(FLOAT, float(other)))

    def _constant(self, kind: ir.Type, number: float) -> ir.Value:
        count = self.value.type.count
        return ir.VectorType(kind, count)([kind(number)] * count)

    def _with(self, instruction: str, other: "Lanes | float") -> "Lanes":
        emit = getattr(self._builder, instruction)
        return Lanes(self._builder, emit(self.value, self.like(other).value, flags=["contract"]))

    def _compared(self, relation: str, other: "Lanes | float") -> "Lanes":
        mask = self._builder.fcmp_ordered(relation, self.value, self.like(other).value)
        return Lanes(self._builder, mask)

    def _intrinsic(self, name: str) -> "Lanes":
        kind, module = self.value.type, self._builder.module
        name = f"llvm.{name}.v{kind.count}f32"
        known = module.globals.get(name) or ir.Function(module, ir.FunctionType(kind, [kind]), name)
        return Lanes(self._builder, self._builder.call(known, [self.value]))

    def __add__(self, other: "Lanes | float") -> "Lanes":
        return self._with("fadd", other)

    def __sub__(self, other: "Lanes | float") -> "Lanes":
        return self._with("fsub", other)

    def __mul__(self, other: "Lanes | float") -> "Lanes":
        return self._with("fmul", other)

    def __truediv__(self, other: "Lanes | float") -> "Lanes":
        return self._with("fdiv", other)

    __radd__, __rmul__ = __add__, __mul__

    def __rsub__(self, other: float) -> "Lanes":
        return self.like(other) - self

    def __rtruediv__(self, other: float) -> "Lanes":
        return self.like(other) / self

    def __neg__(self) -> "Lanes":
        return self * -1

    def __abs__(self) -> "Lanes":
        return self._intrinsic("fabs")

    def __gt__(self, other: "Lanes | float") -> "Lanes":
        return self._compared(">", other)

    def __lt__(self, other: "Lanes | float") -> "Lanes":
        return self._compared("<", other)

    def __bool__(self) -> bool:
        raise TypeError("Lanes have no values while they are recorded. Choose with `where`.")

    def where(self, chosen: "Lanes | float", otherwise: "Lanes | float") -> "Lanes":
        """`chosen` in the lanes where this mask holds, and `otherwise` in the rest."""
        values = self.like(chosen).value, self.like(otherwise).value
        return Lanes(self._builder, self._builder.select(self.value, *values))

    def at_least(self, low: "Lanes | float") -> "Lanes":
        """NaN stays NaN, here and in `at_most`."""
        return (self < low).where(low, self)

    def at_most(self, high: "Lanes | float") -> "Lanes":
        return (self > high).where(high, self)

    def sqrt(self) -> "Lanes":
        return self._intrinsic("sqrt")

    def rounded(self) -> "Lanes":
        """To the nearest whole number, for values below four million."""
        return self + _ROUNDER - _ROUNDER

    def polynomial(self, *coefficients: float) -> "Lanes":
        """The highest power comes first."""
        total = self.like(coefficients[0])
        for coefficient in coefficients[1:]:
            total = total * self + coefficient
        return total

    def exp2(self) -> "Lanes":
        """2 to this power, which must lie between -126 and 127."""
        shifted = self + _ROUNDER
        fraction = (self - (shifted - _ROUNDER)).polynomial(*_POWER_OF_TWO)
        exponent = self._builder.shl(shifted._bits(), self._constant(ir.IntType(32), 23))
        return self._from_bits(self._builder.add(fraction._bits(), exponent))

    def log(self) -> "Lanes":
        """Of positive values: a guess from their bits, and a series for what that leaves."""
        bits = Lanes(self._builder, self._builder.sitofp(self._bits(), self.value.type))
        guess = bits * 2**-23 - 127
        power = guess.exp2()
        ratio = (self - power) / (self + power)
        return guess * math.log(2) + ratio * (ratio * ratio).polynomial(2 / 3, 2)

    def _bits(self) -> Any:
        kind = ir.VectorType(ir.IntType(32), self.value.type.count)
        return self._builder.bitcast(self.value, kind)

    def _from_bits(self, bits: ir.Value) -> "Lanes":
        return Lanes(self._builder, self._builder.bitcast(bits, self.value.type))
