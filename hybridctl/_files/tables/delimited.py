"""CSV, in any usual encoding and with any usual separator."""

from __future__ import annotations

import contextlib
import csv
import functools
import operator
import re
from collections.abc import Collection, Iterable, Iterator

from hybridctl._errors import ProblemError
from hybridctl._files import text
from hybridctl._files.disk import MAX_BYTES
from hybridctl._files.tables.table import Rows, Table, blank

# A table of one column fits each of them. The first then serves, which leaves decimal commas whole.
_SEPARATORS: tuple[str, ...] = ("\t", ";", ",", "|")
_DECLARED = re.compile(r'\s*"?sep=(.)"?[,;\t ]*(?=\n)', re.I)
_LINE = re.compile(r"[^\n]*\n|[^\n]+")
_MORE_CODE_PAGES = ("mac_roman", "cp850", "cp1250", "cp949", "cp1253", "cp1254", "cp866")


def read_csv(data: bytes, wanted: Collection[str], encoding: str | None = None) -> Table:
    """Return the table whose header has the wanted names, or else comes nearest.

    The separator, and the code page of a file that is not Unicode, are those that show the names.
    """
    if data.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        raise ProblemError("It is a workbook, not text. Name it .xlsx, or export it as CSV.")
    candidates = (encoding,) if encoding else text.encodings(data)
    if len(candidates) == 1:
        return _split(text.decode(data, candidates[0]), wanted)
    tables = []
    for content in _readings(data, (*candidates, *_MORE_CODE_PAGES)):
        tables.append(table := _split(content, wanted))
        if table.has(wanted) or all(map(str.isascii, wanted)):
            return table
        tables = [max(tables, key=lambda found: found.match[0])]
    return tables[0]


def _readings(data: bytes, code_pages: Iterable[str]) -> Iterator[str]:
    """Yield the text in each code page that fits, and last as UTF-8 that has a few stray bytes."""
    for code_page in code_pages:
        with contextlib.suppress(ProblemError):
            yield text.decode(data, code_page)
    yield text.decode(data.decode(errors="replace").encode())


def _split(content: str, wanted: Collection[str]) -> Table:
    """Return the best table in a text, looking further only while a wanted name is missing."""
    if csv.field_size_limit() < len(content):  # a result's problem may be in very long cells
        csv.field_size_limit(MAX_BYTES)
    best = _best(content, wanted)
    if best.match[1] == 1 and not best.has(wanted):
        tables = (unwrapped(functools.partial(_rows, content, x), wanted) for x in _SEPARATORS[:3])
        best = max(best, *tables, key=lambda found: found.match)
    if best.header and not best.has(wanted):
        further = Table.find(best.rows, wanted, best.separator, far=True)
        best = further if further.match[0] > best.match[0] else best
    return best


def unwrapped(rows: Rows, wanted: Collection[str]) -> Table:
    """Return the table of a sheet that has each line of a CSV file in one cell.

    A spreadsheet makes one of a file with another separator than its own. A line that it did
    split, at a decimal comma, is joined again.
    """
    lines = [[str(cell) for cell in row if not blank(cell)] for row in rows()]
    return _best("\n".join(map(",".join, lines)), wanted)


def _best(content: str, wanted: Collection[str]) -> Table:
    def table(separator: str) -> Table:
        return Table.find(functools.partial(_rows, content, separator), wanted, separator)

    separators = _SEPARATORS
    if (declared := _DECLARED.match(content)) and declared[1] != '"':
        content, separators = content[declared.end() :], (declared[1], *separators)
    best = max(map(table, separators), key=lambda found: found.match)
    spaced = table(" ")  # spaces make many cells of any text, so they count only by the names
    return spaced if spaced.match[0] > best.match[0] and best.match[1] < 2 else best


def _rows(content: str, separator: str) -> Iterator[list[str]]:
    lines = map(operator.itemgetter(0), _LINE.finditer(content))
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        yield from reader
    except csv.Error as error:
        raise ProblemError(f"Line {reader.line_num} is not CSV ({error}).") from None
