"""Take named variables out of a MATLAB file.

scipy reads them. Its reader trusts a file's tags and can crash the interpreter on a damaged one,
so each wanted variable is checked first and handed over alone.
"""

from __future__ import annotations

import importlib
import io
import math
import struct
import warnings
import zlib
from collections.abc import Collection, Iterator
from typing import Any

from hybridctl._errors import HybridctlError, ProblemError
from hybridctl._files.disk import MAX_BYTES, check_size

_HEADER = 128
_MATRIX, _COMPRESSED = 14, 15  # element types
_DATA = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _TEXT, _SPARSE, _NUMERIC = 1, 4, 5, range(6, 16)  # array classes


def read_mat(data: bytes, wanted: Collection[str]) -> tuple[dict[str, Any], list[str]]:
    """Return the wanted variables that the file has, and the names of all its variables."""
    matlab = importlib.import_module("scipy.io")

    if data.startswith((b"MATLAB 7.3", b"\x89HDF")) or data[124:128] == b"\0\2IM":
        raise ProblemError(
            "It is a v7.3 (HDF5) file. Load it in MATLAB and save it anew with "
            "save('model.mat', '-v7')."
        )
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")  # scipy only warns of some damage
            warnings.simplefilter("ignore", DeprecationWarning)
            warnings.simplefilter("ignore", FutureWarning)
            if 0 in data[:4]:  # version 4, whose reader is plain Python
                names = [name for name, *_ in matlab.whosmat(io.BytesIO(data))]
            else:
                data, names = _checked(data, wanted)
            loaded = matlab.loadmat(io.BytesIO(data), variable_names=list(wanted))
            return {name: _dense(loaded[name]) for name in wanted if name in loaded}, names
    except HybridctlError:
        raise
    except Exception as error:
        raise ProblemError(
            f"It is damaged, or no MATLAB file ({type(error).__name__}: {error}). Save it anew "
            "with save('model.mat', '-v7')."
        ) from None


def _dense(value: Any) -> Any:
    """Return a cell array as a list, and a sparse matrix as a full one."""
    if hasattr(value, "toarray"):
        check_size(8 * math.prod(value.shape))
        if hasattr(value, "check_format"):
            value.check_format()
        return value.toarray()
    if value.dtype == object:
        if value.size != max(value.shape):
            raise ProblemError(f"A cell array has shape {value.shape}; it must be a row or column.")
        return [_dense(item) for item in value.ravel()]
    return value


def _elements(
    data: memoryview, order: str, padded: bool = True
) -> Iterator[tuple[int, memoryview]]:
    """Yield the type and the content of each element."""
    at = 0
    while at < len(data):
        kind, size = struct.unpack_from(order + "II", data, at)
        start, end = at + 8, at + 8 + size + (-size % 8 if padded else 0)
        if kind >> 16:  # a small element shares its eight bytes with its tag
            kind, size, start, end = kind & 0xFFFF, kind >> 16, at + 4, at + 8
        if start + size > min(end, len(data)):
            raise ValueError("an element is cut short")
        yield kind, data[start : start + size]
        at = end


def _checked(data: bytes, wanted: Collection[str]) -> tuple[bytes, list[str]]:
    """Return a file with only the wanted variables, unpacked and checked, and all the names."""
    order = {b"IM": "<", b"MI": ">"}[data[_HEADER - 2 : _HEADER]]
    parts, names, size = [data[:_HEADER]], [], 0
    for kind, content in _elements(memoryview(data)[_HEADER:], order, padded=False):
        packed = kind == _COMPRESSED
        head = memoryview(zlib.decompressobj().decompress(content, 1024))[8:] if packed else content
        fields = _elements(head, order)
        flags, second, third = next(fields)[1], next(fields)[1], next(fields)[1]
        opaque = struct.unpack_from(order + "I", flags)[0] & 0xFF == 17  # it has no dimensions
        names.append(bytes(second if opaque else third).decode("latin-1"))
        if names[-1] in wanted:
            if packed:
                unpacker = zlib.decompressobj()
                content = memoryview(unpacker.decompress(content, MAX_BYTES - size + 9))[8:]
            check_size(size := size + len(content))
            if packed and not unpacker.eof:
                raise ValueError(f"{names[-1]} is cut short")
            _check_array(names[-1], content, order)
            parts += [struct.pack(order + "II", _MATRIX, len(content)), bytes(content)]
    return b"".join(parts), [name for name in names if name]


def _check_array(name: str, content: memoryview, order: str, in_cell: bool = False) -> None:
    (_, flags), (_, shape), _, *body = _elements(content, order)
    (word,) = struct.unpack_from(order + "I", flags)
    array_class, imaginary = word & 0xFF, word >> 11 & 1
    count = math.prod(struct.unpack(f"{order}{len(shape) // 4}I", shape))
    check_size(8 * count)
    if array_class == _CELL and not in_cell:
        expected, kinds = count, {_MATRIX}
        for _, item in body:
            _check_array(name, item, order, in_cell=True)
    elif array_class in (_TEXT, _SPARSE, *_NUMERIC):
        expected, kinds = (3 if array_class == _SPARSE else 1) + imaginary, _DATA
    else:
        raise ProblemError(
            f"The variable {name} is a struct, an object or a nested cell. Save its matrices as "
            "plain variables: save('model.mat', '-struct', ...) does that for a struct."
        )
    if len(flags) != 8 or len(body) != expected or any(kind not in kinds for kind, _ in body):
        raise ValueError(f"{name} has malformed elements")
