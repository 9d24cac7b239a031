"""The times of a series' rows, with what is known of their zone and their spans."""

from __future__ import annotations

import datetime
import zoneinfo
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

from hybridctl._arrays import BoolArray

Times: TypeAlias = NDArray[Any]  # datetime64[us], with NaT where there is none
Durations: TypeAlias = NDArray[Any]  # timedelta64[us], likewise
EPOCH = np.datetime64(0, "us")

# One zone for each rule by which clocks go to summer time, for stamps whose zone is not known.
_SUMMER_RULES = (
    *("Europe/Berlin", "Europe/London", "Europe/Helsinki", "America/New_York", "Australia/Sydney"),
    *("Pacific/Auckland", "America/Santiago", "America/Mexico_City", "America/Sao_Paulo"),
    *("America/Havana", "Atlantic/Azores", "Africa/Cairo", "Asia/Jerusalem", "Asia/Beirut"),
)


@dataclass(frozen=True, eq=False)
class Stamps:
    """A time for each row.

    Attributes
    ----------
    wall : (rows,) datetime64[us]
        The time as it is written, or NaT for a row that has none.
    calendar : str
        What of `wall` counts. "dates": all. "year": all but the year, as in a typical year. "day":
        the time of day. "elapsed": the time since `EPOCH`, which stands for the start.
    offsets : (rows,) timedelta64[us] or None
        From UTC, where the rows state theirs, with NaT for a row that does not.
    zone : tzinfo or None
        Of the rows that state no offset.
    ends : (rows,) datetime64[us] or None
        The wall-clock time at which each row's span ends, where that is written too. If
        the start and the end both state an offset, it is by that of the start.
    closing : bool
        Whether `wall` is the end of a row's span, as where the hours count from 1 to 24.
    unread : frozenset of str
        Abbreviations of zones that stand with the times, and tell no offset by themselves: "CST".
    late : (rows,) bool or None
        Where there are any, the rows that are written as past 24:00 of the day before.
    """

    wall: Times
    calendar: Literal["dates", "year", "day", "elapsed"] = "dates"
    offsets: Durations | None = None
    zone: datetime.tzinfo | None = None
    ends: Times | None = None
    closing: bool = False
    unread: frozenset[str] = frozenset()
    late: BoolArray | None = None

    def take(self, rows: Any) -> Stamps:
        """Return the stamps of some rows, given by a slice, a mask or their indices."""
        fields = {name: getattr(self, name) for name in ("wall", "offsets", "ends", "late")}
        taken: dict[str, Any] = {name: x if x is None else x[rows] for name, x in fields.items()}
        return replace(self, **taken)

    def instants(self) -> Times | None:
        """Return the times in UTC, or None unless the offsets or the zone tell them."""
        if self.calendar in ("day", "elapsed"):
            return None
        offsets = self.offsets
        if offsets is None or (np.isnat(offsets) & ~np.isnat(self.wall)).any():
            if self.zone is None:
                return None
            local = offsets_by_order(self.zone, self.wall)[0]
            offsets = local if offsets is None else np.where(np.isnat(offsets), local, offsets)
        instants: Times = self.wall - offsets
        return instants

    def in_each_zone(self) -> Iterator[Stamps]:
        """Yield them under each rule of summer time that they may follow."""
        if self.calendar != "dates":
            return
        if self.zone is not None:
            yield self
        elif self.instants() is None:
            yield from (replace(self, zone=zoneinfo.ZoneInfo(name)) for name in _SUMMER_RULES)

    def skipped(self) -> BoolArray:
        """Mark the rows whose time does not exist in their zone, as the clocks jump over it."""
        if self.zone is None:
            return np.zeros(len(self.wall), bool)
        before, after = both_offsets(self.zone, self.wall)
        return np.asarray(before < after)


Readings: TypeAlias = tuple[Stamps, ...]  # more than one where 01/02 may be either of two days


def offsets_by_order(
    zone: datetime.tzinfo, wall: Times
) -> tuple[Durations, BoolArray, BoolArray, BoolArray]:
    """Return a zone's offsets. In an hour that comes twice, the rows' order tells which.

    Also mark the times that do not exist, those of such an hour whose rows are in no order, and
    those of such an hour that the rows pass through only once.
    """
    before, after = both_offsets(zone, wall)
    skipped, twice = before < after, before > after
    unsure, lone = np.zeros((2, len(wall)), bool)
    known = wall[~np.isnat(wall)]
    days = wall.astype("M8[D]") if twice.any() else wall
    for day in np.unique(days[twice]):
        rows, others = (np.flatnonzero((days == day) & x) for x in (twice, ~twice))
        trend = np.sign(np.diff(wall[others] if len(others) > 1 else known[[0, -1]]).astype(int))
        ordered = len(set(trend) - {0}) < 2 and int(np.ptp(rows)) < len(rows)
        rows = rows[::-1] if trend.sum() < 0 else rows
        times = wall[rows]
        second = np.append(False, times[1:] <= np.maximum.accumulate(times)[:-1])
        if (turns := np.cumsum(np.append(0, times[1:] <= times[:-1])))[-1] == 1:
            second = turns > 0
        elif turns[-1]:  # sorted by the wall clock, each time must come just twice
            ordered = ordered and np.array_equal(times[::2], times[1::2])
        before[rows[second]] = after[rows[second]]
        unsure[rows], lone[rows] = not ordered, not turns[-1]
    return before, skipped, unsure, lone


def both_offsets(zone: datetime.tzinfo, wall: Times) -> tuple[Durations, Durations]:
    """Return the offsets before and after a change of the clocks, which agree away from one."""

    def offsets(times: Times, fold: int) -> Durations:
        moments = times.astype("M8[us]").tolist()
        valid = (x if isinstance(x, datetime.datetime) else None for x in moments)
        return np.array([x and zone.utcoffset(x.replace(fold=fold)) for x in valid], "m8[us]")

    days, day = np.unique(wall.astype("M8[D]"), return_inverse=True)
    before = offsets(days, 0)[day]
    after, changing = before.copy(), before != offsets(days + np.timedelta64(1, "D"), 1)[day]
    before[changing], after[changing] = offsets(wall[changing], 0), offsets(wall[changing], 1)
    return before, after
