"""Time zones by name, and their offsets from UTC. The rules come from `zoneinfo` and `tzdata`."""

from __future__ import annotations

import bisect
import contextlib
import datetime
import difflib
import re
import reprlib
import zoneinfo
from typing import Any

import numpy as np

from hybridctl._arrays import IntArray
from hybridctl._errors import ProblemError

# Times and durations are whole microseconds, and times count from 1970.
SECOND = 1_000_000
MINUTE, HOUR, DAY = 60 * SECOND, 3600 * SECOND, 86400 * SECOND
TICK = datetime.timedelta(microseconds=1)
_EPOCH = datetime.datetime(1970, 1, 1)
_FIXED = re.compile(r"(?:UTC|GMT)? ?([+-])([01]?\d):?([0-5]\d)?", re.I)

Zone = datetime.tzinfo | None


def read_zone(given: Any) -> Zone:
    """Return the zone of a name such as "Europe/Berlin" or "UTC+01:00", or of a `tzinfo`."""
    if given is None or isinstance(given, datetime.timezone):
        return given
    name = zone_name(given) if isinstance(given, datetime.tzinfo) else given
    if not isinstance(name, str):
        raise ProblemError(
            f'timezone must be a name such as "Europe/Berlin", got {reprlib.repr(given)}.'
        )
    if (name := name.strip()).upper() in ("UTC", "Z"):
        return datetime.UTC
    if fixed := _FIXED.fullmatch(name):
        offset = datetime.timedelta(hours=int(fixed[2]), minutes=int(fixed[3] or 0))
        return datetime.timezone(-offset if fixed[1] == "-" else offset)
    with contextlib.suppress(zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        return zoneinfo.ZoneInfo(name)
    known = {x.lower(): x for x in sorted(zoneinfo.available_timezones())}
    if name.lower() in known:
        return zoneinfo.ZoneInfo(known[name.lower()])
    known |= {x.rpartition("/")[2].lower(): x for x in known.values()}
    near = [known[x] for x in difflib.get_close_matches(name[:99].lower(), known, 1, 0.8)]
    hint = f"Did you mean {near[0]!r}?" if near else 'Give one like "Europe/Berlin" or "UTC+01:00".'
    raise ProblemError(f"The timezone {reprlib.repr(name)} is not known. {hint}")


def zone_name(zone: Zone) -> str | None:
    """Return the name that `read_zone` takes, or None for a zone that has none."""
    if zone is None:
        return None
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):  # zoneinfo's and pytz's
        return str(name)
    offset = zone.utcoffset(None)
    return None if offset is None else str(datetime.timezone(offset))


def to_ticks(moment: datetime.datetime) -> int:
    """Return a time as a number: in UTC if it has a zone, and otherwise as it stands."""
    offset = moment.utcoffset() or 0 * TICK
    return int((moment.replace(tzinfo=None) - _EPOCH - offset) // TICK)


def to_moment(ticks: Any, zone: Zone) -> datetime.datetime:
    """Return the time of `to_ticks` in a zone."""
    moment = _EPOCH + int(ticks) * TICK
    return moment if zone is None else moment.replace(tzinfo=datetime.UTC).astimezone(zone)


def shown(ticks: Any, zone: Zone) -> str:
    """Spell a time for a message, with its offset if it has a zone."""
    moment = to_moment(ticks, zone)
    return moment.isoformat(" ", "auto" if moment.second or moment.microsecond else "minutes")


def offset_changes(zone: Zone, first: int, last: int) -> tuple[IntArray, IntArray]:
    """Return `first` and each later time up to `last` at which the offset changes, and those."""

    def offset(ticks: int) -> int:
        return (to_moment(ticks, zone).utcoffset() or 0 * TICK) // TICK

    times, offsets = [first], [offset(first)]
    for day in range(first, last, DAY) if isinstance(zone, zoneinfo.ZoneInfo) else ():
        if (new := offset(day + DAY)) != offsets[-1]:
            times.append(
                day + bisect.bisect(range(day, day + DAY), 0, key=lambda t: offset(t) == new)
            )
            offsets.append(new)
    return np.array(times, np.int64), np.array(offsets, np.int64)


def offsets_at(zone: Zone, instants: IntArray) -> IntArray:
    """Return a zone's offset at each of some times in UTC."""
    times, offsets = offset_changes(zone, int(instants.min()), int(instants.max()))
    return offsets[np.searchsorted(times, instants, "right") - 1]
