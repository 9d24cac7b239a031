"""Dates, times of day and zones, as tables spell them.

One pattern cuts each cell into its parts. The distinct parts are few, and are parsed once each.
"""

from __future__ import annotations

import contextlib
import datetime
import re
import zoneinfo
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from hybridctl._time.stamps import EPOCH, Readings, Stamps, Times

_DATE = (
    r"\d{4}(?:[-/.年]|\. )\d\d?(?:[-/.月]|\. )\d\d?[.日]?"
    r"|\d\d?(?:[-/.]|\. )\d\d?(?:[-/.]|\. )(?:\d{4}|\d\d)"
    r"|(?:19|20)\d\d[01]\d[0-3]\d(?=[ T:_]?\d\d:?\d\d)|\d{4}-[01]\d|\d\d/\d\d(?= +\d\d:)"
    r"|\d\d?\.?[- ]?[a-z]{3,9}\.?[- ]?(?:\d{4}|\d\d)|[a-z]{3,9}\.? \d\d?,? \d{4}"
)
_TIME = r"\d{1,3}:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]\.?m\.?)?|\d\d? ?[ap]m"
_AFTER_DATE = r"\d\d\.\d\d(?:\.\d\d)?|\d{4}(?:\d\d)?"  # alone, these are numbers
_OFFSET = r"Z|(?:UTC|GMT)?[+-]\d\d?(?::?\d\d)?|[a-z]{3,4}"
_STAMP = (
    r"(?:(?:[a-z]{2,9}\.?,? )??(?P<date#>" + _DATE + r")[ T:_,]*+)?"
    rf"(?:(?P<time#>{_TIME}|(?(date#)(?:{_AFTER_DATE})|(?!)))(?: ?\(?(?P<offset#>{_OFFSET})\)?)?)?"
)
_CELL = re.compile(
    rf"^(?:{_STAMP.replace('#', '0')}(?: ?(?:[-–/]|to|bis) ?{_STAMP.replace('#', '1')})?$|.*)",
    re.I | re.M,
)
_HOURS = re.compile(r"(?<![^ \n])([01]\d|2[0-4]) ?[-–] ?([01]\d|2[0-4])$", re.M)  # 00 - 01
_CLOCK = re.compile(r"(\d{1,3}?)(?:[:.]?(\d\d)(?:[:.]?(\d\d(?:[.,]\d+)?))?)? ?(?:([ap])\D*)?", re.I)

_PLAIN_FORMATS = (
    *("%Y %m %d", "%Y%m%d", "%Y %m"),
    *("%d %b %Y", "%d %b %y", "%d %B %Y", "%d %B %y", "%b %d %Y", "%B %d %Y"),
)
_DAY_FIRST, _MONTH_FIRST = ("%d %m %Y", "%d %m %y"), ("%m %d %Y", "%m %d %y")
_ORDERS = {"d": _DAY_FIRST, "m": _MONTH_FIRST, "y": ("%y %m %d",)}
_STATED_ORDER = re.compile(r"\b(?:(d)d?\Wmm?|(m)m?\Wdd?|(y)y\Wmm)\W[yd]", re.I)  # (MM/DD/YYYY)
_ABBREVIATIONS = {
    name: hours
    for hours, names in (
        *((0, "Z UTC GMT WET"), (1, "CET MEZ WEST BST"), (2, "CEST MESZ EET"), (3, "EEST")),
        *((9, "JST"), (10, "AEST"), (11, "AEDT"), (12, "NZST"), (13, "NZDT")),
        *((-4, "EDT"), (-5, "EST CDT"), (-6, "MDT"), (-7, "MST PDT"), (-8, "PST")),
    )
    for name in names.split()
}
_ZONE_OF = {
    **dict.fromkeys(("CET", "CEST", "MEZ", "MESZ"), "Europe/Berlin"),
    **dict.fromkeys(("EET", "EEST"), "Europe/Helsinki"),
    **dict.fromkeys(("WET", "BST"), "Europe/London"),
}
_ZONE_LIKE = re.compile(r"(?<![A-Z])(?:(?:[ACEHIJKLMP]|A[CEKW]|NZ)[SD]T|[ECMP]P?T)(?![A-Za-z])")
_ZEROS = str.maketrans("123456789", "0" * 9)
_WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_WEEKDAY = re.compile(r"([a-z]{3,9})\.?(?:,? +(\d\d?:.*))?", re.I)
_DAY = np.timedelta64(1, "D")


