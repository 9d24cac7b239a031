"""How long kernels may be interpreted before compiling them pays.

A process gets a few seconds. Processes that begin with the same kernel also share a tally of the
time that they lose. Once that is what compiling takes, the next one compiles from its start.
"""

from __future__ import annotations

import contextlib
import os
import sys
from pathlib import Path

from hybridctl import ProblemError
from hybridctl.kit import eager_compilation
from hybridctl_plan.jit import _cache

_ALLOWANCE = 2.0  # seconds of processor time in one process
_LOADING = 0.5  # what a process takes to start numba and load kernels, so up to here none loses
_COMPILING = 15.0  # what a solve's kernels take to compile
_TICK = 0.1  # seconds lost for each byte in the tally

_spent = 0.0
_ticks = 0
_tally: Path | None = None


def setting() -> str:
    """Return when the user wants kernels compiled: "auto", "always" or "never"."""
    if os.environ.get("NUMBA_DISABLE_JIT", "0") not in ("", "0"):
        return "never"
    word = os.environ.get("HYBRIDCTL_COMPILE") or "auto"
    if word not in ("auto", "always", "never"):
        raise ProblemError(f"HYBRIDCTL_COMPILE must be auto, always or never, got {word!r}.")
    return word


def seconds_left(kernel: str) -> float:
    """Return for how much longer this process may interpret, at a call of a kernel with no code."""
    global _tally
    if eager_compilation.is_set() or setting() == "always":
        return 0.0
    if not _spent and (folder := _cache.writable_folder()) is not None:
        _tally = folder / f"{kernel}.tally"
        with contextlib.suppress(OSError):
            if _tally.stat().st_size * _TICK >= _COMPILING:
                _tally.unlink()
                eager_compilation.set()
                return 0.0
    return _ALLOWANCE - _spent


def seconds_before_loading() -> float:
    """Return for how much longer interpreting may be quicker than starting numba."""
    return 0.0 if "numba" in sys.modules or eager_compilation.is_set() else _LOADING / 2 - _spent


def spend(seconds: float) -> None:
    """Count time spent interpreting, and add to the tally what machine code would have saved."""
    global _spent, _ticks
    _spent += seconds
    ticks = int((_spent - _LOADING * ("numba" not in sys.modules)) / _TICK)
    if ticks > _ticks and _tally is not None:
        with contextlib.suppress(OSError), _tally.open("ab") as file:  # appending needs no lock
            file.write(b"." * (ticks - _ticks))
        _ticks = ticks
