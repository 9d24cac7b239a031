"""The object that stands for a kernel, and chooses how each call of it runs.

Machine code in the cache is loaded at the first call. Without that, calls are interpreted while the
process's allowance lasts. The call during which it runs out is undone, and made anew compiled.
"""

from __future__ import annotations

import functools
import logging
import threading
import time
import typing
from collections.abc import Callable
from typing import Any, Self, TypeVar

from hybridctl.kit import eager_compilation
from hybridctl_plan.jit import _allowance, _compiling, _interpreter
from hybridctl_plan.jit._clock import off_the_clock
from hybridctl_plan.jit._source import Source

_Function = TypeVar("_Function", bound=Callable[..., Any])
# Held for all that comes before a kernel has its code. So no call writes to an array while another
# call of the same kernel is being undone.
_lock = threading.RLock()
_UNFINISHED = object()
# What Python may refuse and machine code lets pass, such as reading past an array's end.
_PYTHON_CHECKS = ArithmeticError, IndexError, NameError, TypeError, ValueError


class _Kernel(functools.partial[Any]):
    """A callable whose target changes. As a `partial`, it passes a call on with no Python code."""

    source: Source
    _code: Callable[..., Any] | None
    _slow_path: Callable[..., Any]
    _brief = False  # whether it is interpreted in place of starting numba
    _looked_up = False  # whether a call has looked in the cache

    @classmethod
    def of(cls, source: Source) -> Self:
        self = cls(source.function)
        functools.update_wrapper(self, source.function)
        # A partial does not keep its old target alive for a thread that is still in it.
        self.source, self._code, self._slow_path = source, None, self._call_without_code
        self._point_at(self._slow_path)
        return self

    def __reduce__(self) -> str:
        return str(self.source.function.__qualname__)  # pickled by name, as a function is

    def _point_at(self, target: Callable[..., Any]) -> None:
        self.__setstate__((target, (), None, vars(self)))  # type: ignore[attr-defined]

    def _call_without_code(self, *arguments: Any) -> Any:
        with _lock:
            if self._brief and (seconds := _allowance.seconds_before_loading()) > 0:
                result = off_the_clock(lambda: self._interpret(arguments, seconds))
                if result is not _UNFINISHED:
                    return result
            if self._code is None and _compiling.available():
                result = off_the_clock(lambda: self._load_or_interpret(arguments))
                if result is not _UNFINISHED:
                    return result
            self.load()
        return self(*arguments)

    def _load_or_interpret(self, arguments: tuple[Any, ...]) -> Any:
        """Return the result of a call if the cache has no code and the interpreter gets through."""
        if not self._looked_up:
            self._code, self._looked_up = _compiling.cached_code(self.source), True
        if self._code is not None or (seconds := _allowance.seconds_left(self.source.name)) <= 0:
            return _UNFINISHED
        return self._interpret(arguments, seconds)

    def _interpret(self, arguments: tuple[Any, ...], seconds: float) -> Any:
        started = time.thread_time()
        try:
            return _interpreter.attempt(self.source, arguments, seconds)
        except (_interpreter.TooLongError, *_PYTHON_CHECKS) as error:
            logging.getLogger("hybridctl").debug("%s: %r", self.source.name, error)
            return _UNFINISHED
        finally:
            _allowance.spend(time.thread_time() - started)

    def load(self) -> None:
        """Get the machine code, from the cache or by compiling, and send later calls to it."""
        with _lock:
            if self._code is None:
                code = off_the_clock(self._machine_code) if _compiling.available() else None
                # With no code to come, the clock runs: else no time limit would ever be reached.
                self._code = code or functools.partial(_interpreter.run, self.source)
            self._point_at(self._code)

    def _machine_code(self) -> Callable[..., Any] | None:
        return _compiling.cached_code(self.source) or _compiling.new_code(self.source)


def kernel(function: _Function) -> _Function:
    """Make a function a kernel: compiled for exactly its annotated types, once that pays."""
    return typing.cast(_Function, _Kernel.of(Source(function, inline=False)))


def brief(function: _Function) -> _Function:
    """Like `kernel`, for one that may be all that a solve calls.

    Even with cached code, it is interpreted for as long as that is quicker than starting numba.
    """
    made = _Kernel.of(Source(function, inline=False))
    made._brief = True
    return typing.cast(_Function, made)


def inlined(function: _Function) -> _Function:
    """Like `kernel`, and copied into each kernel that calls it.

    That pays for a brief function of a large NamedTuple, as a call would copy all of its fields.
    """
    return typing.cast(_Function, _Kernel.of(Source(function, inline=True)))


def load(*kernels: Callable[..., Any]) -> None:
    """Compile kernels now, or load them from the cache, so that no later call has to.

    From then on, the process interprets no other kernel either.
    """
    eager_compilation.set()
    for function in kernels:
        if isinstance(function, _Kernel):
            function.load()
