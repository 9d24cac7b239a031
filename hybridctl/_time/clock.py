"""The clock, which ties steps to the calendar."""

from __future__ import annotations

import contextlib
import datetime
import math
import re
import reprlib
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hybridctl._arrays import IntArray
from hybridctl._errors import ProblemError
from hybridctl._time import spelling
from hybridctl._time.zones import (
    DAY,
    HOUR,
    MINUTE,
    SECOND,
    TICK,
    Zone,
    read_zone,
    shown,
    to_moment,
    to_ticks,
    zone_name,
)

_UNITS = {
    "d|days?": DAY,
    "h|hrs?|hours?": HOUR,
    "m|mins?|minutes?": MINUTE,
    "s|secs?|seconds?": SECOND,
    "ms|milliseconds?": 1000,
    "us|[µμ]s|microseconds?": 1,
    "w|weeks?": 7 * DAY,
}
_AMOUNT = r"(\d{1,15}(?:\.\d*)?|\.\d+)? ?([^\W\d]+) ?"
_FIRST, _LAST = (to_ticks(datetime.datetime(year, 1, 1)) for year in (2, 9998))


@dataclass(frozen=True, init=False, repr=False)
class Clock:
    """When step 0 begins, and how long a step is.

    Steps are equal in real time, so the day on which summer time starts has 92 of 15 minutes.

    Parameters
    ----------
    start : str or datetime
        As in "2026-03-29 00:00", which may have an offset. "now" is the start of the present
        step, where steps count from midnight.
    step : str or timedelta
        As in "15 min", "1 h", "30 s" or "1 day".
    timezone : str, optional
        As in "Europe/Berlin", "UTC" or "UTC+01:00". By default it is that of `start`. A clock
        with no zone has no summer time, and reads only stamps that have no zone.
    """

    start: datetime.datetime = field(compare=False)
    step: datetime.timedelta
    timezone: str | None
    _origin: int  # the start in microseconds, in UTC if there is a zone

    def __init__(
        self,
        start: str | datetime.date | np.datetime64,
        step: str | datetime.timedelta | np.timedelta64,
        timezone: str | datetime.tzinfo | None = None,
    ) -> None:
        length, zone = _read_step(step), read_zone(timezone)
        if isinstance(start, str) and start.strip().lower() == "now":
            now = datetime.datetime.now(zone)
            midnight = to_ticks(now.replace(hour=0, minute=0, second=0, microsecond=0, fold=0))
            origin = to_ticks(now) - (to_ticks(now) - midnight) % length
        else:
            moment = _read_moment("start", start)
            zone = zone or read_zone(moment.tzinfo)
            origin = _ticks_in(zone, "start", moment)
        self._fill(origin, length * TICK, zone)

    def _fill(self, origin: int, step: datetime.timedelta, zone: Zone) -> Clock:
        start = to_moment(_within_the_calendar(origin), zone)
        vars(self).update(start=start, step=step, timezone=zone_name(zone), _origin=origin)
        return self

    @property
    def _zone(self) -> Zone:
        return self.start.tzinfo

    @property
    def _length(self) -> int:
        """The step in microseconds."""
        return self.step // TICK

    def _shifted(self, steps: int) -> Clock:
        """Return the clock whose step 0 is this one's step `steps`."""
        origin = self._origin + int(steps) * self._length
        return Clock.__new__(Clock)._fill(origin, self.step, self._zone)

    def _step_at(self, moment: Any, name: str = "at") -> int:
        """Return the step in which a time lies. One with no zone is in the clock's."""
        ticks = _ticks_in(self._zone, name, _read_moment(name, moment))
        return (ticks - self._origin) // self._length

    def _instants(self, count: int) -> IntArray:
        """Return the times 0 to `count` - 1 in microseconds, in UTC if there is a zone."""
        _within_the_calendar(self._origin + count * self._length)
        return self._origin + self._length * np.arange(count, dtype=np.int64)

    def _moments(self, count: int) -> list[datetime.datetime]:
        """Return the times 0 to `count` - 1 in the clock's zone."""
        return [to_moment(ticks, self._zone) for ticks in self._instants(count).tolist()]

    def _plain(self) -> dict[str, str]:
        """Return the arguments that give this clock again, as text."""
        names = {DAY: "d", HOUR: "h", MINUTE: "min", SECOND: "s", 1000: "ms", 1: "us"}
        unit = next(unit for unit in names if self._length % unit == 0)
        step = f"{self._length // unit} {names[unit]}"
        zone = {"timezone": self.timezone} if self.timezone else {}
        return {"start": shown(self._origin, self._zone), "step": step, **zone}

    def _dt_doubt(self, dt: float | None) -> str:
        """Return a warning's text if `dt` is not the step in a usual unit, and otherwise ""."""
        units = SECOND, MINUTE, HOUR, DAY
        if not dt or any(math.isclose(dt * x, self._length, rel_tol=1e-3) for x in units):
            return ""
        return (
            f"dt = {dt:g} is not the clock's step, {self._plain()['step']}, in seconds, minutes, "
            "hours or days. The plant is sampled by dt, and the data by the clock."
        )

    def __repr__(self) -> str:
        return f"Clock({', '.join(map(repr, self._plain().values()))})"


