"""A result as a table that a person or a timer can use, and that gives the result back.

Row k has the time, the state, and what is done from then on. The last column holds the rest of
the result as JSON, in pieces.
"""

from __future__ import annotations

import csv
import io
from typing import Any

from hybridctl._errors import ProblemError, encodable
from hybridctl._files import disk, text
from hybridctl._files.tables import Table, read_csv
from hybridctl._loop.result import Result
from hybridctl._model.system import SwitchedSystem

REST = "hybridctl"  # the column or variable that holds the JSON
_PREFIX = "json:"  # keeps each piece of it text in a spreadsheet
_CELL = 30_000  # characters; a spreadsheet's cell holds 32,767


def _header(system: SwitchedSystem) -> list[str]:
    levels = (device.name for device in system.devices)
    return ["time", *system.state_names, *system.input_names, "mode", "mode_name", *levels, REST]


def write_table(result: Result, packed: str) -> bytes:
    """Return the CSV of a result, whose rest is `packed` as JSON."""
    system, out = result.problem.system, io.StringIO()
    header, packed = _header(system), packed.replace(" ", r"\u0020")  # trimming loses nothing
    rows = [[t, *x] for t, x in zip(result.time.tolist(), result.states.tolist(), strict=True)]
    for row, u, mode in zip(rows, result.inputs.tolist(), result.modes.tolist(), strict=False):
        levels = (int(x) if x.is_integer() else x for x in system._numbering.levels(mode).tolist())
        row += [*u, mode, disk.as_text_cell(system._numbering.name(mode)), *levels]
    pieces = [_PREFIX + packed[at : at + _CELL] for at in range(0, len(packed), _CELL)]
    writer = csv.writer(out)
    writer.writerow(map(disk.as_text_cell, header))
    for k in range(max(len(rows), len(pieces))):
        cells = rows[k] if k < len(rows) else []
        writer.writerow(
            [*cells, *[""] * (len(header) - 1 - len(cells)), "".join(pieces[k : k + 1])]
        )
    return out.getvalue().encode("utf-8-sig")  # Excel reads UTF-8 only by its mark


def read_rest(data: bytes) -> dict[str, Any]:
    """Return the JSON of a result's CSV."""
    table = read_csv(data, [REST])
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


def read_trajectory(data: bytes, system: SwitchedSystem) -> dict[str, Any]:
    """Return the time, the states, the inputs and the modes of a result's CSV.

    Above 16,384 modes they are read from the levels, as a spreadsheet rounds a long number.
    """
    numbering, width = system._numbering, system.n_states + system.n_inputs + 2
    devices = [] if numbering.listed else [device.name for device in system.devices]
    # A device that is called "mode_name" is told from that column by its place.
    names = _header(system)[: width + ("mode_name" in devices)] + devices
    names = [*map(encodable, names)]
    table = read_csv(data, [*names, REST])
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
        "time": numbers([time], count),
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
