"""Excel's .xlsx, read by calamine."""

from __future__ import annotations

import io
import re
import zipfile
from collections.abc import Collection
from typing import Any

from hybridctl._errors import HybridctlError, ProblemError, TooLargeError, import_extra, suggest
from hybridctl._files.disk import MAX_TABLE_BYTES, check_size
from hybridctl._files.tables.delimited import unwrapped
from hybridctl._files.tables.table import Table

_MAX_CELLS = 20_000_000  # up to a sheet's furthest cell, as the reader lays out all of them
_PLACE = re.compile(rb"""\sr\s*=\s*["']([A-Za-z]*)([0-9]+)["']""")
_TYPE = re.compile(rb"""\st=["']\w*["']""")
_ERROR = re.compile(rb"""\st=["']e["']""")
# A cell, up to its end tag, that has a formula and no value. Its tags may have a prefix.
_FORMULA = re.compile(
    rb"<(\w*+:|)c(\s[^<>]*+|)><\1f\b[^<>]*+>(?:[^<]*+</\1f>)?(?:<\1v ?/>|<\1v></\1v>)?(?=</\1c>)"
)


def read_xlsx(data: bytes, wanted: Collection[str], sheet: str | None = None) -> Table:
    """Return the table of a sheet: the named one, or the one that has the wanted headers."""
    calamine = import_extra("python_calamine", "xlsx")
    try:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(_prepared(data)))
        names = [x.name for x in book.sheets_metadata if x.typ == calamine.SheetTypeEnum.WorkSheet]
        chosen = [name for name in names if sheet is None or name.lower() == sheet.lower()]
        if not chosen:
            raise ProblemError(f"It has no sheet {sheet!r}. {suggest(sheet, names)}")
        tables = {name: _table(book.get_sheet_by_name(name), wanted) for name in chosen}
    except (HybridctlError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a panic of the reader is no Exception
        raise ProblemError(
            f"It is damaged, locked by a password, or no .xlsx file ({error}). Save it anew as an "
            "Excel workbook, or as CSV."
        ) from None
    if len(whole := [name for name, x in tables.items() if x.has(wanted)]) > 1:
        raise ProblemError(
            f"The sheets {', '.join(map(repr, whole))} all have these columns. Name one: "
            f'sheet = "{whole[0]}".'
        )
    return max(tables.values(), key=lambda table: table.match)


def _table(sheet: Any, wanted: Collection[str]) -> Table:
    rows = sheet.to_python(skip_empty_area=False)
    table = Table.find(lambda: iter(rows), wanted)
    if table.has(wanted):
        return table
    other = Table.find(table.rows, wanted, far=True)
    if table.match[1] == 1:
        other = unwrapped(table.rows, wanted)
    return other if other.match[0] > table.match[0] else table


def _prepared(data: bytes) -> bytes:
    """Check a workbook's sizes, and return it with the cells that hold no value as text."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        check_size(sum(member.file_size for member in archive.infolist()), MAX_TABLE_BYTES)
        changed = {}
        for member in archive.infolist():
            # Reading stops at the stated size, and its checksum then shows a false one.
            if b"sheetData" in (content := archive.read(member)):
                _check_cells(content)
                if (shown := _faults_as_text(content)) != content:
                    changed[member.filename] = shown
        if not changed:
            return data
        with zipfile.ZipFile(copy := io.BytesIO(), "w") as out:
            for name in dict.fromkeys(archive.namelist()):
                out.writestr(name, changed.get(name) or archive.read(name))
        return copy.getvalue()


def _check_cells(sheet: bytes) -> None:
    places = _PLACE.findall(sheet)
    height = max((int(row) for _, row in places), default=0)
    width = max(map(_column_number, {column for column, _ in places}), default=0)
    if height * width > _MAX_CELLS:
        raise TooLargeError(
            f"A sheet reaches to row {height:,} and column {width:,}, past the limit of "
            f"{_MAX_CELLS:,} cells. Delete the stray rows and columns."
        )


def _faults_as_text(sheet: bytes) -> bytes:
    """calamine reads errors and uncalculated formulas as empty, so their rows would be skipped."""

    def uncalculated(cell: re.Match[bytes]) -> bytes:
        if b"str" in cell[2]:  # its value is the empty text
            return cell[0]
        value = b"<%bv>=uncalculated formula</%bv>" % (cell[1], cell[1])
        return b'<%bc%b t="str">%b' % (cell[1], _TYPE.sub(b"", cell[2]), value)

    if b"f>" in sheet:
        sheet = _FORMULA.sub(uncalculated, sheet)
    return _ERROR.sub(b' t="str"', sheet) if b'"e"' in sheet or b"'e'" in sheet else sheet


def _column_number(letters: bytes) -> int:
    return sum(26**j * (letter - 64) for j, letter in enumerate(reversed(letters.upper())))
