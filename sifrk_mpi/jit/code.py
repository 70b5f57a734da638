"""What a kernel is written with: memory, loops, calls and reductions."""

from __future__ import annotations

import platform
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import numpy as np
from llvmlite import ir

from sifrk_mpi.jit.values import INDEX, LANE, REALS, Value, call, minimum, where

Index = Value | int
# Every routine takes its operands and two words, as FFTW's execute takes a plan and two arrays.
SIGNATURE = ir.FunctionType(ir.VoidType(), [INDEX] * 3)
_IS_X86 = platform.machine() in ("x86_64", "AMD64")
_FLUSH_TO_ZERO = 1 << 15  # in the MXCSR register


class Pointer:
    """An array's memory, flat. Offsets and counts are in its elements, real or complex."""

    def __init__(self, code: Code, address: Value, dtype: np.dtype[Any]) -> None:
        self.code, self.address, self.dtype = code, address, dtype
        self.parts = 2 if dtype.kind == "c" else 1
        self.element = INDEX if dtype.kind == "i" else REALS[dtype.itemsize // self.parts]
        self.width: int = code.vector_bytes // dtype.itemsize  # elements in a full vector

    def __add__(self, offset: Index) -> Pointer:
        return self.moved_to(self.address + offset * self.dtype.itemsize)

    def __getitem__(self, offset: Index) -> Value:
        """One element: an index from an integer array, or else a vector that holds it."""
        value = self.load(offset, 1)
        return value if value.is_real else value.lane(0)

    def moved_to(self, address: Value) -> Pointer:
        return Pointer(self.code, address, self.dtype)

    def load(self, offset: Index, count: int) -> Value:
        kind = ir.VectorType(self.element, count * self.parts)
        return self.address.new(self.code.builder.load(self._raw(offset, kind), align=4))

    def store(self, offset: Index, value: Value) -> None:
        self.code.builder.store(value.raw, self._raw(offset, value.raw.type), align=4)

    def store_where(self, lanes: Value, value: Value) -> None:
        """Only those lanes, which is slow on some processors. The others' memory is not touched."""
        name = f"llvm.masked.store.v{value.lanes}f{8 * value.itemsize}.p0"
        operands = value.raw, self._raw(0, value.raw.type), LANE(4), lanes.raw
        call(self.code.builder, name, ir.VoidType(), *operands)

    def prefetch(self, offset: Index) -> None:
        """Starts to fetch a line into the second-level cache. Any address is safe."""
        hint = self._raw(offset, ir.IntType(8)), LANE(0), LANE(2), LANE(1)
        call(self.code.builder, "llvm.prefetch.p0", ir.VoidType(), *hint)

    def _raw(self, offset: Index, kind: Any) -> Any:
        return self.code.builder.inttoptr((self + offset).address.raw, kind.as_pointer())


class Callee:
    """A compiled routine, as another kernel sees it."""

    def __init__(self, function: Value, operands: Value) -> None:
        self.function, self.operands = function, operands

    def __call__(self, first: Pointer | Value, second: Pointer | Value | None = None) -> None:
        given = (self.operands, first, second or first)
        words = [(x.address if isinstance(x, Pointer) else x).raw for x in given]
        builder = self.function.builder
        builder.call(builder.inttoptr(self.function.raw, SIGNATURE.as_pointer()), words)


class Variable:
    """A value that loops and branches may change. It lives in a register."""

    def __init__(self, first: Value) -> None:
        self._builder = builder = first.builder
        with builder.goto_entry_block():
            self._slot = builder.alloca(first.raw.type)
        self.value = first

    @property
    def value(self) -> Value:
        return Value(self._builder, self._builder.load(self._slot))

    @value.setter
    def value(self, new: Value) -> None:
        self._builder.store(new.raw, self._slot)


class Reduction:
    """Folds vectors, lane by lane, into a row of `LANES` float64 that lasts from call to call."""

    LANES = 16

    def __init__(self, row: Pointer, fold: Callable[[Value, Value], Value], start: float) -> None:
        self.row, self.fold, self.start = row, fold, start
        self.slots: dict[int, Any] = {}  # a register for each width

    def include(self, value: Value) -> None:
        builder, value = value.builder, value.cast("fpext", REALS[8])
        if value.lanes not in self.slots:
            with builder.goto_entry_block():
                self.slots[value.lanes] = builder.alloca(value.raw.type)
                builder.store(value.constant(self.start).raw, self.slots[value.lanes])
        slot = self.slots[value.lanes]
        builder.store(self.fold(value.new(builder.load(slot)), value).raw, slot)

    def finish(self) -> None:
        for lanes, slot in self.slots.items():
            total = self.row.load(0, lanes)
            self.row.store(0, self.fold(total, total.new(total.builder.load(slot))))


class Code:
    """The kernel being written."""

    def __init__(self, builder: ir.IRBuilder, vector_bytes: int) -> None:
        self.builder, self.vector_bytes = builder, vector_bytes

    def when(self, condition: Value) -> AbstractContextManager[None]:
        return self.builder.if_then(condition.raw)  # type: ignore[no-any-return]

    @contextmanager
    def flushing_subnormals(self) -> Iterator[None]:
        """Within it, callees too give zero for a subnormal result, on which x86 may be slow."""
        if not _IS_X86:
            yield
            return
        builder = self.builder
        with builder.goto_entry_block():
            before, during = builder.alloca(LANE), builder.alloca(LANE)
        call(builder, "llvm.x86.sse.stmxcsr", ir.VoidType(), before)
        builder.store(builder.or_(builder.load(before), LANE(_FLUSH_TO_ZERO)), during)
        call(builder, "llvm.x86.sse.ldmxcsr", ir.VoidType(), during)
        yield
        call(builder, "llvm.x86.sse.ldmxcsr", ir.VoidType(), before)

    def keep_order(self) -> None:
        """No load or store moves across this point. Loads that LLVM hoists may cost registers."""
        self.builder.fence("acq_rel", "singlethread")

    def ticks(self) -> Value:
        """The processor's cycle counter."""
        return Value(self.builder, call(self.builder, "llvm.readcyclecounter", INDEX))

    def range(
        self, start: Index, stop: Index, step: int = 1, going: Callable[[], Value] | None = None
    ) -> Iterator[Value]:
        """A machine loop: the body of a Python `for` over it is recorded once.

        It ends early once `going()` is false.
        """
        builder = self.builder
        first, before = self.index(start), builder.block
        head, body, after = (builder.append_basic_block() for _ in range(3))
        builder.branch(head)
        builder.position_at_end(head)
        index = first.new(builder.phi(INDEX))
        index.raw.add_incoming(first.raw, before)
        builder.cbranch(((index < stop) & going() if going else index < stop).raw, body, after)
        builder.position_at_end(body)
        yield index
        index.raw.add_incoming((index + step).raw, builder.block)
        builder.branch(head)
        builder.position_at_end(after)

    def vectors(self, start: Index, stop: Index, width: int) -> Iterator[tuple[Value, int]]:
        """(index, count): whole vectors, then the elements left over, one by one."""
        edge = self._edge(start, stop, width)
        yield from ((i, width) for i in self.range(start, edge, width))
        yield from ((i, 1) for i in self.range(edge, stop))

    def tiles(self, rows: Index, columns: Index, side: int) -> Iterator[tuple[Value, Value, int]]:
        """(row, column, side): whole squares, then the elements left over, one by one."""
        bottom, right = self._edge(0, rows, side), self._edge(0, columns, side)
        for row in self.range(0, bottom, side):
            yield from ((row, column, side) for column in self.range(0, right, side))
        for row in self.range(where(self.index(columns) > right, self.index(0), bottom), rows):
            left = where(row < bottom, right, 0)
            yield from ((row, column, 1) for column in self.range(left, columns))

    def first_lanes(self, count: Value, lanes: int) -> Value:
        """A vector of truth values, of which the first `count` hold."""
        kind = ir.VectorType(LANE, lanes)
        places = count.new(ir.Constant(kind, list(range(lanes))))
        limit = self.builder.trunc(minimum(count, lanes).raw, LANE)
        limits = count.new(self.builder.insert_element(places.raw, limit, LANE(0)))
        return places < limits.shuffled([0] * lanes)

    def zeros(self, dtype: np.dtype[Any], lanes: int) -> Value:
        kind = ir.VectorType(REALS[dtype.itemsize], lanes)
        return Value(self.builder, ir.Constant(kind, [0.0] * lanes))

    def index(self, index: Index) -> Value:
        return index if isinstance(index, Value) else Value(self.builder, INDEX(index))

    def _edge(self, start: Index, stop: Index, width: int) -> Value:
        return (self.index(stop) - start) // width * width + start
