"""Kernels: numerical functions that numba compiles from their annotations.

For the built-in plugins only. A kernel may use `math`, numbers and other kernels, by their names in
its module. It takes scalars, the array types below and NamedTuples of those, and allocates nothing.
"""

from hybridctl_plan.jit._clock import clock, compile_seconds
from hybridctl_plan.jit._kernel import inlined, kernel, load
from hybridctl_plan.jit._types import (
    ConstCube,
    ConstIndices,
    ConstMatrix,
    ConstVector,
    Cube,
    IndexTable,
    IndexTable32,
    Indices,
    Indices32,
    Mask,
    Matrix,
    Stack,
    Vector,
)

__all__ = [
    "ConstCube",
    "ConstIndices",
    "ConstMatrix",
    "ConstVector",
    "Cube",
    "IndexTable",
    "IndexTable32",
    "Indices",
    "Indices32",
    "Mask",
    "Matrix",
    "Stack",
    "Vector",
    "clock",
    "compile_seconds",
    "inlined",
    "kernel",
    "load",
]
