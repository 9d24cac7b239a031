"""Kernels: numerical functions that run as Python, or that numba compiles from their annotations.

For the built-in plugins only. A kernel stands at the top level of a module. It may use `math`, and
the numbers and kernels that have a name in that module. It takes scalars, the array types below and
NamedTuples of those, and allocates nothing.
"""

from hybridctl_plan.jit._clock import clock, compile_seconds
from hybridctl_plan.jit._kernel import brief, inlined, kernel, load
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
    "brief",
    "clock",
    "compile_seconds",
    "inlined",
    "kernel",
    "load",
]
