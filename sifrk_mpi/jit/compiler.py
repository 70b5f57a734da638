"""Compiles a kernel for the types of its arguments, and ties it to their memory."""

import ctypes
import itertools
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import lru_cache
from time import perf_counter
from typing import Any

import numpy as np
from llvmlite import binding as llvm
from llvmlite import ir

from sifrk_mpi.jit.code import SIGNATURE, Callee, Code, Pointer
from sifrk_mpi.jit.values import Value

llvm.initialize_native_target()
llvm.initialize_native_asmprinter()
_FEATURES = llvm.get_host_cpu_features()
VECTOR_BYTES = 64 if _FEATURES.get("avx512f") else 32
_C_FUNCTION = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 3)
_compiling_seconds = 0.0


def running_time() -> float:
    """Seconds on a clock that stands still while a kernel is compiled."""
    return perf_counter() - _compiling_seconds


def vector_lanes(dtype: np.dtype[Any]) -> int:
    return VECTOR_BYTES // dtype.itemsize


@dataclass(frozen=True)
class Given:
    """Stands for an argument that comes with each call: an index, or an address of `dtype`."""

    dtype: np.dtype[Any] | None = None


class Routine:
    """Machine code with its operands. Python and other kernels call it with up to two words."""

    def __init__(self, function: int, operands: int, owners: object = None) -> None:
        self.function, self.operands = function, operands
        self._owners = owners  # of the memory behind those two addresses
        self._call = _C_FUNCTION(function)

    def keep(self, owner: object) -> None:
        """Ties the life of something that the routine knows by its address to its own."""
        self._owners = self._owners, owner

    def __call__(self, first: int = 0, second: int = 0) -> None:
        self._call(self.operands, first, second)


def bind(kernel: Callable[..., None], /, **named: Any) -> Routine:
    """`kernel(code, **named)`, as a function of its `Given` arguments, in the kernel's order.

    Contiguous arrays arrive as pointers, integers as indices, routines as callees, and lists as
    lists of those. Keyword-only arguments arrive unchanged, and are compiled in.
    """
    code = kernel.__code__
    arguments = [named.pop(name) for name in code.co_varnames[1 : code.co_argcount]]
    words: list[int] = []

    def pack(argument: Any) -> Hashable:
        match argument:
            case list():
                return tuple(map(pack, argument))
            case Given():
                return argument
            case Routine():
                words.extend((argument.function, argument.operands))
                return Routine
            case np.ndarray():
                words.append(argument.ctypes.data)
                return str(argument.dtype.char)
        words.append(argument)
        return int

    types = tuple(map(pack, arguments))
    machine_code = _compile(kernel, types, tuple(named.items()), VECTOR_BYTES)
    operands = np.array(words, np.int64)
    function = machine_code.get_function_address("kernel")
    return Routine(function, operands.ctypes.data, (machine_code, operands, arguments))


@lru_cache(maxsize=256)
def _compile(
    kernel: Callable[..., None],
    types: tuple[Any, ...],
    options: tuple[tuple[str, Hashable], ...],
    vector_bytes: int,
) -> Any:
    global _compiling_seconds
    began, module = perf_counter(), ir.Module()
    function = ir.Function(module, SIGNATURE, "kernel")
    entry, body = function.append_basic_block(), function.append_basic_block()
    builder = ir.IRBuilder(entry)
    builder.branch(body)
    builder.position_at_end(body)
    code = Code(builder, vector_bytes)
    address, *given = (Value(builder, argument) for argument in function.args)
    operands = Pointer(code, address, np.dtype(np.int64))
    words = (operands[i] for i in itertools.count())

    def unpack(kind: Any) -> Any:
        match kind:
            case tuple():
                return list(map(unpack, kind))
            case Given(dtype):
                return given.pop(0) if dtype is None else Pointer(code, given.pop(0), dtype)
            case str():
                return Pointer(code, next(words), np.dtype(kind))
        return Callee(next(words), next(words)) if kind is Routine else next(words)

    kernel(code, *map(unpack, types), **dict(options))
    builder.ret_void()
    machine_code = _machine_code(str(module))
    _compiling_seconds += perf_counter() - began
    return machine_code


def _machine_code(text: str) -> Any:
    machine = llvm.Target.from_default_triple().create_target_machine(
        llvm.get_host_cpu_name(), _FEATURES.flatten(), opt=2, jit=True
    )
    module = llvm.parse_assembly(text, llvm.create_context())
    module.verify()
    passes = llvm.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.add_instruction_combine_pass()
    passes.add_loop_rotate_pass()
    passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))
    engine = llvm.create_mcjit_compiler(module, machine)
    engine.finalize_object()
    return engine
