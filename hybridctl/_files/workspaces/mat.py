"""MATLAB files up to v7.

scipy reads the matrices. Its reader trusts a file's tags and can crash the interpreter on a damaged
one, so cells and structs are opened here, and each matrix is checked and handed over alone.
"""

from __future__ import annotations

import functools
import importlib
import io
import math
import struct
import zlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

from hybridctl._files.disk import MAX_BYTES, check_size
from hybridctl._files.workspaces.variables import Variable, Variables

_HEADER = 128
_INT8, _MATRIX, _COMPRESSED = 1, 14, 15  # element types
_DATA = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT, _OBJECT, _TEXT, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 4, 5, 16, 17  # classes
_NUMERIC = range(6, 16)


def read_mat(data: bytes) -> Variables:
    """Return a file's variables."""
    if 0 in data[:4]:  # version 4, whose reader is plain Python
        listed = importlib.import_module("scipy.io").whosmat(io.BytesIO(data))
        return {
            name: Variable(
                "text" if kind == "char" else "array", shape, functools.partial(_load, data, name)
            )
            for name, shape, kind in listed
        }
    return _File(data).variables()


def _load(data: bytes, name: str) -> Any:
    value = importlib.import_module("scipy.io").loadmat(io.BytesIO(data), variable_names=[name])
    if hasattr(value := value[name], "toarray"):
        check_size(8 * math.prod(value.shape))
        if hasattr(value, "check_format"):
            value.check_format()
        return value.toarray()
    if value.dtype.kind == "U":
        rows = [row.rstrip() for row in value.ravel().tolist()]
        return rows if len(rows) > 1 else "".join(rows)
    return value


class _File:
    """A file of version 5 to 7: a header, and then an element for each variable."""

    def __init__(self, data: bytes) -> None:
        self.data, self.unpacked = data, 0
        self.order = {b"IM": "<", b"MI": ">"}[data[_HEADER - 2 : _HEADER]]

    def variables(self) -> Variables:
        found = {}
        for kind, content in self._elements(memoryview(self.data)[_HEADER:], padded=False):
            if kind == _COMPRESSED:
                head = memoryview(zlib.decompressobj().decompress(content, 1024))
                (size,) = struct.unpack_from(self.order + "I", head, 4)
                name, variable = self._variable(head[8:], functools.partial(self._unpack, content))
                found[name] = replace(variable, stored=size)
            else:
                name, found[name] = self._variable(content)
        return {name: variable for name, variable in found.items() if name}

    def _unpack(self, packed: memoryview) -> memoryview:
        unpacker = zlib.decompressobj()
        content = memoryview(unpacker.decompress(packed, max(MAX_BYTES - self.unpacked, 0) + 9))[8:]
        self.unpacked += len(content)
        check_size(self.unpacked)
        if not unpacker.eof:
            raise ValueError("a variable is cut short")
        return content

    def _elements(self, data: memoryview, padded: bool = True) -> Iterator[tuple[int, memoryview]]:
        """Yield the type and the content of each element."""
        at = 0
        while at < len(data):
            kind, size = struct.unpack_from(self.order + "II", data, at)
            start, end = at + 8, at + 8 + size + (-size % 8 if padded else 0)
            if kind >> 16:  # a small element shares its eight bytes with its tag
                kind, size, start, end = kind & 0xFFFF, kind >> 16, at + 4, at + 8
            if start + size > min(end, len(data)):
                raise ValueError("an element is cut short")
            yield kind, data[start : start + size]
            at = end

    def _variable(
        self, head: memoryview, whole: Callable[[], memoryview] | None = None
    ) -> tuple[str, Variable]:
        """Return an array's name and Variable. Where `head` is only its start, `whole` is all."""
        if not head:  # an empty item of a cell or a struct
            return "", Variable("cell", (0, 0))
        fields = (content for _, content in self._elements(head))
        array_class = struct.unpack_from(self.order + "I", next(fields))[0] & 0xFF
        if array_class == _OPAQUE:  # it has no dimensions
            name, _, label = (_text(next(fields)) for _ in range(3))
            return name, Variable("object", (1, 1), label=label)
        sizes, name = next(fields), _text(next(fields))
        shape = struct.unpack(f"{self.order}{len(sizes) // 4}I", sizes)
        if array_class == _FUNCTION:
            return name, Variable("object", shape, label="function_handle")
        kinds: dict[int, Any] = {_CELL: "cell", _STRUCT: "struct", _OBJECT: "struct", _TEXT: "text"}
        return name, Variable(
            kinds.get(array_class, "array"),
            shape,
            lambda: self._content(whole() if whole else head, math.prod(shape)),
            _text(next(fields)) if array_class == _OBJECT else "",
        )

    def _content(self, array: memoryview, count: int) -> Any:
        flags, sizes, _, *body = self._elements(array)
        (word,) = struct.unpack_from(self.order + "I", flags[1])
        array_class, imaginary = word & 0xFF, word >> 11 & 1
        if array_class == _CELL:
            return self._items(body, count)
        if array_class in (_STRUCT, _OBJECT):
            (_, length), (_, names), *body = body[array_class == _OBJECT :]
            (width,) = struct.unpack(self.order + "I", length)
            fields = [_text(names[at : at + width]) for at in range(0, len(names), width or 1)]
            items = iter(self._items(body, count * len(fields)))
            return [{field: next(items) for field in fields} for _ in range(count if fields else 0)]
        if (
            array_class not in (_TEXT, _SPARSE, *_NUMERIC)
            or len(flags[1]) != 8
            or len(body) != (3 if array_class == _SPARSE else 1) + imaginary
            or any(kind not in _DATA for kind, _ in body)
        ):
            raise ValueError("a matrix has malformed elements")
        parts: list[tuple[int, Any]] = [flags, sizes, (_INT8, b"x"), *body]
        alone = self._element(_MATRIX, b"".join(self._element(*part) for part in parts))
        return _load(self.data[:_HEADER] + alone, "x")

    def _items(self, body: list[tuple[int, memoryview]], count: int) -> list[Variable]:
        if len(body) != count or any(kind != _MATRIX for kind, _ in body):
            raise ValueError("a cell or a struct has malformed elements")
        return [self._variable(content)[1] for _, content in body]

    def _element(self, kind: int, content: bytes | memoryview) -> bytes:
        tag = struct.pack(self.order + "II", kind, len(content))
        return b"".join((tag, content, bytes(-len(content) % 8)))


def _text(content: memoryview) -> str:
    return bytes(content).partition(b"\0")[0].decode("latin-1")
