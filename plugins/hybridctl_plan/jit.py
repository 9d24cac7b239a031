"""Compile kernels with numba, from their annotations. For the built-in plugins only."""

from __future__ import annotations

import functools
import logging
import typing
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, TypeAlias, TypeVar

import numba
import numpy as np
from numba import types
from numba.core import event
from numpy.typing import NDArray

Vector: TypeAlias = Annotated[NDArray[np.float64], types.float64[::1]]
Matrix: TypeAlias = Annotated[NDArray[np.float64], types.float64[:, ::1]]
Cube: TypeAlias = Annotated[NDArray[np.float64], types.float64[:, :, ::1]]
Stack: TypeAlias = Annotated[NDArray[np.float64], types.float64[:, :, :, ::1]]
Indices: TypeAlias = Annotated[NDArray[np.int64], types.int64[::1]]
IndexTable: TypeAlias = Annotated[NDArray[np.int64], types.int64[:, ::1]]
Mask: TypeAlias = Annotated[NDArray[np.bool_], types.boolean[:, ::1]]

_SCALARS = {int: types.int64, float: types.float64, bool: types.boolean}
_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract"},  # these two leave inf and NaN their meaning
    "no_cfunc_wrapper": True,
    "_nrt": False,  # without numba's runtime, a kernel that allocates does not compile
}
_Function = TypeVar("_Function", bound=Callable[..., Any])
_digests: dict[str, int] = {}


class _Notice(event.Listener):  # type: ignore[misc]
    """Says once that a pause is a compilation."""

    given = False

    def on_start(self, _: object) -> None:
        if not _Notice.given:
            _Notice.given = True
            logging.getLogger("hybridctl").warning(
                "hybridctl: compiling the solver for this machine. It takes up to half a minute, "
                "and the result is cached."
            )

    def on_end(self, _: object) -> None:
        pass


@functools.cache
def _numba_type(hint: Any) -> Any:
    if hint in _SCALARS:
        return _SCALARS[hint]
    if typing.get_origin(hint) is Annotated:
        return hint.__metadata__[0]
    fields = typing.get_type_hints(hint, include_extras=True).values()
    return types.BaseTuple.from_types([_numba_type(field) for field in fields], hint)


def _digest(function: Any) -> int:
    """Sum up a kernel's file, and the files of the kernels and types that it imports."""
    module = function.__module__
    if module not in _digests:
        imported = {getattr(value, "__module__", "") for value in function.__globals__.values()}
        digest = sum(_digests[name] for name in imported if name in _digests)
        for path in (function.__code__.co_filename, __file__):
            digest = zlib.crc32(Path(path).read_bytes(), digest % 2**32)
        _digests[module] = digest
    return _digests[module]


def kernel(function: _Function) -> _Function:
    """Compile a function now, for exactly its annotated types, or load it from the cache."""
    hints = typing.get_type_hints(function, include_extras=True)
    signature = tuple(_numba_type(hint) for name, hint in hints.items() if name != "return")
    # numba watches only the defining file. The name keys its cache, so it carries the others.
    function.__qualname__ += f"_{_digest(function):08x}"
    compiled: _Function
    with event.install_listener("numba:compile", _Notice()):
        try:
            compiled = numba.njit(signature, cache=True, **_OPTIONS)(function)
        except (RuntimeError, OSError):  # no cache folder can be written
            compiled = numba.njit(signature, **_OPTIONS)(function)
    return compiled
