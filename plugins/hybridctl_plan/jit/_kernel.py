"""The object that stands for a kernel, and gets its machine code at the first call."""

from __future__ import annotations

import functools
import threading
import typing
from collections.abc import Callable
from typing import Any, Self, TypeVar

from hybridctl_plan.jit._clock import off_the_clock
from hybridctl_plan.jit._compiling import machine_code
from hybridctl_plan.jit._source import Source

_Function = TypeVar("_Function", bound=Callable[..., Any])
_lock = threading.RLock()  # held while any kernel loads or compiles


class _Kernel(functools.partial[Any]):
    """A callable whose target changes. As a `partial`, it passes a call on with no Python code."""

    source: Source
    _code: Callable[..., Any] | None
    _slow_path: Callable[..., Any]

    @classmethod
    def of(cls, source: Source) -> Self:
        self = cls(source.function)
        functools.update_wrapper(self, source.function)
        # A partial does not keep its old target alive for a thread that is still in it.
        self.source, self._code, self._slow_path = source, None, self._call_without_code
        self._point_at(self._slow_path)
        return self

    def _point_at(self, target: Callable[..., Any]) -> None:
        self.__setstate__((target, (), None, vars(self)))  # type: ignore[attr-defined]

    def _call_without_code(self, *arguments: Any) -> Any:
        self.load()
        return self(*arguments)

    def load(self) -> None:
        """Get the machine code, from the cache or by compiling, and send later calls to it."""
        with _lock:
            if self._code is None:
                self._code = off_the_clock(lambda: machine_code(self.source))
            self._point_at(self._code)


def kernel(function: _Function) -> _Function:
    """Compile a function when it is first called, for exactly its annotated types, and cache it."""
    return typing.cast(_Function, _Kernel.of(Source(function, inline=False)))


def inlined(function: _Function) -> _Function:
    """Like `kernel`, and copied into each kernel that calls it.

    That pays for a brief function of a large NamedTuple, as a call would copy all of its fields.
    """
    return typing.cast(_Function, _Kernel.of(Source(function, inline=True)))


def load(*kernels: Callable[..., Any]) -> None:
    """Compile kernels now, or load them from the cache, so that no later call has to."""
    for function in kernels:
        if isinstance(function, _Kernel):
            function.load()
