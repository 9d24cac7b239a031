"""Values with time stamps, which any clock can sample."""

from __future__ import annotations

import reprlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from hybridctl._arrays import Array
from hybridctl._errors import ProblemError
from hybridctl._time import curves
from hybridctl._time.clock import Clock
from hybridctl._time.curves import Curve, Cycle
from hybridctl._time.placing import Placing
from hybridctl._time.spans import spacing_of
from hybridctl._time.stamps import Readings, Stamps
from hybridctl._time.zones import DAY, Zone, read_zone, shown, zone_name

MAX_ROWS = 400_000  # that are sampled beyond those that are needed
CYCLE_DAYS = 400  # for which a series that repeats is laid out, likewise
_CHOICES = {
    "resample": ("hold", "linear", "sum"),
    "fill": ("hold", "linear"),
    "repeat": ("day", "week", "year"),
    "stamp": ("start", "end"),
    "date_order": ("dmy", "mdy", "ymd"),
}


class Keys(NamedTuple):
    """How a series is read by time. The manual's page on files gives their meanings."""

    resample: str = "hold"
    fill: str | None = None
    repeat: str | None = None
    stamp: str | None = None
    timezone: Zone = None
    date_order: str | None = None

    @classmethod
    def of(cls, name: str, given: Mapping[str, Any]) -> Keys:
        """Check those of the `given` entries that are keys. None stands for the default."""
        found: dict[str, Any] = {"timezone": read_zone(given.get("timezone"))}
        for key, choices in _CHOICES.items():
            if (value := given.get(key)) is None:
                continue
            if not isinstance(value, str) or value.strip().lower() not in choices:
                listed = " or ".join(f'"{choice}"' for choice in choices)
                raise ProblemError(f"{key} of {name} must be {listed}, got {reprlib.repr(value)}.")
            found[key] = value.strip().lower()
        return cls(**found)


