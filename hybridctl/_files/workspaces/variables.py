"""A workspace's variables as one tree, whatever the format, and MATLAB's paths into it."""

from __future__ import annotations

import contextlib
import itertools
import math
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np

from hybridctl._errors import HybridctlError, ProblemError, suggest
from hybridctl._files.disk import check_size

_STEP = re.compile(r"\.(\w+)|[({]([\d:, ]+)[)}]")
_DEPTH = 6  # of cells and structs within each other
_SURVEYED = 4_000_000  # bytes; a larger cell or struct holds logs, and is not searched


@dataclass(frozen=True)
class Variable:
    """A variable, whose content is read only when it is asked for.

    The content of an "array" is an ndarray, and of a "text" a string or a list of them. A "cell"
    has a list of Variables, and a "struct" a list of mappings to them, in MATLAB's order. An
    "object" has none. `label` is the class of an object, or of a struct that stands for one.
    """

    kind: Literal["array", "text", "cell", "struct", "object"]
    shape: tuple[int, ...]
    read: Callable[[], Any] = list
    label: str = ""
    stored: int = 0  # bytes, where opening it costs that much

    @cached_property
    def content(self) -> Any:
        check_size(8 * math.prod(self.shape))
        return self.read()

    def __str__(self) -> str:
        size = "×".join(map(str, self.shape)) or "1"
        if self.label:
            return f"{self.label} object"
        return size if self.kind == "array" else f"{size} {self.kind}"


Variables = Mapping[str, Variable]


def _cell(items: list[Variable]) -> Variable:
    return Variable("cell", (1, len(items)), lambda: items)


def select(variables: Variables, path: str) -> Variable:
    """Return what a path such as ``sys(2).A`` or ``data{1}{2}`` names.

    A field of many structs, ``sys.A``, is a cell with one item for each.
    """
    if path in variables:
        return variables[path]
    name = re.split(r"[.({]", path, maxsplit=1)[0]
    if name not in variables:
        raise ProblemError(f"It has no variable {name!r}. {suggest(name, list(variables)[:50])}")
    found, at = variables[name], len(name)
    while at < len(path):
        if not (step := _STEP.match(path, at)):
            raise ProblemError(f"{path!r} is no path such as model.A, sys(2).A or data{{1}}.")
        walk = _field if step[1] else _index
        found, at = walk(found, step[1] or step[2], path[:at]), step.end()
    return found


def _field(variable: Variable, field: str, path: str) -> Variable:
    if variable.kind == "cell":
        return _cell([_field(item, field, f"{path}{{:}}") for item in variable.content])
    if variable.kind == "object":
        raise _unreadable(variable, path)
    if variable.kind != "struct" or not variable.content:
        raise ProblemError(f"{path} ({variable}) has no fields.")
    fields = variable.content[0]
    if variable.label and field not in fields:  # an ss object answers to both A and a
        field = field.lower()
    if field not in fields:
        raise ProblemError(f"{path} has no field {field!r}. {suggest(field, fields)}")
    items = [element[field] for element in variable.content]
    return items[0] if len(items) == 1 else _cell(items)


def _index(variable: Variable, text: str, path: str) -> Variable:
    if variable.kind in ("object", "text"):
        raise _unreadable(variable, path)
    content, parts = variable.content, text.replace(" ", "").split(",")
    count = math.prod(variable.shape)
    shape = (count,) if len(parts) == 1 else variable.shape
    if len(parts) != len(shape) or not all(
        part == ":" or (part.isdigit() and 1 <= int(part) <= size)
        for part, size in zip(parts, shape, strict=True)
    ):
        raise ProblemError(f"{path} ({variable}) has no item {text}. Items count from 1.")
    index = tuple(slice(None) if part == ":" else slice(int(part) - 1, int(part)) for part in parts)
    places = np.arange(count).reshape(shape, order="F")[index]
    if variable.kind == "array":
        array = content.ravel(order="F")[places]
        array = array[..., 0] if array.ndim == 3 and array.shape[2] == 1 else array
        return Variable("array", array.shape, lambda: array)
    items = [content[place] for place in places.ravel(order="F")]
    if variable.kind == "struct":
        return Variable("struct", (1, len(items)), lambda: items, variable.label)
    return items[0] if len(items) == 1 else _cell(items)


def _unreadable(variable: Variable, path: str) -> ProblemError:
    return ProblemError(f"{path} ({variable}) cannot be read as matrices. {saving_line(path)}")


def saving_line(path: str) -> str:
    """Return the sentence that gets the matrices out of a model object."""
    return (
        f"For an ss model, run in MATLAB: [A, B] = ssdata({path}); dt = {path}.Ts; "
        "save('plant.mat', 'A', 'B', 'dt'). Leave out a dt of 0, and load that with continuous."
    )


def value_of(variable: Variable, path: str, depth: int = _DEPTH) -> Any:
    """Return a variable as arrays, strings, lists for cells and mappings for structs."""
    if variable.kind == "object":
        raise _unreadable(variable, path)
    if variable.kind in ("array", "text"):
        return variable.content
    if not depth:
        raise ProblemError(f"{path} has cells or structs more than {_DEPTH} deep.")
    if sum(size > 1 for size in variable.shape) > 1:
        raise ProblemError(
            f"{path} is a {variable}; it must be a row or a column. Pick one, as in {path}{{1,:}}."
        )
    if variable.kind == "cell":
        items = [value_of(item, path, depth - 1) for item in variable.content]
        if all(isinstance(item, list) and len(item) == 1 for item in items):
            return [item[0] for item in items]  # {{A1}, {A2}}
        return items[0] if len(items) == 1 and isinstance(items[0], list) else items  # {{A1, A2}}
    items = [
        {key: value_of(item, f"{path}.{key}", depth - 1) for key, item in element.items()}
        for element in variable.content
    ]
    return items[0] if len(items) == 1 else items


def survey(variables: Variables) -> dict[str, Variable]:
    """Return the matrices, the cells of matrices and the objects by their paths, up to 500."""
    found = (leaf for name, variable in variables.items() for leaf in _leaves(name, variable))
    return dict(itertools.islice(found, 500))


def _leaves(path: str, variable: Variable, depth: int = 4) -> Iterator[tuple[str, Variable]]:
    if variable.kind in ("array", "object"):
        yield path, variable
    elif variable.kind != "text" and depth and variable.stored < _SURVEYED:
        inner: dict[str, Variable] = {}
        with contextlib.suppress(HybridctlError):  # what is not wanted need not be sound
            inner = _children(path, variable)
        if variable.kind == "cell" and inner and all(x.kind == "array" for x in inner.values()):
            yield path, variable
            if len({item.shape for item in inner.values()}) == 1:
                return
        for name, item in inner.items():
            yield from _leaves(name, item, depth - 1)


def _children(path: str, variable: Variable) -> dict[str, Variable]:
    items = variable.content
    if variable.kind == "struct":
        fields = items[0] if items else ()
    elif items and all(item.kind == "struct" and item.content for item in items):
        fields = items[0].content[0]
    else:
        return {f"{path}{{{j}}}": item for j, item in enumerate(items[:20], 1)}
    return {f"{path}.{field}": _field(variable, field, path) for field in fields}
