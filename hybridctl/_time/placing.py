"""Put the rows of a series in real time, or on the wall clock of a cycle."""

from __future__ import annotations

import datetime
from typing import TYPE_CHECKING, Any

import numpy as np

from hybridctl._arrays import Array, BoolArray, IntArray
from hybridctl._time.curves import PERIODS, Curve, Cycle, folded, is_leap_day
from hybridctl._time.spans import Spans, lengths_of, spacing_of
from hybridctl._time.stamps import both_offsets, offsets_by_order
from hybridctl._time.zones import DAY, MINUTE, TICK, Zone, offsets_at, to_moment

if TYPE_CHECKING:
    from hybridctl._time.series import TimeSeries


def _ticks(times: Any) -> IntArray:
    return np.asarray(times.astype(np.int64))


class Placing:
    """Works out the `curve` of a series for a clock in some zone.

    `unsure` marks the rows in an hour that comes twice, of which nothing tells which is meant.
    """

    def __init__(self, series: TimeSeries, clock_zone: Zone) -> None:
        self._series, self._stamps, self._keys = series, series.stamps, series.keys
        self._zone = series.stamps.zone or clock_zone
        self._linear = self._keys.resample == "linear"
        self._closing = series.stamps.closing and series.stamps.ends is None
        if series.stamps.zone is None and series.stamps.unread:
            self._check_abbreviations()
        self.unsure: BoolArray = np.zeros(len(series.values), bool)
        self.curve: Curve | Cycle = (
            self._cycle(self._keys.repeat, clock_zone)
            if self._keys.repeat
            else self._dated(clock_zone)
        )

    def _check_abbreviations(self) -> None:
        """Refuse those that are not the clock's zone's own, such as "CT" for "CST" and "CDT"."""
        first = int(_ticks(self._stamps.wall[0]))
        own = {to_moment(first + x * DAY, self._zone).tzname() or "" for x in (0, 91, 182, 273)}
        own |= {name[:-2] + end for name in own for end in ("T", "PT")}
        for name in sorted(self._stamps.unread - own):
            raise self._series.refusal(
                f"its times, from {self._series.written(0)} on, are in {name!r}, which may be any "
                'of several zones. Name the zone, as in timezone = "America/Chicago".'
            )

    def _dated(self, clock_zone: Zone) -> Curve:
        stamps, series = self._stamps, self._series
        if clock_zone is None and (stamps.zone is not None or stamps.offsets is not None):
            raise series.refusal(
                f"its times, from {series.written(0)} on, are in {stamps.zone or 'a stated zone'}, "
                'but the clock has no zone. Give the clock one, as in timezone = "Europe/Berlin".'
            )
        # An hour that ends as the clocks change is stamped by either the old time or the new.
        readings = [self._instants(shift) for shift in range(1 + self._closing)]
        if self._closing and (counted := self._counted()) is not None:
            none = np.zeros(len(counted), bool)
            readings.append((counted, none, none, none))
        times, skipped, unsure, lone = min(readings, key=lambda x: (x[1].sum(), _jumps(x[0])))
        for k in np.flatnonzero(skipped & ~np.isnan(series.values).all(axis=1))[:1]:
            offset = both_offsets(self._zone or datetime.UTC, stamps.wall[k : k + 1])[0][0].item()
            raise series.refusal(
                f"{series.row(k)} has a value at {series.written(k)}, which does not exist in "
                f"{self._zone}, as the clocks jump over it. If the times are in another zone or "
                f'keep no summer time, say so: timezone = "{datetime.timezone(offset)}".'
            )
        if skipped.all():
            raise series.refusal("it has no values.")
        if lone.any() and self._keys.fill is None and spacing_of(np.unique(times)) is None:
            unsure = unsure | lone
        self.unsure = unsure
        values = np.where(unsure[:, None], np.nan, series.values)
        rows = self._sorted(times, values, np.flatnonzero(~skipped))
        return self._spans(times[rows], values[rows], rows, 0)

    def _instants(self, shift: int) -> tuple[IntArray, BoolArray, BoolArray, BoolArray]:
        """Return the times in UTC, by the offsets that held `shift` microseconds before.

        Also mark those that do not exist, and those in an hour that comes twice where the rows
        are in no order, or pass through it only once.
        """
        wall, offsets = self._stamps.wall, self._stamps.offsets
        offsets = np.full(len(wall), "NaT", "m8[us]") if offsets is None else offsets.copy()
        skipped, unsure, lone = np.zeros((3, len(wall)), bool)
        if (local := np.isnat(offsets)).any():
            earlier, zone = wall[local] - np.timedelta64(shift, "us"), self._zone or datetime.UTC
            offsets[local], skipped[local], unsure[local], lone[local] = offsets_by_order(
                zone, earlier
            )
        return _ticks(wall - offsets), skipped, unsure, lone

    def _counted(self) -> IntArray | None:
        """Return the times in UTC if each day's hours may count through, from 1 to 23 or 25."""
        stamps = self._stamps
        if self._zone is None or stamps.offsets is not None:
            return None
        days = (_ticks(stamps.wall) - 1) // DAY - (0 if stamps.late is None else stamps.late)
        midnights = (days * DAY).astype("M8[us]")
        times = _ticks(stamps.wall - both_offsets(self._zone, midnights)[0])
        return times if np.diff(np.sort(times)).all() else None

    def _cycle(self, repeat: str, clock_zone: Zone) -> Cycle:
        stamps, zone = self._stamps, self._zone
        wall, rows = _ticks(stamps.wall), np.arange(len(stamps.wall))
        if stamps.offsets is not None and not np.isnat(stamps.offsets).any():
            offsets = _ticks(stamps.offsets)
            local = offsets_at(zone, wall - offsets)
            if np.ptp(offsets) == 0 and (stamps.calendar != "dates" or (local != offsets).any()):
                zone = datetime.timezone(int(offsets[0]) * TICK)
            elif zone is not None:
                wall = wall - offsets + local
        if stamps.calendar == "dates" and zone is not None:  # the hour that comes twice counts once
            twice = np.greater(*both_offsets(zone, stamps.wall))
            rows = np.union1d(rows[~twice], np.unique(wall, return_index=True)[1])
        leap = repeat == "year" and bool(is_leap_day(wall - self._closing).any())
        times = folded(wall - self._closing, repeat, leap) + self._closing
        rows = self._sorted(times, self._series.values, rows)
        period = PERIODS[repeat] + leap * DAY
        curve = self._spans(times[rows], self._series.values[rows], rows, period)
        return Cycle(curve, repeat, leap, clock_zone and zone)

    def _sorted(self, times: IntArray, values: Array, rows: IntArray) -> IntArray:
        """Return some rows in the order of time, less those that only say the same again."""
        rows = rows[np.argsort(times[rows], kind="stable")]
        doubled = np.diff(times[rows]) == 0
        one, other = values[rows[:-1][doubled]], values[rows[1:][doubled]]
        same = (one == other) & (self._keys.resample != "sum") | np.isnan(one) & np.isnan(other)
        for j in np.flatnonzero(doubled)[~same.all(axis=1)][:1]:
            raise self._clash(rows[j], rows[j + 1], "have the same time")
        return np.asarray(rows[np.append(True, ~doubled)])

    def _clash(self, one: int, other: int, how: str) -> Exception:
        series, repeat = self._series, self._keys.repeat
        cure = series.advice or (
            "Delete one, or pick one series by where. If the clocks went back then, give the "
            "timezone in which they did."
        )
        if repeat and series.written(one) != series.written(other):
            cure = f'With repeat = "{repeat}", the rows must lie within one {repeat}.'
        return series.refusal(
            f"{series.row(one)} and {series.row(other)} {how}, {series.written(other)}. {cure}"
        )

    def _spans(self, times: IntArray, values: Array, rows: IntArray, period: int) -> Curve:
        timetable, closing = 0 < period <= 7 * DAY, self._closing and not self._linear
        if self._stamps.ends is not None:
            starts, stops = times, times + self._stated_lengths(times, rows, period)
        elif closing:
            starts, stops = times - lengths_of(-times[::-1], period, timetable)[::-1], times
            starts[0] = self._beyond(times[1::-1], rows[1::-1], period) or starts[0]
        else:
            starts, stops = times, times + lengths_of(times, period, timetable)
            stops[-1] = self._beyond(times[-2:], rows[-2:], period) or stops[-1]
        if self._keys.resample == "sum":  # as a rate, by the microsecond
            lengths = np.where(stops > starts, stops - starts, np.nan)
            values = values / lengths[:, None]
        spans = Spans(starts, stops, values, rows)
        spans = spans.tiled(period) if period else spans
        return spans.curve(self._linear, closing, self._keys.fill)

    def _beyond(self, times: IntArray, rows: IntArray, period: int) -> int | None:
        """Return the time that comes after two that are a day or a month apart, by the calendar."""
        wall = self._stamps.wall[rows]
        if period or len(rows) < 2:
            return None
        months = wall.astype("M8[M]")
        if abs(wall[1] - wall[0]) == np.timedelta64(1, "D"):
            then = wall[1] + (wall[1] - wall[0])
        elif (wall == months).all() and abs(np.diff(_ticks(months))[0]) in (1, 3, 12):
            then = (months[1] + (months[1] - months[0])).astype("M8[us]")
        else:
            return None
        offsets = _ticks(both_offsets(self._zone or datetime.UTC, np.array([wall[1], then]))[0])
        local = _ticks(wall[1]) - offsets[0] == times[1]
        return int(times[1] + _ticks(then - wall[1]) - local * (offsets[1] - offsets[0]))

    def _stated_lengths(self, times: IntArray, rows: IntArray, period: int) -> IntArray:
        """Return the lengths of spans whose ends are written, across clock changes too."""
        stamps = self._stamps.take(rows)
        ends = np.where(np.isnat(stamps.ends), stamps.wall, stamps.ends)  # type: ignore[arg-type]
        options = [_ticks(ends - stamps.wall)]
        if period:
            options[0] = np.where(options[0] > 0, options[0], options[0] + period)
        elif self._zone is not None:
            local = True if stamps.offsets is None else np.isnat(stamps.offsets)
            zoned = (_ticks(ends - x) - times for x in both_offsets(self._zone, ends))
            options = [np.where(local, x, options[0]) for x in zoned] + options
            options.append(options[1] - DAY)  # "02:45 - 02:00", with no date, is not overnight
        steps = np.diff(times, append=times[0] + period if period else times[-1] + 2**62)
        # The end of a span in the zone comes first, then its length on the wall clock.
        lengths = np.select([(x > 0) & (x <= steps) for x in options], options, options[0])
        lengths = np.where(np.any([x == steps for x in options], axis=0), steps, lengths)
        # An end may also be written as the last second or minute of its span, or not at all.
        lengths += np.select([lengths % (5 * MINUTE) == 5 * MINUTE - x for x in _LAST], _LAST) * (
            lengths != steps
        )
        unstated = np.isnat(stamps.ends) & (len(times) > 1)  # type: ignore[arg-type]
        lengths = np.where(unstated, lengths_of(times, period, False), lengths)
        for j in np.flatnonzero(lengths <= 0)[:1]:
            raise self._series.refusal(
                f"the span of {self._series.row(rows[j])}, from {self._series.written(rows[j])}, "
                "does not end after it starts. Correct it, or name only its start in time_column."
            )
        for j in np.flatnonzero(lengths > steps)[:1]:
            raise self._clash(rows[j], rows[(j + 1) % len(rows)], "have spans that overlap")
        return np.asarray(lengths)


_LAST = [MINUTE, MINUTE // 60, 1000]


def _jumps(times: IntArray) -> int:
    """Count the changes of spacing."""
    return int(np.count_nonzero(np.diff(np.sort(times), 2)))
