"""Octave's text format: for each variable, lines of "# key: value" and then its numbers.

The items of a cell and the fields of a struct follow it as variables of their own.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from hybridctl._files.disk import check_size
from hybridctl._files.text import decode
from hybridctl._files.workspaces.variables import Variable, Variables

_START = re.compile(r"^[#%] name: ", re.M)
_KEY = re.compile(r"^[#%] (\w+): *(.*?) *$", re.M)
_COMMENT = re.compile(r"^[#%].*\n?", re.M)


def read_octave(data: bytes) -> Variables:
    """Return a file's variables."""
    blocks = iter(_START.split(decode(data))[1:])
    return dict(_variable(block, blocks) for block in blocks)


def _variable(block: str, following: Iterator[str]) -> tuple[str, Variable]:
    name, _, block = block.partition("\n")
    keys, body = dict(_KEY.findall(block)), _COMMENT.sub("", block)
    kind = keys["type"].removeprefix("global ")
    shape: tuple[int, ...] = int(keys.get("rows", 1)), int(keys.get("columns", 1))
    if "ndims" in keys:
        sizes, _, body = body.partition("\n")
        shape = tuple(map(int, sizes.split()))
    if kind.endswith("string"):
        rows = [row.rstrip() for row in re.findall(r"^[#%] length: \d+\n(.*)", block, re.M)]
        text = rows if len(rows) > 1 else "".join(rows)
        return name.strip(), Variable("text", (len(rows), len(text)), lambda: text)
    count = math.prod(shape) if kind == "cell" else int(keys.get("length", 0))
    inner = [_variable(next(following, ""), following) for _ in range(count)]
    if kind == "cell":
        variable = Variable("cell", shape, lambda: [item for _, item in inner])
    elif kind == "scalar struct":
        variable = Variable("struct", shape, lambda: [dict(inner)])
    elif kind in ("struct", "class"):
        variable = _structs(dict(inner), keys.get("classname", ""))
    elif kind.endswith("range"):
        variable = _range(*map(float, body.split()[:3]))
    elif kind.endswith(("matrix", "scalar", "bool")) and not kind.startswith("permutation"):
        variable = Variable("array", shape, lambda: _array(kind, shape, body, "ndims" in keys))
    else:
        variable = Variable("object", shape, label=kind)
    return name.strip(), variable


def _structs(fields: dict[str, Variable], label: str) -> Variable:
    """Return an array of structs, whose every field is a cell with an item for each."""

    def elements() -> list[dict[str, Variable]]:
        rows = zip(*(cell.content for cell in fields.values()), strict=True)
        return [dict(zip(fields, row, strict=True)) for row in rows]

    return Variable("struct", next((x.shape for x in fields.values()), (0, 0)), elements, label)


def _range(first: float, last: float, step: float) -> Variable:
    count = max(math.floor((last - first) / step * (1 + 1e-15)) + 1, 0) if step else 0
    return Variable("array", (1, count), lambda: first + step * np.arange(count)[None])


def _array(kind: str, shape: tuple[int, ...], body: str, by_column: bool) -> Any:
    words = re.sub(r"\bNA\b", "nan", body).split()
    if "complex" in kind:
        values = np.array([complex(*map(float, word.strip("()").split(","))) for word in words])
    else:
        values = np.array(words, float)
    if "sparse" not in kind and "diagonal" not in kind:
        return values.reshape(shape, order="F" if by_column else "C")
    check_size(8 * math.prod(shape))
    matrix = np.zeros(shape, values.dtype)
    if "diagonal" in kind:
        np.fill_diagonal(matrix, values.reshape(min(shape)))
    else:
        places = values.reshape(-1, 3)[:, :2].real.astype(int) - 1
        matrix[places[:, 0], places[:, 1]] = values[2::3]
    return matrix
