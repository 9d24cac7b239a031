"""Find the columns of a table that tell the time, and read their stamps."""

from __future__ import annotations

import contextlib
import datetime
import itertools
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from hybridctl._files.tables.table import Column, Table, folded
from hybridctl._time import spelling
from hybridctl._time.checks import settled
from hybridctl._time.series import Keys
from hybridctl._time.stamps import Readings

PROBED_ROWS = 8
_FIELDS = {  # the headers of columns that hold a part of the time as a plain number
    "year": "year|yr|yyyy|jahr",
    "month": "month|mon?|monat",
    "day": "day|dy|dd|tag",
    "hour": "hours?|hr|hh|he|hour[ _]?(?:ending|beginning|of day)|stunde|heure|hora|ora|uur",
    "minute": "minutes?|min|mi|mn",
    "second": "seconds?|sec|ss",
    "serial": r".*(?:date|datum).*",
    "unix": r".*(?:time|unix|epoch).*|ts|dt",
}
_ZONE_LABELS = ("utc_offset_seconds", "time zone", "timezone")
_TMY3 = ["Date (MM/DD/YYYY)", "Time (HH:MM)"]
_ENDING = re.compile(r"(?<![a-z])(?:to|end|ending|until|till?|bis|ende|tot|fin|he)(?![a-z])|end$")


class TimeColumns(NamedTuple):
    """The place of each column that tells the time, by what it holds.

    The keys are "stamp" (a date, perhaps with its time), "time" (of day), "end" (of a span), and
    those of `_FIELDS`. Where a clock reads the table, there are `keys`, and perhaps a "zone".
    """

    table: Table
    places: dict[str, int]
    keys: Keys | None = None

    @classmethod
    def of(cls, table: Table) -> TimeColumns:
        """Find them by the headers and the first rows."""
        rows, width = table.first_rows(PROBED_ROWS), len(table.header)
        cells = [[row[j] if j < len(row) else "" for row in rows] for j in range(width)]
        kinds = {j: kind_of(table.header[j], x) for j, x in enumerate(cells) if rows}
        return cls.among(table, cells, kinds)

    @classmethod
    def among(cls, table: Table, cells: list[list[Any]], kinds: dict[int, str]) -> TimeColumns:
        """Pick them by each column's first `cells`, and by what it holds."""
        ending, found = [*map(is_ending, table.header)], dict[str, list[int]]()
        # Starts come before ends, and a time that moves before one that does not, as that of issue.
        ranks = [(len(set(x)) == 1, end) for x, end in zip(cells, ending, strict=True)]
        for j in sorted(kinds, key=ranks.__getitem__):
            found.setdefault(kinds[j], []).append(j)
        first = {kind: places[0] for kind, places in found.items()}
        date = next((keys for keys in _DATES if first.keys() >= set(keys)), ())
        keys = [*date]
        if date not in (("stamp",), ("unix",)):
            numbers = itertools.takewhile(first.__contains__, ("hour", "minute", "second"))
            keys += ["time"] if "time" in first else numbers if date else ()
        places = {key: first[key] for key in keys}
        for key in {"stamp", "time"} & places.keys():
            if ending[last := found[key][-1]] and not ending[first[key]]:
                places["end"] = last
        return cls(table, places)

    @property
    def name(self) -> str:
        """What a message calls them."""
        names = [self.table.header[j] for key, j in self.places.items() if key not in _ASIDE]
        names = [repr(name) for name in names if name]
        if len(names) > 1:
            return f"the column {names[0]} (with {', '.join(names[1:])})"
        return f"the column {names[0]}" if names else "the column of times"

    def read(self, columns: Sequence[Column]) -> Readings:
        """Return each reading of the stamps in these columns, given in the order of `places`."""
        if not columns or not columns[0].cells:
            return ()
        cells = {key: column.cells for key, column in zip(self.places, columns, strict=True)}
        header = " ".join(
            x.name for key, x in zip(cells, columns, strict=True) if key not in _ASIDE
        )
        epw, keys = self.table.kind == "epw", self.keys
        if keys and keys.repeat == "week":
            cells = {key: list(spelling.with_weekdays(x)) for key, x in cells.items()}
        parts, zone = _parts(cells, epw), _zone_in_title(self.table, keys is not None)
        if "zone" in cells and not any(parts.offset):
            names = [str(cell).strip() for cell in cells["zone"]]
            if "/" in names[0] and len(set(names) - {""}) == 1:
                header += f" {names[0]}"
            else:
                parts = parts._replace(offset=[f"+{x}" if x.isdigit() else x for x in names])
        readings = spelling.read(parts, header, zone, keys.date_order if keys else None)
        if epw or is_ending(header):
            readings = tuple(replace(x, closing=True) for x in readings)
        readings = tuple(replace(x, calendar="year") if epw else x for x in readings)
        return readings if keys else settled(readings)


# The ways in which columns make up a date, the best first.
_DATES = (("stamp",), ("date",), ("year", "month", "day"), ("month", "day"), ("serial",), ("unix",))
_ASIDE = ("end", "zone")


def is_ending(header: str) -> bool:
    """Whether a header says that its times end their spans."""
    return bool(_ENDING.search(folded(header)))


