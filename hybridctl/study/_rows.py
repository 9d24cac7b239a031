"""A study's rows, and the CSV file in which they are kept."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from hybridctl._errors import ProblemError
from hybridctl._files import disk
from hybridctl._files.tables import Column, Table, read_csv

SEED = ", seed "  # between a problem's label and the seed of its draws
BROKE = "It broke a hard limit"  # the start of a message


class Row(NamedTuple):
    """One controller on one problem.

    `status` is the result's, or "failed" with the reason in `message`. `excess` is
    ``(cost - reference) / abs(reference)``, where `reference` is the cost that "branch-and-bound"
    found, or "miqp" where that refuses. If it is not `proven` optimal, the excess is only over the
    best known cost. `key` stands for the problem's content and the controller's options.

    In a study of loops, `reference` is the least cost of any controller on the same problem and
    draws, the seed ends the problem's label, and `message` tells of broken limits.
    """

    problem: str
    controller: str
    status: str
    cost: float | None
    excess: float | None
    reference: float | None
    proven: bool
    gap: float | None
    seconds: float
    message: str
    key: str


_HEADER = [*Row._fields, "version"]
_TEXTS = ("problem", "controller", "status", "message", "key")
# A spreadsheet writes these in its own language.
_TRUTHS = dict.fromkeys(("true", "1", "wahr", "vrai", "verdadero", "vero", "waar"), True)
_TRUTHS |= dict.fromkeys(("false", "0", "falsch", "faux", "falso", "onwaar"), False)


def _lines(rows: Iterable[Iterable[object]]) -> bytes:
    out = io.StringIO()
    csv.writer(out).writerows(rows)
    return out.getvalue().encode()


def _cells(row: Row) -> list[object]:
    # Each row stays on one line, so that a row cut short by a crash is the last line alone.
    cells = (disk.as_text_cell(" ".join(x.splitlines())) if isinstance(x, str) else x for x in row)
    return [*cells, disk.VERSION]


def write_rows(path: Path, rows: Iterable[Row]) -> None:
    """Replace a file with the rows."""
    with disk.naming(path):
        disk.write_atomically(path, _lines([_HEADER, *map(_cells, rows)]))


def append_rows(path: Path, rows: Iterable[Row]) -> None:
    """Add rows to a file."""
    with disk.naming(path), path.open("ab") as file:
        file.write(_lines(map(_cells, rows)))


def read_rows(path: Path) -> list[Row]:
    """Return the whole rows of a file, if there is one. A spreadsheet may have saved it."""
    with disk.naming(path):
        data = disk.read_bytes(path) if path.exists() else b""
        if not (table := read_csv(data, _HEADER)).header:
            return []
        _check_header(table)
        columns = dict(zip(_HEADER, table.columns([table.place(x) for x in _HEADER]), strict=True))
        count = _whole_rows(columns)
        cells = [_values(table, name, columns[name].head(count)) for name in Row._fields]
        rows = [Row(*row) for row in zip(*cells, strict=True)]
        for k in (k for k, row in enumerate(rows) if row.cost is None and row.status != "failed"):
            raise columns["cost"].refusal(k, "the cell is empty. Delete the row, to run it anew.")
        return rows


def _check_header(table: Table) -> None:
    if missing := [name for name in _HEADER if not table.places(name)]:
        raise ProblemError(
            f"It is not a study's file, as it has no column {missing[0]!r}. It is left as it is."
        )
    if added := [name for name in table.header if name and name.lower() not in _HEADER]:
        raise ProblemError(
            f"Its column {added[0]!r} would be lost as the study writes it anew, so it is left as "
            "it is. Keep such columns in a copy."
        )


def _whole_rows(columns: dict[str, Column]) -> int:
    """Count the rows, less a last one that a crash has cut short of its version."""
    versions = columns["version"]
    count = len(versions.cells) - (versions.length() < len(versions.cells))
    for k, cell in enumerate(versions.cells[:count]):
        if not cell.strip():
            raise versions.refusal(k, "the row is damaged. Delete it.")
        disk.check_version(re.sub("[.,]0*$", "", cell.strip().lstrip("'")))
    return count


def _values(table: Table, name: str, column: Column) -> list[Any]:
    cells = [cell.strip().removeprefix("'") for cell in column.cells]
    if name in _TEXTS:
        return cells
    if name == "proven":
        for k in (k for k, cell in enumerate(cells) if cell.lower() not in _TRUTHS):
            raise column.refusal(k, f"{cells[k]!r} is neither True nor False.")
        return [_TRUTHS[cell.lower()] for cell in cells]
    there = [k for k, cell in enumerate(cells) if cell not in ("", "nan") or name == "seconds"]
    filled = Column(column.name, [cells[k] for k in there], [column.rows[k] for k in there])
    numbers = dict(zip(there, table.numbers(filled, written=True).tolist(), strict=True))
    return [numbers.get(k) for k in range(len(cells))]
