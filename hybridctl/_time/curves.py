"""A series as a function of time, in pieces that are constant or linear."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hybridctl._arrays import Array, IntArray
from hybridctl._time.zones import DAY, Zone, offset_changes

PERIODS = {"day": DAY, "week": 7 * DAY, "year": 365 * DAY}


@dataclass(frozen=True, eq=False)
class Curve:
    """Values (pieces, width) that hold from each of the `edges` (pieces + 1,) to the next.

    If it is `linear`, they are readings at all edges but the last, which are joined by lines. NaN
    is a missing value. `rows` has the series' row of each piece, or -1 where it lacks one. The
    values that are not missing lie within `span`. If it is `held`, the last one goes on for ever.
    """

    edges: IntArray
    values: Array
    rows: IntArray
    span: tuple[int, int]
    linear: bool
    held: bool

    def piece_at(self, times: IntArray) -> IntArray:
        """Return the piece in which each time lies. The end of `span` belongs to the last."""
        last = np.searchsorted(self.edges[:-1], self.span[1], "right" if self.linear else "left")
        pieces = np.searchsorted(self.edges[:-1], times, "right") - 1
        ended = times >= self.span[1] if self.held else times == self.span[1]
        return np.where(ended, max(int(last) - 1, 0), pieces)

    def at(self, times: IntArray) -> Array:
        """Return the values (times, width), with NaN where there are none."""
        pieces = self.piece_at(times)
        values = self.values[pieces]
        if self.linear:
            later = np.minimum(pieces + 1, len(self.values) - 1)
            lengths = np.maximum(self.edges[later] - self.edges[pieces], 1)
            share = ((np.minimum(times, self.span[1]) - self.edges[pieces]) / lengths)[:, None]
            with np.errstate(invalid="ignore"):
                between = (1 - share) * values + share * self.values[later]
            values = np.where((share == 0) | (values == self.values[later]), values, between)
        values[(times < self.span[0]) | ((times > self.span[1]) & (not self.held))] = np.nan
        return values

    def breaks(self, first: int, last: int) -> IntArray:
        """Return the times between two at which a piece ends."""
        return self.edges[slice(*np.searchsorted(self.edges, [first, last]))]


@dataclass(frozen=True, eq=False)
class Cycle:
    """A curve over one day, week or year of the wall clock, which repeats in a `zone`.

    The day and the week start in 1970. The year is 2000 if it is a `leap` year, and otherwise 2001,
    whose 28 February then serves for the 29th too.
    """

    curve: Curve
    repeat: str
    leap: bool
    zone: Zone

    def phases(self, times: IntArray) -> IntArray:
        """Return the time of the curve that stands for each real time."""
        changes, offsets = offset_changes(self.zone, int(times.min()), int(times.max()))
        wall = times + offsets[np.searchsorted(changes, times, "right") - 1]
        return folded(wall, self.repeat, self.leap)

    def at(self, times: IntArray) -> Array:
        """Return the values (times, width), with NaN where there are none."""
        curve, phases = self.curve, self.phases(times)
        # Where the rows fill only a part of the cycle, their end counts as covered.
        ended = np.isin(phases, curve.edges[:-1][curve.rows < 0]) & (not curve.linear)
        return curve.at(phases - (ended & np.isnan(curve.at(phases)).any(axis=1)))

    def breaks(self, first: int, last: int) -> IntArray:
        """Return the times between two at which a piece ends, a day ends or the clocks change."""
        changes, offsets = offset_changes(self.zone, first, last)
        midnights = np.arange(first // DAY - 1, last // DAY + 2)[:, None] * DAY - np.unique(offsets)
        cuts = np.unique(np.concatenate([changes, midnights.ravel(), [last]]).clip(first, last))
        phases = self.phases(cuts[:-1])  # between two cuts, the phase keeps pace with real time
        low, high = (np.searchsorted(self.curve.edges, x) for x in (phases, phases + np.diff(cuts)))
        stretch, place = ranges(high - low)
        return np.append(
            cuts, self.curve.edges[low[stretch] + place] + (cuts[:-1] - phases)[stretch]
        )


def folded(wall: IntArray, repeat: str, leap: bool) -> IntArray:
    """Move times of the wall clock into the one day, week or year of a `Cycle`."""
    if repeat != "year":
        return wall % PERIODS[repeat]
    times = wall.astype("M8[us]")
    months = times.astype("M8[M]")
    month, within = months - times.astype("M8[Y]"), (times - months).astype(np.int64)
    within -= DAY * (is_leap_day(wall) & (not leap))
    first = np.datetime64("2000-01" if leap else "2001-01") + month
    return np.asarray(first.astype("M8[us]").astype(np.int64) + within)


def is_leap_day(wall: IntArray) -> np.typing.NDArray[np.bool_]:
    """Mark the times that are on 29 February."""
    days = wall.astype("M8[us]").astype("M8[D]")
    months = days.astype("M8[M]")
    return np.asarray((months.astype(np.int64) % 12 == 1) & ((days - months).astype(int) == 28))


def ranges(counts: IntArray) -> tuple[IntArray, IntArray]:
    """Return j and k for each k in range(counts[j])."""
    owners = np.repeat(np.arange(len(counts)), counts)
    return owners, np.arange(len(owners)) - (np.cumsum(counts) - counts)[owners]


def means(curve: Curve | Cycle, grid: IntArray) -> tuple[Array, IntArray]:
    """Return the mean over each step of a grid, and the times from which a value is missing."""
    cuts = np.sort(np.append(grid, curve.breaks(int(grid[0]), int(grid[-1]))), kind="stable")
    cuts = cuts[np.append(True, np.diff(cuts) > 0)]
    lengths, firsts = np.diff(cuts), np.searchsorted(cuts, grid[:-1])
    values = curve.at(cuts[:-1] + lengths // 2)  # a line's mean is its value half way
    with np.errstate(invalid="ignore"):
        total = np.add.reduceat(values * (lengths / (grid[1] - grid[0]))[:, None], firsts)
    # Round-off must not take the mean of equal values away from them.
    total = total.clip(np.minimum.reduceat(values, firsts), np.maximum.reduceat(values, firsts))
    return total, cuts[:-1][np.isnan(values).any(axis=1)]
