"""A result as an Excel workbook, written by openpyxl."""

from __future__ import annotations

import io
import math
import re
from collections.abc import Iterable
from typing import Any

from hybridctl._errors import TooLargeError, encodable, import_extra
from hybridctl._files.result_table import REST, cells_of, pieces_of
from hybridctl._loop.result import Result

SCHEDULE = "schedule"
_MAX_ROWS, _MAX_COLUMNS = 1_048_576, 16_384  # of a sheet
_NOT_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
_ESCAPE = re.compile(r"_(?=x[0-9A-Fa-f]{4}_)")  # a workbook reads _x0041_ as "A"


def storable(text: str) -> str:
    """Return a text with "?" for each character that a workbook cannot hold."""
    return _NOT_IN_XML.sub("?", encodable(text))


def write_workbook(result: Result, packed: str) -> bytes:
    """Return a workbook with the schedule, a summary, and a hidden sheet with the `packed` rest."""
    openpyxl, clock = import_extra("openpyxl", "xlsx"), result.problem.clock
    columns, count = result._columns(), len(result.time)
    if count >= _MAX_ROWS or len(columns) + 2 > _MAX_COLUMNS:
        raise TooLargeError(
            f"A sheet holds {_MAX_ROWS:,} rows of {_MAX_COLUMNS:,} columns. Save it as .csv."
        )
    table = [["time", *result.time.tolist()], *([x.name, *cells_of(x)] for x in columns)]
    if clock is not None:  # a sheet's times have no zone
        moments = clock._moments(count)
        table[0][1:] = (x.replace(tzinfo=None) for x in moments)
        if clock.timezone:
            table.append(["utc_offset", *(re.sub(".*(?=[+-])", "", str(x)) for x in moments)])
    book = openpyxl.Workbook(write_only=True)

    def add(title: str, rows: Iterable[Iterable[Any]], widths: Iterable[int]) -> Any:
        sheet = book.create_sheet(title)
        sheet.freeze_panes = "B2" if title == SCHEDULE else None
        for j, width in enumerate(widths, 1):
            sheet.column_dimensions[openpyxl.utils.get_column_letter(j)].width = min(width, 40)
        for row in rows:
            sheet.append([_cell(openpyxl.cell.WriteOnlyCell(sheet), value) for value in row])
        return sheet

    rows = ([x[k] if k < len(x) else None for x in table] for k in range(count + 1))
    add(SCHEDULE, rows, [20, *(max(len(x[0]) + 2, 12) for x in table[1:])])
    summary = {key: getattr(result, key) for key in ("controller", "status", "cost", "lower_bound")}
    summary |= {"gap": result.gap, "violations": len(result.violations)}
    add("summary", (summary | (clock._plain() if clock else {})).items(), [14, 28])
    add(REST, ([x] for x in (REST, *pieces_of(packed))), []).sheet_state = "hidden"
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def _cell(cell: Any, value: Any) -> Any:
    """Fill a cell. Text stays text, even if it starts with "=", and a number keeps every digit."""
    if isinstance(value, float) and math.isfinite(value):
        cell.value = repr(float(value))  # openpyxl would round it to 16 digits
        cell.data_type = "n"
    elif isinstance(value, str | float):
        cell.value = _ESCAPE.sub("_x005F_", storable(str(value)))
        cell.data_type, cell.quotePrefix = "s", True
    else:
        cell.value = value
    return cell