class Parts(NamedTuple):
    """The text of each row's stamp and of its span's end, by parts, with "" for a missing one."""

    date: Sequence[str]
    time: Sequence[str]
    offset: Sequence[str]
    end_date: Sequence[str]
    end_time: Sequence[str]
    end_offset: Sequence[str]

    def until(self, end: Parts) -> Parts:
        """Return them with the stamps of `end` as the ends of their spans."""
        return self._replace(end_date=end.date, end_time=end.time, end_offset=end.offset)


def split(cells: Sequence[Any]) -> Parts:
    """Cut some cells into parts. They are text, or dates and times as a workbook has them."""
    if 2 * len(distinct := dict.fromkeys(cells)) < len(cells):
        places = {cell: j for j, cell in enumerate(distinct)}
        rows = np.fromiter(map(places.__getitem__, cells), np.intp, len(cells))
        return Parts(*(np.array(part, object)[rows].tolist() for part in split(list(places))))
    parts = _sliced(cells) or _matched(cells)
    signed = {x for x in set(parts.offset) if re.fullmatch(r"-\d\d?:\d\d", x)}
    if signed and (len(signed) > 2 or not any(parts.date)):  # 08:00-09:00 is a span
        return parts._replace(offset=parts.end_time, end_time=[x[1:] for x in parts.offset])
    return parts


def _matched(cells: Sequence[Any]) -> Parts:
    text = "\n".join(" ".join(x.split()) if type(x) is str else _as_text(x) for x in cells)
    text = text.replace("'", "")
    if ":" not in text[:200]:
        text = _HOURS.sub(r"\1:00 - \2:00", text)
    return Parts(*zip(*_CELL.findall(text), strict=True))


def _sliced(cells: Sequence[Any]) -> Parts | None:
    """Cut the cells that differ from the first only in their digits where it is cut, if most do."""
    if len(cells) < 100 or set(map(type, cells)) != {str} or ":" not in cells[0]:
        return None
    shapes = "\n".join(cells).translate(_ZEROS).split("\n")
    others = [k for k, shape in enumerate(shapes) if shape != shapes[0]]
    found = _CELL.fullmatch(cells[0])
    if (
        not (found and any(found.groups()))
        or len(shapes) != len(cells)
        or 2 * len(others) > len(cells)
    ):
        return None
    spans = (slice(*found.span(j + 1)) for j in range(len(Parts._fields)))
    parts = [[x[span] for x in cells] if span.start >= 0 else [""] * len(cells) for span in spans]
    if others:
        for part, texts in zip(parts, _matched([cells[k] for k in (0, *others)]), strict=True):
            for k, text in zip(others, texts[1:], strict=True):
                part[k] = text
    return Parts(*parts)


def _as_text(cell: Any) -> str:
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(cell, datetime.date) and cell.year <= 1900:  # a sheet's time of 24:00 or more
        return str(cell.time()) if isinstance(cell, datetime.datetime) else "24:00"
    return str(cell) if isinstance(cell, datetime.date | datetime.time) else ""


