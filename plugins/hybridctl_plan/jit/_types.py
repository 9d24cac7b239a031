"""The types of a kernel's array arguments."""

from __future__ import annotations

from typing import Annotated, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray


class ArrayType(NamedTuple):
    """What the compiler needs to know of a C-contiguous array."""

    dtype: str
    ndim: int
    readonly: bool = False


Vector: TypeAlias = Annotated[NDArray[np.float64], ArrayType("float64", 1)]
Matrix: TypeAlias = Annotated[NDArray[np.float64], ArrayType("float64", 2)]
Cube: TypeAlias = Annotated[NDArray[np.float64], ArrayType("float64", 3)]
Stack: TypeAlias = Annotated[NDArray[np.float64], ArrayType("float64", 4)]
Indices: TypeAlias = Annotated[NDArray[np.int64], ArrayType("int64", 1)]
IndexTable: TypeAlias = Annotated[NDArray[np.int64], ArrayType("int64", 2)]
Indices32: TypeAlias = Annotated[NDArray[np.int32], ArrayType("int32", 1)]
IndexTable32: TypeAlias = Annotated[NDArray[np.int32], ArrayType("int32", 2)]
Mask: TypeAlias = Annotated[NDArray[np.bool_], ArrayType("bool", 2)]
# An argument of these types may be read-only or not. A field of a NamedTuple must be read-only.
ConstVector: TypeAlias = Annotated[NDArray[np.float64], ArrayType("float64", 1, True)]
ConstMatrix: TypeAlias = Annotated[NDArray[np.float64], ArrayType("float64", 2, True)]
ConstCube: TypeAlias = Annotated[NDArray[np.float64], ArrayType("float64", 3, True)]
ConstIndices: TypeAlias = Annotated[NDArray[np.int64], ArrayType("int64", 1, True)]
