"""Profiles that a problem file takes from the columns of a table."""

from __future__ import annotations

import re
import reprlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hybridctl._arrays import Array, as_array
from hybridctl._errors import ProblemError
from hybridctl._files import disk
from hybridctl._files.numbers import read_numbers
from hybridctl._files.schema import LIMITS, PROFILES, free_side, recased
from hybridctl._files.tables import DATE, TIME, Column, Table, read_csv, read_xlsx

_KEYS = ("file", "columns", "times", "sheet", "decimal", "encoding")
_KINDS = (".csv", ".tsv", ".txt", ".xlsx", ".xlsm")
_TOTAL = re.compile(r"\s*(grand )?(totals?|sum|summe|gesamt|average|mean)\s*:?\s*", re.I)


class Tables:
    """Reads the tables of one problem."""

    def __init__(self, encoding: str | None) -> None:
        self.paths: dict[Path, None] = {}  # those that have been read, in order
        self.headers: dict[str, list[str | float]] = {}  # the columns of each profile
        self.clocks: dict[tuple[Path, str | None], Column] = {}  # times or dates, by file and sheet
        self._encoding = encoding
        self._workbooks: dict[tuple[Path, str | None], Table] = {}
        self._origins: dict[str, str] = {}  # a sentence for each profile

    def filled(self, entries: Mapping[str, Any], folder: Path) -> dict[str, Any]:
        """Return the entries with rows in the place of each table, whose path is from `folder`."""
        found = dict(entries)
        for key, value in entries.items():
            if key in PROFILES and isinstance(value, Mapping):
                found[key] = self._profile(key, value, folder)
            elif key in LIMITS and isinstance(value, list):
                found[key] = [self._limit(f"{key}[{j}]", x, folder) for j, x in enumerate(value)]
            elif key in LIMITS:
                found[key] = self._limit(f"{key}[0]", value, folder)
        return found

    def notes(self, message: str) -> list[str]:
        """Say where the profiles that an error names came from."""
        return [note for key, note in self._origins.items() if key in message]

    def _limit(self, label: str, item: Any, folder: Path) -> Any:
        if not isinstance(item, Mapping):
            return item
        return {
            key: self._profile(f"{label}.{key.lower()}", value, folder)
            if str(key).lower() in ("min", "max") and isinstance(value, Mapping)
            else value
            for key, value in item.items()
        }

    def _profile(self, key: str, given: Mapping[str, Any], folder: Path) -> Array:
        spec = recased(given, _KEYS, key)
        columns, times = _columns(key, spec), _times(key, spec)
        if not (names := [column for column in columns if isinstance(column, str)]):
            raise ProblemError(f"columns of {key} must have at least one header.")
        path = folder / disk.as_path(spec.get("file"))
        if not path.exists():  # a problem file may come from Windows
            path = Path(str(path).replace("\\", "/"))
        with disk.naming(path):
            table = self._table(path, names, spec)
            read, clocks = _whole_columns(table, names)
            for clock in clocks:  # the longest covers the rows of every profile
                known = self.clocks.setdefault(place := (path, spec.get("sheet")), clock)
                self.clocks[place] = max(known, clock, key=lambda x: len(x.rows))
            values = {
                name: _numbers(key, table, column, spec.get("decimal"))
                for name, column in zip(names, read, strict=True)
            }
        rows, self.paths[path], self.headers[key] = read[0].rows, None, columns
        self._origins[key] = (
            f"{key} is the column(s) {', '.join(map(repr, names))} of {path}, which has "
            f"{len(rows)} value(s), from row {rows[0]} to row {rows[-1]}."
        )
        parts = [values[x] if isinstance(x, str) else np.full(len(rows), x) for x in columns]
        with np.errstate(all="ignore"):
            return np.asarray(np.column_stack(parts) * times)

    def _table(self, path: Path, names: list[str], spec: Mapping[str, Any]) -> Table:
        kind, data = disk.kind_of(path, _KINDS), disk.read_bytes(path, disk.MAX_TABLE_BYTES)
        if not kind.startswith(".xls"):
            return read_csv(data, names, spec.get("encoding", self._encoding))
        known = self._workbooks.get(place := (path, spec.get("sheet")))
        if known is None or not all(map(known.places, names)):
            known = self._workbooks[place] = read_xlsx(data, names, spec.get("sheet"))
        return known


def _columns(key: str, spec: Mapping[str, Any]) -> list[str | float]:
    """Check a table's keys, and return each column as its header or its constant."""
    given = spec.get("columns")
    listed = list(given) if isinstance(given, list | tuple) else [given]
    if "file" not in spec or not given:
        raise ProblemError(
            f'{key} is a table, so it needs a file and its headers: {{ file = "site.csv", columns '
            '= ["price"] }.'
        )
    for option in ("sheet", "encoding"):
        if not isinstance(spec.get(option, ""), str):
            raise ProblemError(f"{option} of {key} must be a name, in quotes.")
    if spec.get("decimal", ".") not in (".", ","):
        raise ProblemError(f'decimal of {key} must be "." or ",".')
    return [
        x
        if isinstance(x, str) and x.lower() not in ("inf", "-inf")  # which JSON can only quote
        else _constant(f"A constant column of {key}", x, free_side(key))
        for x in listed
    ]


def _numbers(key: str, table: Table, column: Column, mark: str | None) -> Array:
    values = table.numbers(column, mark)
    for k in np.flatnonzero(np.isinf(values) & (values != free_side(key))):
        raise column.refusal(int(k), f"{key} cannot be {values[k]}.")
    return values


def _constant(name: str, value: Any, free: float | None) -> float:
    if (array := as_array(name, read_numbers(name, value), free=free)).ndim:
        raise ProblemError(f"{name} must be one number, got {reprlib.repr(value)}.")
    return float(array)


def _times(key: str, spec: Mapping[str, Any]) -> Array:
    name, count = f"times of {key}", len(_columns(key, spec))
    times = as_array(name, read_numbers(name, spec.get("times", 1)))
    if times.shape not in ((), (count,)):
        raise ProblemError(f"{name} must be one number, or one for each of its {count} columns.")
    return times


def _whole_columns(table: Table, names: list[str]) -> tuple[list[Column], list[Column]]:
    """Return the columns up to their last value, and the first with times or dates, if any.

    Others in the table may go on for longer.
    """
    pairs = list(enumerate(zip(table.header, table.first_row(), strict=False)))
    timed = [j for j, (name, cell) in pairs if name and TIME.search(str(cell))][:1]
    timed = timed or [j for j, (name, cell) in pairs if name and DATE.match(str(cell))][:1]
    first, *read = table.columns([0, *map(table.place, names), *timed])
    columns, clocks = read[: len(names)], read[len(names) :]
    if not (count := max(column.length() for column in columns)):
        raise ProblemError(f"The column {names[0]!r} has no values under it.")
    if _TOTAL.fullmatch(str(first.cells[count - 1])):
        raise first.refusal(count - 1, "this row sums up the others, and is no step. Delete it.")
    rows = first.rows[:count]
    if table.match[1] == 1:  # alone, a column's empty row is an empty cell, unless all are spaced
        steps = np.diff(rows)
        for k in np.flatnonzero(steps != steps.min(initial=2))[:1]:
            gap = Column(columns[0].name, [""], [rows[k] + 1])
            raise gap.refusal(0, "the cell is empty. Fill it. If the row is no step, delete it.")
    return [column.head(count) for column in columns], [clock.head(count) for clock in clocks]
