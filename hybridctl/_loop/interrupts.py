"""Let an import finish before Ctrl-C takes effect.

Strategies import their libraries during a run. A library whose import is cut short can stay broken
for the rest of the process, as its submodules and extension modules do not load a second time.
"""

from __future__ import annotations

import _signal  # type: ignore[import-not-found]  # `signal` adds 15 µs to a run, for its enums
import functools
import sys
from collections.abc import Callable
from types import FrameType
from typing import Any, ParamSpec, TypeVar

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def finishing_imports(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Decorate a function, so that Ctrl-C waits for the end of any import that it has started."""

    @functools.wraps(function)
    def guarded(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        usual = _signal.getsignal(_signal.SIGINT)
        if not callable(usual) or isinstance(usual, _Handler):
            return function(*arguments, **keywords)
        handler = _Handler(usual, id(sys._getframe()))
        try:
            try:  # noqa: SIM105
                _signal.signal(_signal.SIGINT, handler)
            except ValueError:  # this is not the main thread, so Ctrl-C does not come here
                pass
            return function(*arguments, **keywords)
        finally:
            if _signal.getsignal(_signal.SIGINT) is handler:
                _signal.signal(_signal.SIGINT, usual)

    return guarded


class _Handler:
    """Passes a signal on to the usual handler: at once, or when the import in progress returns."""

    def __init__(self, usual: Callable[[int, FrameType | None], Any], start: int) -> None:
        self._usual, self._start = usual, start  # the id of the frame in which the guard began
        self._waiting = False

    def __call__(self, number: int, frame: FrameType | None) -> None:
        if self._waiting:
            return
        importing = self._outermost_import(frame)
        if importing is None:
            self._usual(number, frame)
            return
        profiler = sys.getprofile()

        def watch(current: FrameType, event: str, _: object) -> None:
            if current is importing and event == "return":
                sys.setprofile(profiler if callable(profiler) else None)
                self._waiting = False
                self._usual(number, current)

        self._waiting = True
        sys.setprofile(watch)

    def _outermost_import(self, frame: FrameType | None) -> FrameType | None:
        found = None
        while frame is not None and id(frame) != self._start:
            if frame.f_globals.get("__name__") in ("importlib._bootstrap", "_frozen_importlib"):
                found = frame
            frame = frame.f_back
        return found
