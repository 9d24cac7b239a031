"""What numba's public interface provides: the types, the options and the compiler's events."""

from __future__ import annotations

import contextlib
from typing import Any

import numba
import numpy as np
from numba.core import event

from hybridctl_plan.jit import _signals
from hybridctl_plan.jit._source import RecordType, Source
from hybridctl_plan.jit._types import ArrayType

OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract"},  # these two leave inf and NaN their meaning
}
_SCALARS = {int: numba.int64, float: numba.float64, bool: numba.boolean}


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


def interruptible() -> contextlib.AbstractContextManager[object]:
    """Return a context in which held signals are delivered between the compiler's passes."""
    context: contextlib.AbstractContextManager[object]
    context = event.install_listener("numba:run_pass", _BetweenPasses())
    return context


class _BetweenPasses(event.Listener):  # type: ignore[misc]
    """Before a pass over a kernel, numba recovers from an exception as from an error of typing."""

    def on_start(self, started: Any) -> None:
        if not started.data.get("module", "numba").startswith("numba"):
            _signals.deliver()

    def on_end(self, _: object) -> None:
        pass
