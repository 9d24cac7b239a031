"""What a kernel is made of: its function, the types of its arguments and the kernels it calls."""

from __future__ import annotations

import functools
import hashlib
import os
import typing
from collections.abc import Callable, Mapping
from pathlib import Path
from types import FunctionType
from typing import Annotated, Any, NamedTuple

from hybridctl_plan.jit._types import ArrayType


class RecordType(NamedTuple):
    """A NamedTuple class, and the type of each of its fields by name."""

    cls: type
    fields: Mapping[str, Any]


class Source:
    """The definition of one kernel. Its names are looked up at the first call, as Python does."""

    def __init__(self, function: Any, inline: bool) -> None:
        self.function, self.inline = function, inline
        self.name = f"{function.__module__}.{function.__name__}"
        self.file = _read(function.__code__.co_filename)  # now, as it may be edited later

    @functools.cached_property
    def arguments(self) -> tuple[type | ArrayType | RecordType, ...]:
        """The type of each argument: int, float, bool, an array or a record."""
        hints = typing.get_type_hints(self.function, include_extras=True)
        return tuple(_read_type(hint) for name, hint in hints.items() if name != "return")

    @functools.cached_property
    def globals(self) -> dict[str, Any]:
        """The values of its module that the function names."""
        known = self.function.__globals__
        return {name: known[name] for name in self.function.__code__.co_names if name in known}

    @functools.cached_property
    def callees(self) -> dict[str, Source]:
        """The kernels that it calls, by the names that it has for them."""
        sources = {name: getattr(value, "source", None) for name, value in self.globals.items()}
        return {name: source for name, source in sources.items() if isinstance(source, Source)}

    @functools.cached_property
    def digest(self) -> str:
        """A hash of its file, the numbers that it names, and the same of the kernels it calls."""
        numbers = [x for x in self.globals.values() if isinstance(x, int | float | tuple)]
        callees = [source.digest for source in self.callees.values()]
        return digest_of(self.name, hashlib.sha256(self.file).digest(), numbers, callees)

    @functools.cached_property
    def key(self) -> str:
        """A file name that changes with everything in this project that its machine code reads."""
        return f"{self.name}-{digest_of(self.digest, self.arguments, _compiler_digest())}"

    def linked(self, translate: Callable[[Source], Any]) -> FunctionType:
        """Return a copy of the function that calls ``translate(callee)`` in place of each kernel.

        Its name has the digest, as numba names symbols and its own cache entries by it.
        """
        function = self.function
        callees = {name: translate(source) for name, source in self.callees.items()}
        copy = FunctionType(function.__code__, function.__globals__ | callees)
        copy.__qualname__ = f"{function.__name__}_{self.digest}"
        return copy


def digest_of(*values: object) -> str:
    """Return a short hash of the values' repr."""
    return hashlib.sha256(repr(values).encode()).hexdigest()[:16]


@functools.cache
def _compiler_digest() -> str:
    names = "_numba_private.py", "_numba_public.py"
    return digest_of(*(Path(__file__).with_name(name).read_bytes() for name in names))


def _read(path: str) -> bytes:
    """Return a file's content, which is one object for all of the kernels in it."""
    return _content(path, os.stat(path).st_mtime_ns)


@functools.cache
def _content(path: str, _modified: int) -> bytes:
    return Path(path).read_bytes()


@functools.cache
def _read_type(hint: Any) -> Any:
    if hint in (int, float, bool):
        return hint
    if typing.get_origin(hint) is Annotated:
        return hint.__metadata__[0]
    fields = typing.get_type_hints(hint, include_extras=True)
    return RecordType(hint, {name: _read_type(field) for name, field in fields.items()})
