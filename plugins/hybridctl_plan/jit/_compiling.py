"""Get a kernel's machine code, from the cache or from numba, and tell the user of a wait."""

from __future__ import annotations

import functools
import gc
import logging
import time
from collections.abc import Callable
from typing import Any

from hybridctl_plan.jit import _cache, _signals
from hybridctl_plan.jit._source import Source

_log = logging.getLogger("hybridctl")
_COMPILING = "compiling the parts of the solver that this problem needs. It takes some seconds"
_ELSEWHERE = "so each process compiles anew. Set NUMBA_CACHE_DIR to a folder that can be written."


def machine_code(source: Source) -> Callable[..., Any]:
    """Return a kernel as a compiled function. Calls must not overlap."""
    with _signals.held():
        collecting = gc.isenabled()
        gc.disable()  # numba makes millions of objects, and the collector would walk them often
        try:
            return _restored(source) or _compiled(source)
        finally:
            if collecting:
                gc.enable()


def _restored(source: Source) -> Callable[..., Any] | None:
    from hybridctl_plan.jit import _numba_private

    if (data := _cache.read(source.key, _numba_private.machine())) is None:
        return None
    return _numba_private.restored(source, data)


def _compiled(source: Source) -> Callable[..., Any]:
    from hybridctl_plan.jit import _numba_private

    folder, started = _cache.writable_folder(), time.perf_counter()
    if folder is None:
        _say_once(f"{_COMPILING}. No cache folder can be written, {_ELSEWHERE}")
    else:
        _say_once(f"{_COMPILING}, and the result is cached.")
    function, data = _numba_private.compiled(source)
    _log.info("compiled %s in %.1f s", source.name, time.perf_counter() - started)
    if folder is not None and not _cache.write(source.key, _numba_private.machine(), data):
        _say_once(f"the compiled code could not be saved in {folder} after all, {_ELSEWHERE}")
    return function


@functools.cache
def _say_once(message: str) -> None:
    _log.warning("hybridctl: %s", message)
