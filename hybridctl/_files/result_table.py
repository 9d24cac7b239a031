"""A result as a table that a person or a timer can use, and that gives the result back.

Row k has the time, the state, and what is done from then on. The last column holds the rest of
the result as JSON, in pieces, and starts by saying so.
"""

from __future__ import annotations

import csv
import io
import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from hybridctl._errors import ProblemError, encodable
from hybridctl._files import disk, text
from hybridctl._files.tables import Table
from hybridctl._loop.columns import Column, plain_columns
from hybridctl._loop.result import Result
from hybridctl._problem.problem import Problem

REST = "hybridctl"  # the column or variable that holds the JSON
_ABOUT = "This column is no part of the schedule. It lets hybridctl open the file again."
_PREFIX = "json:"  # keeps each piece of it text in a spreadsheet
_CELL = 30_000  # characters; a spreadsheet's cell holds 32,767


def cells_of(column: Column) -> list[Any]:
    """Return a column's values as Python's numbers or texts, with whole levels as integers.

    A missing reading is None.
    """
    values = column.values if isinstance(column.values, list) else column.values.tolist()
    if column.kind == "reading":
        return [None if math.isnan(x) else x for x in values]
    return [int(x) if x % 1 == 0 else x for x in values] if column.kind == "level" else values


def shows_trajectory(result: Result) -> bool:
    """Whether a result's tables have all its states, inputs and modes, which then give it back."""
    shown, plain = (
        [x[:2] for x in columns] for columns in (result._columns(), plain_columns(result))
    )
    return shown[: len(plain)] == plain


def pieces_of(packed: str) -> list[str]:
    """Cut a JSON object into texts that each fit a spreadsheet's cell."""
    packed = packed.replace(" ", r"\u0020")  # so that trimming a cell loses nothing
    packed = f'{{"about":"{_ABOUT}",{packed[1:]}'
    return [_PREFIX + packed[at : at + _CELL] for at in range(0, len(packed), _CELL)]


def write_table(result: Result, packed: str) -> bytes:
    """Return the CSV of a result, whose rest is `packed` as JSON."""
    clock, count, pieces = result.problem.clock, len(result.time), pieces_of(packed)
    time = result.time.tolist() if clock is None else [x.isoformat() for x in clock._moments(count)]
    table = [["time", *time]]
    for column in result._columns():
        cells = (disk.as_text_cell(x) if isinstance(x, str) else x for x in cells_of(column))
        table.append([disk.as_text_cell(column.name), *cells])
    table.append([REST, *pieces])
    csv.writer(out := io.StringIO()).writerows(itertools.zip_longest(*table, fillvalue=""))
    return out.getvalue().encode("utf-8-sig")  # Excel reads UTF-8 only by its mark


def read_rest(table: Table) -> dict[str, Any]:
    """Return the JSON in a result's table."""
    if not table.places(REST):
        raise ProblemError(f"It has no column {REST!r}, in which save() keeps a result's problem.")
    (column,) = table.columns(table.places(REST)[-1:])
    cells = [cell.strip().removeprefix("'") for cell in column.cells]
    try:
        return text.parse(
            "".join(x[len(_PREFIX) :] for x in cells if x.startswith(_PREFIX)), ".json"
        )
    except ProblemError:
        raise ProblemError(
            f"The column {REST!r} no longer holds the result's problem. Its cells were cut, edited "
            "or sorted, or rows are missing."
        ) from None


def read_trajectory(
    find: Callable[[list[str]], Table], problem: Problem, stored: Callable[[str], str] = encodable
) -> dict[str, Any]:
    """Return the time, the states, the inputs and the modes of a result's table.

    `find` gives the table that has some headers, and `stored` a name as it is written there.

    Above 16,384 modes they are read from the levels, as a spreadsheet rounds a long number.
    """
    system = problem.system
    numbering, width = system._numbering, system.n_states + system.n_inputs + 2
    devices = [] if numbering.listed else [device.name for device in system.devices]
    # A device that is called "mode_name" is told from that column by its place.
    names = ["time", *system.state_names, *system.input_names, "mode"]
    names = [*map(stored, names + ["mode_name"] * ("mode_name" in devices) + devices)]
    table = find(names)
    read = table.columns(_places(table, names))
    (time, *signals, modes), levels = read[:width], read[len(read) - len(devices) :]
    count = modes.length() + 1
    if time.length() < count:
        raise ProblemError("Its last rows are missing, or its rows are no longer in order.")
    states, inputs = signals[: system.n_states], signals[system.n_states :]

    def numbers(columns: list[Any], rows: int) -> list[Any]:
        read = [table.numbers(column.head(rows), written=True) for column in columns]
        return list(zip(*read, strict=True))

    taken = (
        numbers([modes], count - 1)
        if numbering.listed
        else [numbering.of_levels("A row of levels", row) for row in numbers(levels, count - 1)]
    )
    return {
        "time": np.arange(count) * (system.dt or 1.0) if problem.clock else numbers([time], count),
        "states": numbers(states, count),
        "inputs": numbers(inputs, count - 1),
        "modes": taken,
    }


def _places(table: Table, names: list[str]) -> list[int]:
    """Return each name's column. Where a state is named like another column, their order tells."""
    places: list[int] = []
    for name in names:
        found = table.places(disk.as_text_cell(name)) or table.places(name)
        free = [place for place in found if place not in places]
        places.append(free[0] if free else table.place(name))
    return places
