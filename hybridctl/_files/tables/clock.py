"""Check that the rows of a table are a step apart, by the times of day beside them.

Of dates only the order counts, and only if the year comes first: 01/02 may be either of two days.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterator

import numpy as np

from hybridctl._files.tables.table import Column

# A time, but not a zone's offset, a fraction of a second or a time with more digits.
TIME = re.compile(
    r"(?<![\d:+-])([01]?\d|2[0-4]):([0-5]\d)(?::([0-5]\d))?(?:\.0+)?(?![\d:.]) ?([ap]m)?", re.I
)
DATE = re.compile(r"\s*(\d{4}-\d\d-\d\d)")
_HOUR, _DAY = 3600, 86400
_UNITS = (1, 60, _HOUR, _DAY)  # that dt may be in, in seconds


def _seconds(cell: object) -> int:
    """Return the seconds since midnight, or -1."""
    if (found := TIME.search(str(cell))) is None:
        return -1
    hour, minute, second, half = found.groups()
    hours = int(hour) if half is None else int(hour) % 12 + 12 * (half.lower() == "pm")
    return _HOUR * hours + 60 * int(minute) + int(second or 0)


def clock_doubts(clock: Column, dt: float | None) -> Iterator[str]:
    """Yield how the times in a column differ from steps of `dt`, in any usual unit."""
    backwards = f"The column {clock.name!r} runs backwards, but the first row is step 0. Sort it."
    first, last = (DATE.match(str(clock.cells[k])) for k in (0, -1))
    if first and last and last[1] < first[1]:
        yield backwards
        return
    times = np.array([_seconds(cell) for cell in clock.cells])
    if len(times) < 3 or times.min() < 0:
        return
    steps = np.diff(times) % _DAY
    if not (usual := int(np.bincount(steps).argmax())):  # days, or times too coarse to tell
        return
    if usual > _DAY / 2:
        yield backwards
        return
    # Summer time moves the clock by an hour, at night.
    shifted = np.isin((steps - usual) % _DAY, (_HOUR, _DAY - _HOUR)) & (times[1:] <= 4 * _HOUR)
    for k in np.flatnonzero((steps != usual) & ~shifted)[:1]:
        yield (
            f"In the column {clock.name!r}, row {clock.rows[k + 1]} is not {usual / 60:g} min "
            "after the one before, as the others are. Each row is one step, so look for a row that "
            "is missing or doubled."
        )
    if dt is not None and not any(math.isclose(dt * x, usual, rel_tol=0.01) for x in _UNITS):
        yield (
            f"Its rows are {usual / 60:g} min apart, which is not dt = {dt:g} in seconds, minutes, "
            "hours or days. Each row is one step, so give it a row for each dt."
        )
