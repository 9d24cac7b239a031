"""Get a kernel's machine code, from the cache or from numba, and tell the user what that costs.

numba's private classes are tried first. If they fail, as after a new release, its public `njit`
takes over for the rest of the process, and if that fails too, there is no machine code.
"""

from __future__ import annotations

import functools
import gc
import logging
import time
from collections.abc import Callable
from typing import Any

from hybridctl_plan.jit import _allowance, _cache, _signals
from hybridctl_plan.jit._source import Source

_log = logging.getLogger("hybridctl")
_COMPILING = (
    "compiling the parts of the solver that this problem needs. It takes some seconds, and the "
    "result is cached."
)
_ELSEWHERE = "so each process compiles anew. Set NUMBA_CACHE_DIR to a folder that can be written."

failures: list[str] = []  # why the private classes have been given up, and then why `njit` has


def available() -> bool:
    """Whether kernels can be compiled, as far as is known."""
    if _allowance.setting() == "never":
        _say_once("HYBRIDCTL_COMPILE or NUMBA_DISABLE_JIT turns compiling off.", level=logging.INFO)
        return False
    return len(failures) < 2


def cached_code(source: Source) -> Callable[..., Any] | None:
    """Return a kernel from the cache, or None. It imports numba only if there is an entry."""
    if failures or not _cache.holds(source.key):
        return None
    return _undisturbed(lambda: _restored(source))


def new_code(source: Source) -> Callable[..., Any] | None:
    """Compile a kernel, or return None if numba cannot. Calls must not overlap."""
    return _undisturbed(lambda: _by_any_interface(source))


def _undisturbed(work: Callable[[], Callable[..., Any] | None]) -> Callable[..., Any] | None:
    with _signals.held():
        collecting = gc.isenabled()
        gc.disable()  # numba makes millions of objects, and the collector would walk them often
        try:
            return work()
        finally:
            if collecting:
                gc.enable()


def _restored(source: Source) -> Callable[..., Any] | None:
    try:
        from hybridctl_plan.jit import _numba_private

        data = _cache.read(source.key, _numba_private.machine())
        return None if data is None else _numba_private.restored(source, data)
    except Exception as error:
        _give_up(error)
        return _by_any_interface(source)


def _by_any_interface(source: Source) -> Callable[..., Any] | None:
    while len(failures) < 2:
        try:
            return _by_njit(source) if failures else _by_private_classes(source)
        except Exception as error:
            _give_up(error)
    return None


def _give_up(error: Exception) -> None:
    _signals.raise_again()
    failures.append(f"{type(error).__name__}: {error}".splitlines()[0][:200])
    _say_once(
        f"numba does not work as expected ({failures[0]}), so the solver is slower. Upgrade "
        "hybridctl, or install another release of numba."
    )
    instead = "numba.njit" if len(failures) == 1 else "the Python interpreter"
    _log.info("kernels fall back on %s, after %s", instead, failures[-1])
    _log.debug("numba's error", exc_info=error)


def _by_private_classes(source: Source) -> Callable[..., Any]:
    from hybridctl_plan.jit import _numba_private

    machine = _numba_private.machine()
    folder, started = _cache.writable_folder(), time.perf_counter()
    if folder is None:
        _say_once(f"compiling, but no cache folder can be written, {_ELSEWHERE}")
    else:
        _say_once(_COMPILING, cached=True)
    function, data = _numba_private.compiled(source)
    _log.info("compiled %s in %.1f s", source.name, time.perf_counter() - started)
    if folder is not None and not _cache.write(source.key, machine, data):
        _say_once(f"the compiled code could not be saved in {folder} after all, {_ELSEWHERE}")
    return function


def _by_njit(source: Source) -> Callable[..., Any]:
    from hybridctl_plan.jit import _numba_public

    return _numba_public.compiled(source)


@functools.cache
def _say_once(message: str, cached: bool = False, level: int = logging.WARNING) -> None:
    """Log a notice. Its record's `cached` tells `hybridctl compile` whether the cache fills."""
    _log.log(level, "hybridctl: %s", message, extra={"cached": cached})