def with_weekdays(cells: Sequence[Any]) -> Sequence[Any]:
    """Put a date of one week in the place of each weekday that has none, as in "Mon 06:00"."""

    def dated(cell: Any) -> Any:
        found = _WEEKDAY.fullmatch(cell.strip()) if isinstance(cell, str) else None
        days = [j for j, x in enumerate(_WEEKDAYS, 1) if found and x.startswith(found[1].lower())]
        return f"2001-01-0{days[0]} {found[2] or ''}" if found and days else cell

    return [dated(cell) for cell in cells]


def read(
    parts: Parts, header: str = "", zone: datetime.tzinfo | None = None, order: str | None = None
) -> Readings:
    """Return each reading of some stamps; none, unless at least half of the rows have one.

    The `header` may name the zone, and the order of day and month, unless `order` does, as "dmy".
    """
    times = _each(parts.time, time_of_day, "m8[us]")
    timed, dated = ~np.isnat(times), _filled(parts.date)
    closing = bool((times == _DAY).any() and not (times == 0 * _DAY).any())
    late = times > _DAY if (times > _DAY).any() else None
    offsets = _each(parts.offset, _offset, "m8[us]") if any(parts.offset) else None
    end_times = _each(parts.end_time, time_of_day, "m8[us]") if any(parts.end_time) else None
    times = np.where(dated & ~_filled(parts.time), 0 * _DAY, times)  # midnight
    # A date may be written only where it changes.
    source = np.maximum.accumulate(np.where(dated | ~timed, np.arange(len(dated)), 0))
    midnights = np.cumsum(np.append(False, np.diff(times) < np.timedelta64(-12, "h")))
    times = times + _DAY * (midnights - midnights[source]) * dated[source]
    readings: list[Stamps] = []
    zone = zone_in(header) or zone
    unread = frozenset(x.upper() for x in set(parts.offset) if x and _offset(x) is None)
    unread |= frozenset(_ZONE_LIKE.findall(header))
    for formats in _orders(parts, header, order) if dated.any() else [None]:
        days = np.full(len(times), EPOCH) if formats is None else _days(parts.date, formats)[source]
        calendar: Any = "day" if formats is None else "dates"
        if formats and (typical := _as_one_year(days, parts.date)) is not None:
            days, calendar = typical, "year"
        wall, ends = days + times, None
        if formats and any(parts.end_date) and calendar == "dates":
            ends = _days(parts.end_date, formats) + (0 * _DAY if end_times is None else end_times)
        elif end_times is not None:
            ends = wall + (end_times - times) % _DAY
        elif formats and len(wall) == 1 and len(parts.date[0]) > 7 and not parts.time[0]:
            ends = wall + _DAY  # a lone date has no neighbour to tell its length
        if ends is not None and offsets is not None and any(parts.end_offset):
            change = _each(parts.end_offset, _offset, "m8[us]") - offsets
            ends = np.where(np.isnat(change), ends, ends - change)
        if not any(np.array_equal(wall, x.wall, equal_nan=True) for x in readings):
            readings.append(Stamps(wall, calendar, offsets, zone, ends, closing, unread, late))
    counts = [int((~np.isnat(x.wall)).sum()) for x in readings]
    least = max(*counts, len(times) / 2)
    return tuple(x for x, count in zip(readings, counts, strict=True) if count >= least)


def _filled(texts: Sequence[str]) -> Any:
    return np.fromiter(map(bool, texts), bool, len(texts))


def _each(texts: Sequence[str], parse: Callable[[str], Any], dtype: str) -> Any:
    """Return an array of the parsed texts, with NaT for None."""
    places = {text: j for j, text in enumerate(dict.fromkeys(texts))}
    parsed = np.array([parse(text) if text else None for text in places], dtype)
    return parsed[np.fromiter(map(places.__getitem__, texts), np.intp, len(texts))]


def _orders(parts: Parts, header: str, order: str | None) -> list[tuple[str, ...]]:
    """Return the formats of dates under each order of day, month and year that is possible."""
    dates = set(parts.date) - {""}
    if order is not None:
        return [_ORDERS[order[0]]]
    if stated := _STATED_ORDER.search(header):
        return [_ORDERS["".join(stated.groups("")).lower()]]
    if all("." in date or date[:4].isdigit() for date in dates):
        return [_DAY_FIRST]
    return list(_ORDERS.values())