@dataclass(frozen=True, eq=False)
class TimeSeries:
    """Rows of `values` (rows, width) at some `stamps`, in any order, with NaN for a missing one.

    For messages, `name` says where they are from, `columns` has their headers, `numbers` the rows'
    numbers there, and `cells` the text of each missing value by its row and column. `advice` says
    how to pick one of several series that share a column. Make one with `TimeSeries.of`.
    """

    name: str
    stamps: Stamps
    values: Array
    keys: Keys
    columns: Sequence[str] = ()
    numbers: Sequence[int] = ()
    cells: Mapping[tuple[int, int], str] = field(default_factory=dict)
    advice: str = ""
    constant: Sequence[int] = ()  # the columns that are one number, which is no amount to share out
    _placings: dict[str | None, Placing] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def of(
        cls, name: str, readings: Readings, values: Array, keys: Keys, **notes: Any
    ) -> TimeSeries:
        """Return the series under the one reading of its stamps that the rows allow."""
        stamps, *others = _likeliest(readings)
        closing = stamps.closing if keys.stamp is None else keys.stamp == "end"
        stamps = replace(stamps, zone=stamps.zone or keys.timezone, closing=closing)
        if stamps.calendar == "year" and keys.repeat is None:
            keys = keys._replace(repeat="year")
        series = cls(name, stamps, values, keys, **notes)
        for k in np.flatnonzero(np.isnat(stamps.wall))[:1]:
            raise series.refusal(f"{series.row(k)} has no time. Give it one, or delete it.")
        if others:
            k = int(np.argmax(stamps.wall != others[0].wall))
            one, other = (x.wall[k].astype("M8[D]") for x in (stamps, others[0]))
            raise series.refusal(
                f"the date in {series.row(k)} may be {one} or {other}, and no other row settles "
                'it. Give date_order = "dmy" or "mdy", or write the dates as year-month-day.'
            )
        if stamps.calendar == "day" and keys.repeat != "day":
            raise series.refusal(
                f"its times, such as {series.written(0)}, have no date. For a timetable that holds "
                'every day, give repeat = "day". If the rows are steps, give time_column = [], or '
                "a plain array."
            )
        if stamps.calendar == "elapsed" and keys.repeat != "day":
            raise series.refusal(
                "its index has durations, not times. Add the start to it, or for times of day, "
                'give repeat = "day".'
            )
        return series

    def means(self, clock: Clock, needed: int, most: int | None = None) -> Array:
        """Return the mean over each step (rows, width), or with "sum", the amount in it.

        There are at least `needed` rows, and then as many as the data gives without a gap, up to
        `most` in all. By default that is `MAX_ROWS`, or `CYCLE_DAYS` for a series that repeats.
        """
        curve = self._placing(clock).curve
        grid = clock._instants(self._count(clock, needed, most, 0) + 1)
        rows, missing = curves.means(curve, grid)
        return self._known(clock, rows, missing, needed, grid[needed])

    def instants(
        self, clock: Clock, needed: int, most: int | None = None, *, first: int = 0
    ) -> Array:
        """Return the value at each of the times 0, 1, ..., with as many rows as `means` has.

        The rows before `first` are not read, so they repeat that row if the data starts later.
        """
        curve = self._placing(clock).curve
        grid = clock._instants(self._count(clock, needed, most, 1))
        rows, first = curve.at(grid), min(first, len(grid) - 1)
        rows[:first] = np.where(np.isnan(rows[:first]), rows[first], rows[:first])
        missing = grid[first:][np.isnan(rows[first:]).any(axis=1)]
        return self._known(clock, rows, missing, needed, grid[needed - 1])

    def laid_out(self, values: Array, places: Sequence[int | None]) -> TimeSeries:
        """Return it with other `values`, each column from one of these `places` or a constant."""
        cells = {
            (k, to): x for (k, j), x in self.cells.items() for to, y in enumerate(places) if y == j
        }
        return replace(
            self,
            values=values,
            columns=["" if j is None else self.columns[j] for j in places],
            cells=cells,
            constant=[to for to, j in enumerate(places) if j is None],
        )

    def __deepcopy__(self, memo: Any) -> TimeSeries:
        return self

    def _placing(self, clock: Clock) -> Placing:
        if (zone := zone_name(clock._zone)) not in self._placings:
            self._placings[zone] = Placing(self, clock._zone)
        return self._placings[zone]

    def _count(self, clock: Clock, needed: int, most: int | None, extra: int) -> int:
        curve = self._placing(clock).curve
        if isinstance(curve, Cycle):
            piece = int(np.ptp(curve.curve.edges)) // len(curve.curve.rows)  # each takes memory
            ahead = min(CYCLE_DAYS * DAY, MAX_ROWS * max(piece, clock._length))
            there = ahead // clock._length if most is None else most
        else:  # where the last value goes on, so does the last row
            there = (curve.span[1] - clock._origin) // clock._length + max(extra, 2 * curve.held)
            there = most if curve.held and most is not None else there
        return max(needed, 1, min(there, MAX_ROWS if most is None else most))

    def _known(self, clock: Clock, rows: Array, missing: Any, needed: int, end: int) -> Array:
        """Return the rows before the first that lacks a value, if they are enough."""
        count = (missing[0] - clock._origin) // clock._length if len(missing) else len(rows)
        if count < max(needed, 1):
            raise self._lack(clock, int(missing[0]), end)
        for k in np.flatnonzero(np.isnan(rows[:count]).any(axis=1))[:1]:
            when = shown(clock._origin + k * clock._length, clock._zone)
            raise self.refusal(f"it has both inf and -inf in the step from {when}.")
        rows = rows[:count] * (clock._length if self.keys.resample == "sum" else 1)
        rows[:, list(self.constant)] = self.values[0, list(self.constant)]
        return rows

    def _lack(self, clock: Clock, time: int, end: int) -> ProblemError:
        """Return the error for the first `time` without a value, in a horizon that has an `end`."""
        placing, zone = self._placing(clock), clock._zone
        curve, phase = placing.curve, time
        if isinstance(curve, Cycle):
            phase, curve = int(curve.phases(np.array([time]))[0]), curve.curve
        needs = f"the horizon needs {shown(clock._origin, zone)} to {shown(end, zone)}"
        piece = int(np.searchsorted(curve.edges[:-1], phase, "right")) - 1
        piece += curve.linear and not np.isnan(curve.values[piece]).any()
        inside = 0 <= piece < len(curve.rows) and curve.edges[0] <= phase < curve.edges[-1]
        if not inside or not np.isnan(curve.values[piece]).any():
            return self._uncovered(curve, needs, zone, time < curve.span[0])
        row, j = int(curve.rows[piece]), int(np.isnan(curve.values[piece]).argmax())
        cause = "a row is missing"
        if row >= 0 and placing.unsure[row]:
            cause = (
                f"{self.row(row)} is at {self.written(row)}, which comes twice as the clocks go "
                "back, and neither an offset nor the rows' order tells which is meant"
            )
        elif row >= 0:
            text = self.cells.get((row, j), "")
            cause = f"{self.row(row)} has {reprlib.repr(text) if text else 'none'}"
        cure = 'To bridge it, give fill = "hold" or "linear".'
        if self.keys.repeat is None and not curve.span[0] <= time < curve.span[1]:
            span = " to ".join(shown(x, zone) for x in curve.span)
            cure = f"Its values cover {span}." if curve.span[0] < curve.span[1] else ""
            cure += ' To go on with the last, give fill = "hold".' * (time > curve.span[0])
        elif row < 0 and zone is None and not self.keys.repeat:
            cure += " If the clocks went forward then, give the clock its timezone."
        column = f" in the column {self.columns[j]!r}" if self.columns else ""
        when = shown(time + max(curve.edges[piece] - phase, 0), zone)
        return self.refusal(f"there is no value{column} at {when}: {cause}, and {needs}. {cure}")

    def _uncovered(self, curve: Curve, needs: str, zone: Zone, early: bool) -> ProblemError:
        cure = 'To go on with its last value, give fill = "hold".' * (not early)
        cure += ' For a timetable or a typical year, give repeat = "day", "week" or "year".'
        span = " to ".join(shown(x, zone) for x in curve.span)
        columns = (
            f" in {', '.join(map(repr, filter(None, self.columns)))}" if any(self.columns) else ""
        )
        return self.refusal(f"the data{columns} covers {span}, but {needs}. {cure.strip()}")

    def refusal(self, cause: str) -> ProblemError:
        """Return an error that names the series."""
        return ProblemError(f"{self.name}: {cause}".rstrip())

    def row(self, k: Any) -> str:
        """Name a row, for a message."""
        return f"row {self.numbers[k] if len(self.numbers) else k}"

    def written(self, k: Any) -> str:
        """Spell a row's stamp, for a message."""
        text = shown(self.stamps.wall[k].astype(np.int64), None)
        return text[{"dates": 0, "year": 5}.get(self.stamps.calendar, 11) :]


def _likeliest(readings: Readings) -> Readings:
    """Return the readings of some dates that the other rows do not speak against.

    One wins if it alone leaves the fewest gaps in a regular table, or has the rows in order.
    """

    def gaps(stamps: Stamps) -> float:
        times = np.unique(stamps.wall[~np.isnat(stamps.wall)]).astype(np.int64)
        due = spacing_of(times)
        return np.inf if due is None else int((np.diff(times) > due[:-1]).sum())

    def disorder(stamps: Stamps) -> bool:
        steps = np.diff(stamps.wall.astype("M8[D]").astype(np.int64))
        return bool((steps > 0).any() and (steps < 0).any())

    for fault in (disorder, gaps) if len(readings) > 1 else ():
        counts = [fault(x) for x in readings]
        readings = tuple(x for x, n in zip(readings, counts, strict=True) if n == min(counts))
    return readings
