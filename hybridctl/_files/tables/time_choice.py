"""Which columns a clock reads the time from: those that are named, or the only ones that fit."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from hybridctl._errors import ProblemError
from hybridctl._files.tables.table import Table, blank, folded
from hybridctl._files.tables.times import (
    PROBED_ROWS,
    TimeColumns,
    is_ending,
    kind_of,
    moment_of,
    number_of,
)
from hybridctl._time import spelling
from hybridctl._time.series import Keys

_TIMELIKE = re.compile(
    r"(?<![a-z])(?:time(?:stamp)?|date(?:time)?|datum|zeit\w*|hours?|mtu)(?![a-z])"
)
_ZONE = re.compile(r"time[ _]?zone|tz|zeitzone|utc[ _]?offset")
_NUMBERS = ("year", "month", "day", "hour", "minute", "second")


def choose_time_columns(
    table: Table, names: Sequence[str] | None, values: Sequence[str], keys: Keys
) -> TimeColumns:
    """Return the columns of `names`, or else those that plainly tell the time of the `values`."""
    rows, weekly = table.first_rows(PROBED_ROWS), keys.repeat == "week"
    rows = [x for x in rows if re.search(r"\d", str(x))] or rows  # not a row of units
    cells = [[row[j] if j < len(row) else "" for row in rows] for j in range(len(table.header))]
    cells = [list(spelling.with_weekdays(x)) for x in cells] if weekly else cells
    if not rows or names is not None:
        places = _named(table, names or (), cells) if rows else {}
    else:
        places = _found(table, cells, {table.place(name) for name in values})
    zones = [j for j, header in enumerate(table.header) if _ZONE.fullmatch(folded(header))]
    places |= {"zone": zones[0]} if places and zones else {}
    return TimeColumns(table, places, keys)


def _named(table: Table, names: Sequence[str], cells: list[list[Any]]) -> dict[str, int]:
    """Tell what each named column holds by its cells, and for plain numbers, by their order."""
    places = dict[str, int]()
    for j in map(table.place, names):
        kind, number = kind_of(table.header[j], cells[j]), number_of(cells[j][0])
        if not kind and number is not None:
            dated = not places.keys().isdisjoint(("stamp", "date", "serial", "day"))
            parts = _NUMBERS[3 if dated or len(names) < 3 else 0 :]
            whole = (x for x in ("unix", "serial") if not places and moment_of(number, x))
            kind = next(whole, next((x for x in parts if x not in places), ""))
        if not kind:
            raise ProblemError(
                f"The time_column {table.header[j]!r} starts with {str(cells[j][0])[:60]!r}, which "
                "is no date or time that can be read. Write it like 2026-03-29 06:00."
            )
        places["end" if kind in places or {kind, *places} >= {"stamp", "date"} else kind] = j
    order = ("stamp", "date", "serial", "unix", *_NUMBERS[:3], "time", *_NUMBERS[3:], "end")
    if not places.keys().isdisjoint(_NUMBERS[:3]) and not places.keys() >= {"month", "day"}:
        raise ProblemError("time_column must name a column for the month, and one for the day.")
    return {kind: places[kind] for kind in order if kind in places}


def _found(table: Table, cells: list[list[Any]], values: set[int]) -> dict[str, int]:
    kinds = {j: kind_of(table.header[j], x) for j, x in enumerate(cells) if j not in values}
    places = TimeColumns.among(table, cells, kinds).places
    starts = [j for j, x in kinds.items() if x == "stamp" and not is_ending(table.header[j])]
    if len(moving := [j for j in starts if len(set(cells[j])) > 1]) > 1:
        best = _only_time(table, cells, moving)
        like = [j for j, x in kinds.items() if x == "stamp" and j not in starts]
        like = [j for j in like if _zone_of(table, cells, j) == _zone_of(table, cells, best)]
        places = {"stamp": best} | ({"end": like[0]} if like else {})
    elif places.keys() >= {"stamp", "end"}:
        start, end = (_zone_of(table, cells, places[key]) for key in ("stamp", "end"))
        places = places if end in (None, start) else {"stamp": places["stamp"]}
    if places:
        return places
    if hours := [j for j, kind in kinds.items() if kind == "hour"]:
        return {"hour": hours[0]} | {x: j for j, x in kinds.items() if x == "minute"}
    for j in kinds:  # a column of times that is passed over would make steps of the rows
        written = not blank(cells[j][0]) and re.search(r"\d+\D+\d+\D+\d", str(cells[j][0]))
        if _TIMELIKE.search(folded(table.header[j])) or (written and not number_of(cells[j][0])):
            raise ProblemError(
                f"The column {table.header[j]!r} starts with {str(cells[j][0])[:60]!r}, which is "
                "no date or time that can be read. Write it like 2026-03-29 06:00, or name others "
                "by time_column. If the rows are steps, give time_column = []."
            )
    return {}


def _zone_of(table: Table, cells: list[list[Any]], j: int) -> Any:
    """Return the zone in a column's header, True if its cells state offsets, or None."""
    return spelling.zone_in(table.header[j]) or any(spelling.split(cells[j]).offset) or None


def _only_time(table: Table, cells: list[list[Any]], places: list[int]) -> int:
    """Choose among columns of stamps, if those with a zone, or else all, tell the same times."""
    places = [j for j in places if _zone_of(table, cells, j)] or places
    readings = [spelling.read(spelling.split(cells[j]), table.header[j])[:1] for j in places]
    times = [x.wall if (utc := x.instants()) is None else utc for one in readings for x in one]
    if not all(np.array_equal(x, times[0], equal_nan=True) for x in times):
        headers = [table.header[j] for j in places]
        raise ProblemError(
            f"The columns {' and '.join(map(repr, headers))} tell different times, from "
            f"{' and '.join(str(cells[j][0]) for j in places)} on. Name one, as in time_column = "
            f'"{headers[0]}", or the start and the end of a span in a list.'
        )
    return places[0]