def check_clock(clock: Any) -> Clock | None:
    """Return the argument `clock`, if it is one or None."""
    if clock is None or isinstance(clock, Clock):
        return clock
    raise ProblemError(
        'clock must be a Clock, as in Clock("2026-03-29 00:00", "15 min", "Europe/Berlin"); got '
        f"{reprlib.repr(clock)}."
    )


def _within_the_calendar(ticks: int) -> int:
    if not _FIRST <= ticks <= _LAST:
        raise ProblemError("The clock's times must lie between the years 2 and 9997.")
    return ticks


def _read_step(given: Any) -> int:
    length, step = 0.0, given
    if isinstance(step, np.timedelta64) and np.datetime_data(step.dtype)[0] not in "YMgeneric":
        step = step.astype("m8[us]").item()
    if isinstance(step, datetime.timedelta):
        length = step / TICK
    elif isinstance(step, str) and (hours := re.fullmatch(r"(\d\d?):(\d\d):(\d\d)", step)):
        length = int(hours[1]) * HOUR + int(hours[2]) * MINUTE + int(hours[3]) * SECOND
    elif isinstance(step, str):
        text = " ".join(step.split()).removeprefix("PT")
        for amount, word in re.findall(_AMOUNT, text) if not re.sub(_AMOUNT, "", text) else ():
            monthly = word in ("M", "MS") and not step.startswith("PT")  # as pandas spells months
            units = (x for names, x in _UNITS.items() if re.fullmatch(names, word, re.I))
            length += float(amount or 1) * (math.nan if monthly else next(units, math.nan))
    if not 1 <= length <= 36_525 * DAY:
        raise ProblemError(
            'The clock\'s step must be a fixed length of time with its unit, such as "15 min", '
            f'"1 h", "30 s" or "1 day"; got {reprlib.repr(given)}.'
        )
    return round(length)


def _read_moment(name: str, given: Any) -> datetime.datetime:
    """Return a time that is given as text, or as Python, numpy or pandas has it."""
    moment = given.astype("M8[us]").item() if isinstance(given, np.datetime64) else given
    if isinstance(moment, datetime.datetime):
        if moment == moment:  # pandas' NaT is not
            return datetime.datetime.combine(moment.date(), moment.timetz())
    elif isinstance(moment, datetime.date):
        return datetime.datetime.combine(moment, datetime.time())
    elif isinstance(moment, str):
        with contextlib.suppress(ValueError):
            return datetime.datetime.fromisoformat(moment.strip())
        parts = spelling.split([moment])
        readings = [
            x for x in spelling.read(parts) if x.calendar == "dates" and not parts.end_time[0]
        ]
        if len(readings) > 1:
            raise ProblemError(f"{name} {given!r} has two readings. Write it as year-month-day.")
        if readings and (offsets := readings[0].offsets) is None:
            return _read_moment(name, readings[0].wall[0])
        if readings and offsets is not None and not np.isnat(offsets[0]):
            zone = datetime.timezone(offsets[0].item())
            return _read_moment(name, readings[0].wall[0]).replace(tzinfo=zone)
    raise ProblemError(
        f'{name} must be a date and a time, such as "2026-03-29 00:00"; got {reprlib.repr(given)}.'
    )


def _ticks_in(zone: Zone, name: str, moment: datetime.datetime) -> int:
    """Return a time as a number. Without a zone of its own, it must occur just once in `zone`."""
    if moment.tzinfo is not None and zone is None:
        raise ProblemError(f"{name} has a time zone, but the clock has none. Give it a timezone.")
    if moment.tzinfo is not None or zone is None:
        return to_ticks(moment)
    first, second = (to_ticks(moment.replace(tzinfo=zone, fold=fold)) for fold in (0, 1))
    if first > second:
        raise ProblemError(f"{name} {moment} does not exist in {zone}: the clocks jump over it.")
    if first < second and not moment.fold:  # datetime.now() marks the second by its fold
        raise ProblemError(
            f"{name} {moment} comes twice in {zone}. Give its offset: "
            f'"{shown(first, zone)}" or "{shown(second, zone)}".'
        )
    return second
