"""The span of time that each row of a series stands for, and the gaps between them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hybridctl._arrays import Array, BoolArray, IntArray
from hybridctl._errors import TooLargeError
from hybridctl._time.curves import Curve, ranges
from hybridctl._time.zones import DAY, HOUR

_MAX_FILLED = 5_000_000  # missing rows
_REGULAR = 0.6  # more than this share of a regular table's rows keep a steady spacing
_TIMETABLE = 0.8, 8  # for a timetable: that share, and the fewest rows


def _alike(one: IntArray, other: IntArray) -> BoolArray:
    """Compare spacings, of which a logger's jitter, and those of days and months vary."""
    return np.asarray(np.abs(one - other) <= np.where(one >= 23 * HOUR, 0.11, 0.02) * one)


def spacing_of(times: IntArray, timetable: bool = False) -> IntArray | None:
    """Return the spacing that is due after each of some sorted times, or None for events.

    A table may change its spacing, as a forecast does from one hour to three. A wider spacing
    with a narrower one on both sides of it is taken for missing rows.
    """
    if not len(steps := np.diff(times)):
        return None
    usual = np.sort(steps)[(len(steps) - 1) // 2]
    runs = np.cumsum(np.append(True, ~_alike(steps[1:], steps[:-1])))
    steady = _alike(steps, usual) | (np.bincount(runs)[runs] >= 3)
    share, fewest = _TIMETABLE if timetable or usual >= 28 * DAY else (_REGULAR, 2)
    if steady.mean() <= share or (len(times) < fewest and (timetable or not steady.all())):
        return None
    sizes = np.where(steady, steps, none := np.iinfo(np.int64).max)
    before, after = np.minimum.accumulate(sizes), np.minimum.accumulate(sizes[::-1])[::-1]
    due = np.maximum(before % none, after % none)
    # The row before a gap lasts as long as the steady row before it.
    last = np.maximum.accumulate(np.where(steady & (steps <= 1.5 * due), np.arange(len(steps)), -1))
    due = np.where(steps <= 1.5 * due, steps, np.where(last < 0, due, steps[last]))
    return np.append(due, due[-1])


def lengths_of(times: IntArray, period: int, timetable: bool) -> IntArray:
    """Return how long each of some sorted times lasts: up to the next, unless rows are missing.

    The last lasts as long as the one before, or with a `period`, until the first comes again.
    """
    steps, due = np.diff(times), spacing_of(times, timetable)
    lengths = np.append(steps, steps[-1:] if len(steps) else 0) if due is None else due
    if period and (due is None or times[0] + period - times[-1] <= 1.5 * due[-1]):
        lengths[-1] = times[0] + period - times[-1]
    return lengths


class Spans(NamedTuple):
    """Sorted spans that do not overlap, with their values (spans, width) and rows in the series."""

    starts: IntArray
    stops: IntArray
    values: Array
    rows: IntArray

    def tiled(self, period: int) -> Spans:
        """Return them with a copy one period before, and one after."""
        starts, stops = (np.concatenate([x - period, x, x + period]) for x in self[:2])
        return Spans(starts, stops, np.tile(self.values, (3, 1)), np.tile(self.rows, 3))

    def curve(self, linear: bool, closing: bool, fill: str | None) -> Curve:
        """Return the function of time, with gaps as missing values, or bridged by `fill`."""
        gaps = np.append(self.starts[1:] - self.stops[:-1], 0)
        missing = (gaps > 0).astype(np.int64)
        if fill is not None:  # each missing row then gets a value of its own
            missing *= np.rint(gaps / np.maximum(self.stops - self.starts, 1)).astype(int).clip(1)
        if missing.sum() > _MAX_FILLED:
            raise TooLargeError(f"fill would add over {_MAX_FILLED:,} rows. Look for a wrong date.")
        span, place = ranges(1 + missing)
        added = self.stops[span] + (place - 1) * (gaps // missing.clip(1))[span]
        edges = np.append(np.where(place, added, self.starts[span]), self.stops[-1])
        values = np.where(place[:, None], np.nan, self.values[span])
        for column in values.T if fill else ():
            _bridge(column, edges[1:] if closing else edges[:-1], fill == "linear")
        known = np.flatnonzero(~np.isnan(values).any(axis=1))
        first, last = (known[0], known[-1] + (not linear)) if len(known) else (0, 0)
        rows = np.where(place, -1, self.rows[span])
        return Curve(
            edges, values, rows, (int(edges[first]), int(edges[last])), linear, fill == "hold"
        )


def _bridge(column: Array, times: IntArray, linear: bool) -> None:
    """Fill in missing values, in place: by a line between their neighbours, or by the last one."""
    if not (known := ~np.isnan(column)).any():
        return
    if linear:
        times = times - times[0]
        column[~known] = np.interp(times[~known], times[known], column[known], np.nan, np.nan)
    else:
        column[:] = column[np.maximum.accumulate(np.where(known, np.arange(len(column)), 0))]
