"""Compile kernels through numba's public interface, whose types and options serve both ways."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import numba
import numpy as np

from hybridctl_plan.jit import _signals
from hybridctl_plan.jit._source import RecordType, Source
from hybridctl_plan.jit._types import ArrayType

OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract"},  # these two leave inf and NaN their meaning
}
_SCALARS = {int: numba.int64, float: numba.float64, bool: numba.boolean}


@functools.cache
def compiled(source: Source) -> Callable[..., Any]:
    """Compile a kernel and each one that it calls with `njit`, and with its cache if that works."""
    function, types = source.linked(compiled), signature(source)
    dispatcher: Callable[..., Any]
    with interruptible():
        try:
            dispatcher = numba.njit(types, cache=True, **OPTIONS)(function)
        except Exception:  # no folder can be written, or an entry is damaged
            _signals.raise_again()
            dispatcher = numba.njit(types, **OPTIONS)(function)
    return dispatcher


def signature(source: Source) -> tuple[Any, ...]:
    """Return numba's types of a kernel's arguments."""
    return tuple(map(_numba_type, source.arguments))


def _numba_type(kind: Any) -> Any:
    if isinstance(kind, ArrayType):
        dtype = numba.from_dtype(np.dtype(kind.dtype))
        return numba.types.Array(dtype, kind.ndim, "C", readonly=kind.readonly)
    if isinstance(kind, RecordType):
        fields = [_numba_type(field) for field in kind.fields.values()]
        return numba.types.BaseTuple.from_types(fields, kind.cls)
    return _SCALARS[kind]


@contextlib.contextmanager
def interruptible() -> Iterator[None]:
    """Deliver held signals before each pass of the compiler over a kernel.

    There numba recovers from an exception, as it does from an error of typing.
    """
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(Exception):  # without these events, signals wait to the end
            from numba.core import event

            methods = {"on_start": _before_pass, "on_end": lambda *_: None}
            listener = type("Listener", (event.Listener,), methods)()
            stack.enter_context(event.install_listener("numba:run_pass", listener))
        yield


def _before_pass(_: object, started: Any) -> None:
    if not started.data.get("module", "numba").startswith("numba"):
        _signals.deliver()
