"""The table [clock] of a problem file."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from hybridctl._errors import ProblemError
from hybridctl._files.schema import recased
from hybridctl._time.clock import Clock

_KEYS = ("start", "step", "timezone")


def read_clock(table: Any, changes: Any = None) -> Clock | None:
    """Return the clock of a table, or None for None. `changes` replace it, or some of its keys."""
    if changes is not None and not isinstance(changes, Mapping):
        return read_clock(changes)
    if isinstance(table, Clock) or table is changes is None:
        return table
    keys = {
        k: x
        for part in (table, changes)
        if part is not None
        for k, x in recased(part, _KEYS, "[clock]").items()
    }
    if missing := [key for key in _KEYS[:2] if key not in keys]:
        raise ProblemError(
            f'[clock] lacks {" and ".join(missing)}. It is like start = "2026-03-29 00:00", '
            'step = "15 min" and timezone = "Europe/Berlin".'
        )
    return Clock(**keys)
