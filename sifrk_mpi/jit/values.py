"""Stand-ins for machine values: arithmetic on them writes LLVM instructions."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any

from llvmlite import ir

INDEX = ir.IntType(64)
LANE = ir.IntType(32)
REALS = {4: ir.FloatType(), 8: ir.DoubleType()}


def _operator(real: str, whole: str, swap: bool = False) -> Callable[..., Value]:
    def apply(self: Value, other: Value | float) -> Value:
        a, b = matched(other, self) if swap else matched(self, other)
        if a.is_real:  # Fused multiply-adds are allowed; no other reordering is.
            return a.new(getattr(a.builder, real)(a.raw, b.raw, flags=["contract"]))
        return a.new(getattr(a.builder, whole)(a.raw, b.raw))

    return apply


class Value:
    """An index, or a vector of reals, integers or truth values.

    Complex numbers are real vectors that alternate real and imaginary parts.
    """

    def __init__(self, builder: ir.IRBuilder, raw: Any) -> None:
        self.builder, self.raw = builder, raw
        vector = isinstance(raw.type, ir.VectorType)
        self.lanes: int = raw.type.count if vector else 0
        self.element = raw.type.element if vector else raw.type
        self.is_real = not isinstance(self.element, ir.IntType)
        self.itemsize = 4 if self.element in (REALS[4], LANE) else 8

    __add__ = __radd__ = _operator("fadd", "add")
    __mul__ = __rmul__ = _operator("fmul", "mul")
    __sub__, __rsub__ = _operator("fsub", "sub"), _operator("fsub", "sub", swap=True)
    __truediv__, __rtruediv__ = _operator("fdiv", ""), _operator("fdiv", "", swap=True)
    __floordiv__ = _operator("", "sdiv")
    __and__, __or__ = _operator("", "and_"), _operator("", "or_")
    __xor__ = _operator("", "xor")
    __lshift__, __rshift__ = _operator("", "shl"), _operator("", "ashr")
    unsigned_shift = _operator("", "lshr")

    def __neg__(self) -> Value:
        return self.new(self.builder.fneg(self.raw))

    def __abs__(self) -> Value:
        return self.intrinsic("fabs")

    def __lt__(self, other: Value | float) -> Value:
        return self.compare("<", other)

    def __gt__(self, other: Value | float) -> Value:
        return self.compare(">", other)

    def compare(self, relation: str, other: Value | float) -> Value:
        a, b = matched(self, other)
        # As in NumPy, only != holds for a NaN.
        real = self.builder.fcmp_unordered if relation == "!=" else self.builder.fcmp_ordered
        return self.new((real if a.is_real else self.builder.icmp_signed)(relation, a.raw, b.raw))

    def new(self, raw: Any) -> Value:
        return Value(self.builder, raw)

    def constant(self, *pattern: float) -> Value:
        """A value of this one's type that repeats `pattern`."""
        if not self.lanes:
            return self.new(ir.Constant(self.element, pattern[0]))
        numbers = [float(number) if self.is_real else number for number in pattern]
        return self.new(ir.Constant(self.raw.type, numbers * (self.lanes // len(pattern))))

    def cast(self, instruction: str, element: Any) -> Value:
        kind = ir.VectorType(element, self.lanes)
        return self.new(getattr(self.builder, instruction)(self.raw, kind))

    def reinterpreted(self) -> Value:
        """The same bits as integers if these are reals, and the other way round."""
        size = self.itemsize
        return self.cast("bitcast", ir.IntType(8 * size) if self.is_real else REALS[size])

    def intrinsic(self, name: str) -> Value:
        name = f"llvm.{name}.v{self.lanes}f{8 * self.itemsize}"
        return self.new(call(self.builder, name, self.raw.type, self.raw))

    def any(self) -> Value:
        """Whether some lane of these truth values holds."""
        bits = self.new(self.builder.bitcast(self.raw, ir.IntType(self.lanes)))
        return bits.compare("!=", 0)

    def lane(self, index: int) -> Value:
        return self.new(self.builder.extract_element(self.raw, LANE(index)))

    def shuffled(self, lanes: Iterable[int], other: Value | None = None) -> Value:
        """The given lanes of this vector followed by `other`."""
        picks = list(lanes)
        mask = ir.Constant(ir.VectorType(LANE, len(picks)), picks)
        return self.new(self.builder.shuffle_vector(self.raw, (other or self).raw, mask))

    def picked(self, numbers: Iterable[int], other: Value | None = None) -> Value:
        """As `shuffled`, counting in complex numbers."""
        return self.shuffled((2 * number + part for number in numbers for part in (0, 1)), other)

    def reversed(self) -> Value:
        return self.picked(reversed(range(self.lanes // 2)))

    def conjugate(self) -> Value:
        return self * self.constant(1, -1)

    def times_i(self) -> Value:
        return self.shuffled(lane ^ 1 for lane in range(self.lanes)) * self.constant(-1, 1)


def matched(*operands: Value | float) -> list[Value]:
    """The operands at one width: numbers and shorter vectors are repeated."""
    widest = max((x for x in operands if isinstance(x, Value)), key=lambda x: x.lanes)

    def widened(x: Value | float) -> Value:
        if not isinstance(x, Value):
            return widest.constant(x)
        if x.lanes == widest.lanes:
            return x
        return x.shuffled(lane % x.lanes for lane in range(widest.lanes))

    return [widened(x) for x in operands]


def call(builder: ir.IRBuilder, name: str, result: Any, *arguments: Any) -> Any:
    """Calls an LLVM intrinsic or a function of the C library."""
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    function = builder.module.globals.get(name) or ir.Function(builder.module, kind, name)
    return builder.call(function, arguments)


def where(condition: Value, yes: Value | float, no: Value | float) -> Value:
    a, b = matched(yes, no)
    return a.new(a.builder.select(condition.raw, a.raw, b.raw))


def minimum(a: Value, b: Value | float) -> Value:
    """The smaller one; `a` if either is NaN."""
    return where(a > b, b, a)


def maximum(a: Value, b: Value | float) -> Value:
    """The larger one; `a` if either is NaN."""
    return where(a < b, b, a)


def transposed(rows: Sequence[Value]) -> list[Value]:
    """A square tile of real or complex numbers, transposed in registers."""
    tile, side, lanes = list(rows), len(rows), rows[0].lanes
    distance = 1
    while distance < side:  # Swap the off-diagonal blocks, at doubling sizes.
        run = distance * lanes // side
        upper = [lane + lanes - run if lane & run else lane for lane in range(lanes)]
        lower = [lane + run for lane in upper]
        for i in (i for i in range(side) if not i & distance):
            a, b = tile[i], tile[i + distance]
            tile[i], tile[i + distance] = a.shuffled(upper, b), a.shuffled(lower, b)
        distance *= 2
    return tile
