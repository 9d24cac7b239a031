"""A study's rows, and the CSV file in which they are kept."""

from __future__ import annotations

import csv
import io
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from hybridctl._errors import ProblemError
from hybridctl._files import disk
from hybridctl._files.text import decode


class Row(NamedTuple):
    """One controller on one problem.

    `status` is the result's, or "failed" with the reason in `message`. `excess` is
    ``(cost - reference) / reference``, where `reference` is the cost that "branch-and-bound"
    found. If that is not `proven` optimal, the excess is only over the best known cost. `key`
    stands for the problem's content and the controller's options.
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


def _lines(rows: Iterable[Iterable[object]]) -> bytes:
    out = io.StringIO()
    csv.writer(out).writerows(rows)
    return out.getvalue().encode(errors="replace")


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
    """Return the whole rows of a file; none if there is no file."""
    with disk.naming(path):
        lines = decode(disk.read_bytes(path)).strip().split("\n") if path.exists() else [""]
        if lines == [""]:
            return []
        if lines[0] != ",".join(_HEADER):
            raise ProblemError("It is not a study's file as written, and is left as it is.")
        rows = []
        for number, line in enumerate(lines[1:], 2):
            try:
                rows.append(_row(next(csv.reader([line]))))
            except ProblemError:
                raise
            except (ValueError, csv.Error) as error:
                if number < len(lines):
                    raise ProblemError(f"Line {number} is damaged ({error}). Delete it.") from None
        return rows


def _row(cells: list[str]) -> Row:
    if len(cells) != len(_HEADER) or not cells[-1]:
        raise ValueError(f"it does not have {len(_HEADER)} cells")
    disk.check_version(cells[-1])
    problem, controller, status, message, key = (
        cells[j].removeprefix("'") for j in (0, 1, 2, 9, 10)
    )
    cost, excess, reference, gap = (float(cells[j]) if cells[j] else None for j in (3, 4, 5, 7))
    proven, seconds = cells[6].lower() == "true", float(cells[8])
    return Row(
        problem, controller, status, cost, excess, reference, proven, gap, seconds, message, key
    )
