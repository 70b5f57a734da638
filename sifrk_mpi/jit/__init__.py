"""Vector kernels written as Python functions and compiled by LLVM.

A kernel runs once, on stand-ins that record its arithmetic. Compiling takes milliseconds, stays
in memory and suits the rank's own processor, so ranks share neither files nor machine code.
"""

from sifrk_mpi.jit.code import Callee, Code, Pointer, Reduction, Variable
from sifrk_mpi.jit.compiler import Given, Routine, bind
from sifrk_mpi.jit.values import Value, maximum, minimum, transposed, where

__all__ = [
    "Callee",
    "Code",
    "Given",
    "Pointer",
    "Reduction",
    "Routine",
    "Value",
    "Variable",
    "bind",
    "maximum",
    "minimum",
    "transposed",
    "where",
]
