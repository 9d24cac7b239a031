"""The clock of a solve, which does not count the time that goes to getting machine code."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import TypeVar

_Result = TypeVar("_Result")

# The length of the pauses that have ended, and the start of the present one. They are one value,
# so that another thread reads both at once.
_pauses: tuple[float, float | None] = (0.0, None)


def off_the_clock(work: Callable[[], _Result]) -> _Result:
    """Return ``work()``, during which the clock stands. Calls must not overlap."""
    global _pauses
    total, started = _pauses[0], time.perf_counter()
    try:
        _pauses = total, started
        return work()
    finally:
        _pauses = total + time.perf_counter() - started, None


def compile_seconds() -> float:
    """Return the time for which `clock` has stood in this process."""
    return _pauses[0]


def clock() -> float:
    """Return the seconds on a clock that stands while a kernel compiles or loads.

    It also stands for the few seconds in which kernels are interpreted to spare that, so that a
    time limit gives no worse an answer with an empty cache.
    """
    total, started = _pauses
    return (started or time.perf_counter()) - total
