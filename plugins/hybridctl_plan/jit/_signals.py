"""Hold Ctrl-C back while numba works.

An exception at an arbitrary line leaves numba's modules and registries half filled, for good.
"""

from __future__ import annotations

import contextlib
import signal
import threading
from collections.abc import Iterator
from typing import Any

_handlers: dict[int, Any] = {}  # the program's own, while signals are held
_arrived: list[int] = []
_raised: list[Exception] = []  # by those handlers


@contextlib.contextmanager
def held() -> Iterator[None]:
    """Put off the program's signal handlers until `deliver` is called or the block ends."""
    if threading.current_thread() is not threading.main_thread():  # only that one runs handlers
        yield
        return
    _handlers.clear()
    _raised.clear()
    try:
        for number in map(int, signal.valid_signals()):
            if callable(handler := signal.getsignal(number)):
                _handlers[number] = handler
                signal.signal(number, lambda number, _: _arrived.append(number))
        yield
    finally:
        for number, handler in reversed(_handlers.items()):  # Ctrl-C's last
            signal.signal(number, handler)
        deliver()


def deliver() -> None:
    """Run the handlers of the signals that have been held back. For Ctrl-C, that raises."""
    if threading.current_thread() is threading.main_thread():
        numbers = dict.fromkeys(_arrived)
        _arrived.clear()
        for number in numbers:
            try:
                _handlers[number](number, None)
            except Exception as error:
                _raised.append(error)
                raise


def raise_again() -> None:
    """Raise what a handler has raised, as for a timeout, if numba has made its own error of it."""
    if _raised and threading.current_thread() is threading.main_thread():
        raise _raised.pop() from None