def _days(dates: Sequence[str], order: tuple[str, ...]) -> Times:
    formats = [*order, *_PLAIN_FORMATS]

    def parse(text: str) -> datetime.datetime | None:
        words = " ".join(re.findall(r"\d+|[a-zA-Z]+", text))
        words += " 2000" * (len(text) == 5)  # a day with no year, which may be 29 February
        for j, form in enumerate(formats):
            with contextlib.suppress(ValueError):
                day = datetime.datetime.strptime(words, form)
                formats.insert(0, formats.pop(j))  # the next date is likely spelt alike
                return day
        return None

    days: Times = _each(dates, parse, "M8[us]")
    return days


def _as_one_year(days: Times, dates: Sequence[str]) -> Times | None:
    """Return a typical year's days in one year, or None for other days.

    Its months are taken from several years, or it has no year at all.
    """
    months = days[~np.isnat(days)].astype("M8[M]").astype(np.int64)
    jumps = np.diff(months)
    jumps = jumps[jumps != 0]
    spliced = len(jumps) < 12 and (jumps % 12 == 1).all() and (jumps != 1).any()
    if not spliced and len(dates[0]) != 5:
        return None
    return in_one_year(days)


def in_one_year(times: Times) -> Times:
    """Move each time to the year 2001, or to 2000 if one is on 29 February."""
    months = times.astype("M8[M]")
    month, within = months - times.astype("M8[Y]"), times - months
    leap = ((month == np.timedelta64(1, "M")) & (within >= 28 * _DAY)).any()
    moved: Times = np.datetime64("2000-01" if leap else "2001-01") + month + within
    return moved


def time_of_day(text: str) -> int | None:
    """Return the microseconds since midnight. 24:00 is the end of the day."""
    if (found := _CLOCK.fullmatch(text.zfill(5) if text[1:2] == ":" else text)) is None:
        return None
    hour, minute, second, half = found.groups("")
    hours = int(hour) % 12 + 12 * (half in "pP") if half else int(hour)
    minutes, seconds = int(minute or 0), float(second.replace(",", ".") or 0)
    if minutes > 60 or seconds > 60:
        return None
    return round(1e6 * (3600 * hours + 60 * minutes + seconds))


def _offset(text: str) -> datetime.timedelta | None:
    if found := re.fullmatch(r"(?:UTC|GMT)? ?([+-])(\d\d?):?(\d\d)?", text, re.I):
        offset = datetime.timedelta(hours=int(found[2]), minutes=int(found[3] or 0))
        return None if offset.days else -offset if found[1] == "-" else offset
    hours = _ABBREVIATIONS.get(text.upper())
    return None if hours is None else datetime.timedelta(hours=hours)


def zone_in(header: str) -> datetime.tzinfo | None:
    """Return the zone that a header names, as in "HourUTC", "MTU (CET/CEST)" or "Europe/Oslo"."""
    for name in re.findall(r"[A-Z][a-z]+(?:/[A-Z][A-Za-z_-]+)+", header):
        with contextlib.suppress(zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
            return zoneinfo.ZoneInfo(name)
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Za-z])(?=(?i:utc|gmt)\b)", " ", header)
    words = re.findall(r"(?:UTC|GMT) ?[+-]\d\d?(?::?\d\d)?|[A-Z]+", spaced.upper())
    for word in words:
        if word in _ZONE_OF:
            return zoneinfo.ZoneInfo(_ZONE_OF[word])
    named = (_offset(word) for word in words if word not in ("Z", "WEST"))
    offsets = {offset for offset in named if offset is not None}
    return datetime.timezone(offsets.pop()) if len(offsets) == 1 else None
