"""Some columns of a table, read by their time stamps."""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from hybridctl._arrays import Array
from hybridctl._errors import ProblemError
from hybridctl._files.tables import decimals
from hybridctl._files.tables.selection import TOTAL, Selection, Where
from hybridctl._files.tables.table import Column, Table, blank, folded
from hybridctl._files.tables.time_choice import choose_time_columns
from hybridctl._time.series import Keys, TimeSeries
from hybridctl._time.spans import spacing_of
from hybridctl._time.stamps import Readings

_MISSING = re.compile(r"\D*|\W*#.*|.* \(missing\)", re.S)  # a word, an error, or an EPW file's code
_NAMES_A_SERIES = re.compile(
    r"(?:entity|sensor|series|station|meter|device|site|location|variable|parameter"
    r"|(?:price ?)?area)[ _]?(?:id|name|code)?"
)


def read_series(
    name: str,
    table: Table,
    headers: Sequence[str],
    where: Where,
    keys: Keys,
    time_column: Sequence[str] | None,
    mark: str | None,
    known: dict[Any, Readings],
) -> tuple[TimeSeries, Selection] | None:
    """Return the columns with some `headers` by time, or None if the table tells no time.

    `mark` is the decimal mark, if it is given. `known` keeps the table's stamps for later calls.
    """
    times = choose_time_columns(table, time_column, headers, keys)
    if not times.places:
        return None
    found = Selection.read(table, times, headers, where, known)
    if not found.rows:
        raise ProblemError(f"The column {headers[0]!r} has no values under it.")
    if not found.readings:
        raise found.clocks[0].refusal(
            0,
            f"most rows, such as this one with {str(found.clocks[0].cells[0])[:60]!r}, have no "
            "time that can be read. Write it like 2026-03-29 06:00, or give another time_column.",
        )
    _drop_rows_without_time(found)
    cells = dict[tuple[int, int], str]()
    values = np.column_stack(
        [_values(table, x, mark, j, cells) for j, x in enumerate(found.columns)]
    )
    readings = found.readings
    if len(readings) > 1 and _writes_the_day_first(found):
        readings = readings[:1]
    notes = {"columns": [x.name for x in found.columns], "numbers": found.rows, "cells": cells}
    name, advice = f"{name}, by {times.name}", _several_series(found)
    return TimeSeries.of(name, readings, values, keys, advice=advice, **notes), found


def _drop_rows_without_time(found: Selection) -> None:
    """Leave out those that have no value either, and the totals and notes under the last time."""
    timeless = np.logical_and.reduce([np.isnat(x.wall) for x in found.readings])
    last = np.flatnonzero(~timeless)[-1]
    for k in np.flatnonzero(timeless).tolist():
        written = " ".join(str(x.cells[k]).strip() for x in found.clocks).strip()
        if not any(decimals.is_number(x.cells[k]) for x in found.columns):
            continue
        if re.search(r"\d", written) or not (k > last or TOTAL.fullmatch(written)):
            cause = "it has no time" if blank(written) else f"{written[:60]!r} is no time"
            raise found.clocks[0].refusal(
                k, f"{cause}, but the row has a value. Correct it, or give another time_column."
            )
    if timeless.any():
        found.keep(np.flatnonzero(~timeless))


def _values(
    table: Table, column: Column, mark: str | None, j: int, cells: dict[tuple[int, int], str]
) -> Array:
    """Return the numbers of column j, with NaN for each cell that has none. Those go in `cells`."""
    words = {x for x in set(column.cells) if isinstance(x, str) and _MISSING.fullmatch(x)}
    if not (words := {x for x in words if not decimals.is_number(x)}):
        return table.numbers(column, mark)
    missing = np.fromiter(map(words.__contains__, column.cells), bool, len(column.cells))
    cells |= {(k, j): column.cells[k].strip() for k in np.flatnonzero(missing).tolist()}
    values = np.full(len(missing), np.nan)
    if not missing.all():
        values[~missing] = table.numbers(column.take(np.flatnonzero(~missing).tolist()), mark)
    return values


def _writes_the_day_first(found: Selection) -> bool:
    """Whether dates like 06-01-2025 stand beside decimal commas, whose users put the day first."""
    dashed = (re.match(r"\W*\d\d?-\d\d?-\d{4}", str(x.cells[0])) for x in found.clocks)
    rows = found.table.first_rows(50)
    return any(dashed) and decimals.marks_in(cell for row in rows for cell in row) == {","}


def _names_a_series(header: str) -> bool:
    return bool(_NAMES_A_SERIES.fullmatch(folded(header)))


def _several_series(found: Selection) -> str:
    """Refuse two series in one column that have no time in common. Else advise on those that do."""
    wall = found.readings[0].wall
    times = np.sort(wall.astype(np.int64))
    times = times[np.append(True, np.diff(times) > 0)]
    steps = np.diff(wall.astype(np.int64))
    jumbled = spacing_of(times) is None and (steps > 0).any() and (steps < 0).any()
    tested = jumbled or any(map(_names_a_series, found.table.header))
    for column in (
        found.others(set(found.rows), bool if jumbled else _names_a_series) if tested else ()
    ):
        kinds = {folded(x) for x in set(column.cells)} - {""}
        if len(kinds) < 2 or column.name in (x.name for x in found.columns):
            continue
        same = np.array([one == other for one, other in itertools.pairwise(column.cells)])
        grouped = (~same).sum() == len(kinds) - 1 and 2 * len(kinds) <= len(wall)
        ordered = (steps[same] >= 0).all() or (steps[same] <= 0).all()
        if _names_a_series(column.name) or (grouped and ordered):
            raise ProblemError(f"It has several series in one column.{found.pick(column)}")
    # Each year, summer time has one hour's stamps come twice.
    doubled = len(wall) - len(times) > len(wall) // 100
    return found.where_hint().strip() if doubled else ""
