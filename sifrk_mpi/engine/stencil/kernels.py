"""The machine code of a sweep: one pass over one plane, and the loop over planes and passes."""

from collections.abc import Callable, Iterator, Mapping
from operator import add
from typing import Any, NamedTuple

import numpy as np

from sifrk_mpi.engine.pointwise.formulas import trace
from sifrk_mpi.engine.stencil.formulas import NEUTRAL, Fold
from sifrk_mpi.formula.tree import Node
from sifrk_mpi.jit import Callee, Code, Pointer, Reduction, Value, maximum, where

_FOLDS: dict[Fold, Callable[[Value, Value], Value]] = {"sum": add, "max": maximum}
_PREFETCH_BYTES = 2048  # ahead of the last row that a pass needs of each plane


class Access(NamedTuple):
    """Where a pass finds a variable, or leaves a result. Strides and offsets are in numbers."""

    pointer: int
    """Which of the pass's pointers leads to its plane."""
    offset: int
    row_stride: int
    along_x: bool
    """Otherwise one number serves the whole row."""
    dtype: np.dtype[Any]
    fold: Fold | None = None
    """Of a result that is folded into a `Reduction`'s row."""


class PassEntry(NamedTuple):
    """A row of the table of passes."""

    function: Any
    operands: Any
    lead: Any
    first_plane: Any
    stop_plane: Any
    first_pointer: Any
    stop_pointer: Any


class PointerEntry(NamedTuple):
    """A row of the table of pointers. It leads to address + stride × (plane + shift) mod period."""

    address: Any
    stride: Any
    shift: Any
    period: Any
    """0 for an array of all planes; -1 for one that begins at the first plane of the call."""


def sweep_planes(
    code: Code,
    start: Value,
    stop: Value,
    passes: Pointer,
    count: Value,
    entries: Pointer,
    pointers: Pointer,
) -> None:
    """For each plane from `start` to `stop`, each pass does the plane that is its `lead` ahead."""
    with code.flushing_subnormals():
        for z in code.range(start, stop):
            for n in code.range(0, count):
                each = PassEntry(*_row(passes, n, len(PassEntry._fields)))
                plane = z + each.lead
                with code.when(plane.compare(">=", each.first_plane) & (plane < each.stop_plane)):
                    for k in code.range(each.first_pointer, each.stop_pointer):
                        entry = PointerEntry(*_row(entries, k, len(PointerEntry._fields)))
                        place = plane + entry.shift
                        first = where((entry.period < 0) & (start > 0), start, 0)
                        pointers.store(k, entry.address + entry.stride * (place - first))
                        with code.when(entry.period > 0):
                            place -= place // entry.period * entry.period
                            pointers.store(k, entry.address + entry.stride * place)
                    Callee(each.function, each.operands)(pointers + each.first_pointer)


def _row(table: Pointer, n: Value, length: int) -> list[Value]:
    return [table[n * length + column] for column in range(length)]


def pass_over_plane(
    code: Code,
    pointers: Pointer,
    rows: list[Value],
    cells: list[Value],
    *,
    formulas: tuple[Node, ...],
    reads: tuple[Access, ...],
    writes: tuple[Access, ...],
    dtype: np.dtype[Any],
    vectors: int,
) -> None:
    """`rows` and `cells` are where it starts and stops.

    The last vector of a row reads past the end, but its lanes there count for nothing. A loop for
    the cells that are left over would take as long to compile as all the rest.
    """
    width = min(vectors * code.vector_bytes // dtype.itemsize, Reduction.LANES)
    accesses = {each.pointer: each for each in (*reads, *writes)}
    planes = {n: Pointer(code, pointers[n], each.dtype) for n, each in accesses.items()}
    totals = {
        w: Reduction(planes[w.pointer], _FOLDS[w.fold], NEUTRAL[w.fold]) for w in writes if w.fold
    }
    by_offset = sorted((*reads, *writes), key=lambda each: each.offset)
    leading = {each.pointer: each for each in by_offset if each.along_x and each.row_stride}
    like = code.zeros(dtype, width)

    def repeated(row: Pointer, access: Access) -> Value:
        return row.load(access.offset, 1).shuffled([0] * width)

    for y in code.range(rows[0], rows[1]):
        row = {n: planes[n] + y * each.row_stride for n, each in accesses.items()}
        numbers = {each: repeated(row[each.pointer], each) for each in reads if not each.along_x}
        for x in code.range(cells[0], cells[1], width):
            here = {n: row[n] + x for n, each in accesses.items() if each.along_x}
            for each in leading.values():
                here[each.pointer].prefetch(each.offset + _PREFETCH_BYTES // dtype.itemsize)
            results = trace(formulas, _Loads(reads, here, numbers, width), like)
            left, stores = cells[1] - x, []
            for access, result in zip(writes, results, strict=True):
                if total := totals.get(access):
                    total.include(where(code.first_lanes(left, width), result, total.start))
                else:
                    stores.append((here[access.pointer], result))
            with code.when(left > width - 1):
                for target, result in stores:
                    target.store(0, result)
            with code.when(left < width):
                for target, result in stores:
                    target.store_where(code.first_lanes(left, width), result)
    for total in totals.values():
        total.finish()


class _Loads(Mapping[str, Value]):
    """A pass's variables. Each is loaded where it is first used, which saves registers."""

    def __init__(
        self,
        reads: tuple[Access, ...],
        here: Mapping[int, Pointer],
        numbers: Mapping[Access, Value],
        width: int,
    ) -> None:
        self._reads, self._here, self._numbers, self._width = reads, here, numbers, width

    def __getitem__(self, name: str) -> Value:
        access = self._reads[int(name)]
        if access.along_x:
            return self._here[access.pointer].load(access.offset, self._width)
        return self._numbers[access]

    def __iter__(self) -> Iterator[str]:
        return map(str, range(len(self)))

    def __len__(self) -> int:
        return len(self._reads)