def kind_of(header: str, cells: list[Any]) -> str:
    """Return what a column holds, judged by its first cells, or "" if that is no time."""
    parts = spelling.split(cells)
    mostly_timed = 2 * sum(map(bool, parts.time)) >= len(cells)
    if any(parts.date):
        return "stamp" if mostly_timed and any(map(spelling.time_of_day, parts.time)) else "date"
    if mostly_timed:
        return "time"
    if (number := number_of(cells[0])) is not None:
        for key, pattern in _FIELDS.items():
            fits = moment_of(number, key) if key in ("serial", "unix") else number.is_integer()
            if fits and re.fullmatch(rf"(?:{pattern})(?: ?[(\[].*)?", folded(header)):
                return key
        # Under a header such as "time", whole numbers of this size may as well be seconds.
        fractions = any(x % 1 for x in map(number_of, cells) if x is not None)
        if (
            fractions
            and moment_of(number, "serial")
            and re.search("time|hour|zeit", folded(header))
        ):
            return "serial"
    return ""


def number_of(cell: Any) -> float | None:
    """Return a cell's plain number, or None."""
    try:
        return float(cell.replace(",", ".") if isinstance(cell, str) else cell)
    except (TypeError, ValueError):
        return None


def moment_of(number: float | None, key: str) -> str:
    """Spell a "unix" time in s or ms, or a "serial" date, as 20250106 or a spreadsheet's 45663."""
    if number is None:
        return ""
    if key == "unix" and (1e9 < number < 4e9 or 1e12 < number < 4e12):
        return str(datetime.datetime.fromtimestamp(number / 1000 ** (number > 4e9), datetime.UTC))
    if key == "serial" and 3e4 < number < 7e4:
        return str(datetime.datetime(1899, 12, 30) + datetime.timedelta(0, round(86400 * number)))
    return f"{number:.0f} 00:00" if key == "serial" and 19e6 < number < 21e6 else ""


def _parts(cells: dict[str, list[Any]], epw: bool) -> spelling.Parts:
    """Join the columns' cells to the parts of one stamp a row."""
    count = len(next(iter(cells.values())))

    def joined(pattern: str, keys: Sequence[str]) -> list[str]:
        """Spell each row's whole numbers by a pattern, with 0 for a column that is not there."""
        rows = list(zip(*(cells.get(key, [0] * count) for key in keys), strict=True))
        texts = {}
        for row in set(rows):
            numbers = [x for x in map(number_of, row) if x is not None and x.is_integer()]
            texts[row] = pattern.format(*map(int, numbers)) if len(numbers) == len(row) else ""
        return [texts[row] for row in rows]

    first = next(iter(cells))
    if first == "hour":
        parts = spelling.Parts(*[[""] * count] * 6)
    elif first in ("year", "month"):
        pattern = "{0:04}-{1:02}-{2:02}" if first == "year" else "{1:02}/{2:02}"
        parts = spelling.Parts(joined(pattern, ("year", "month", "day")), *[[""] * count] * 5)
    elif first in ("serial", "unix"):
        parts = spelling.split([moment_of(number_of(cell), first) for cell in cells[first]])
    else:
        parts = spelling.split(cells[first])
    if "time" in cells and first != "time":
        clock = spelling.split(cells["time"])
        parts = _timed(parts, clock.time)._replace(offset=clock.offset, end_time=clock.end_time)
    elif "hour" in cells:
        times = joined("{:02}:{:02}:{:02}", ("hour", "minute", "second"))
        parts = _timed(parts, list(map(_epw_end, times)) if epw else times)
    if "end" in cells:
        parts = parts.until(spelling.split(cells["end"]))
    return parts


def _timed(parts: spelling.Parts, times: Sequence[str]) -> spelling.Parts:
    """Give dates their times. A date beside no time is no stamp, and not midnight."""
    return parts._replace(time=[time or "?" for time in times])


def _epw_end(time: str) -> str:
    """In a weather file, minute 15 of hour 1 ends at 00:15, and minute 60 or 0 at 01:00."""
    if not time or time[3:5] in ("00", "60"):
        return time and f"{time[:2]}:00"
    return f"{int(time[:2]) - 1:02}{time[2:]}"


def _zone_in_title(table: Table, timed: bool) -> datetime.tzinfo | None:
    """Return the zone that the rows above the header state, under a label or as in an EPW file.

    If the table is read by time, the first line of a TMY3 file and a line "Time zone: UTC" count.
    """
    title = list(itertools.islice(table.rows(), table.top - 1))
    stated = {
        folded(label): cell
        for labels, row in itertools.pairwise(title)
        for label, cell in zip(labels, row, strict=False)
    }
    if table.kind == "epw" and title and len(title[0]) > 8:
        stated = {"time zone": title[0][8]}
    for k, row in enumerate(title) if timed else ():
        for j, label in enumerate(row):  # there may be a row of units between
            below = (x[j] for x in title[k + 1 :] if j < len(x))
            if folded(label) in _ZONE_LABELS:
                stated[folded(label)] = next((x for x in below if re.search(r"\w", str(x))), "")
        line = " ".join(map(str, row))
        if found := re.search(r"time[ _]?zone\W+(.+)|times (?:are )?in (.+)", line, re.I):
            if zone := spelling.zone_in(found[1] or found[2]):
                return zone
        elif table.header[:2] == _TMY3 and len(row) > 6 and number_of(row[0]):
            stated = {"time zone": row[3]}
    for label, unit in (("utc_offset_seconds", 1), ("time zone", 3600)):
        if (offset := number_of(stated.get(label))) is not None:
            with contextlib.suppress(ValueError, OverflowError):
                return datetime.timezone(datetime.timedelta(seconds=offset * unit))
    return spelling.zone_in(str(stated.get("timezone", stated.get("time zone", ""))))
