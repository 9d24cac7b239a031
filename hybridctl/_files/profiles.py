"""Profiles that a problem file takes from the columns of a table."""

from __future__ import annotations

import logging
import re
import reprlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hybridctl._arrays import Array, as_array
from hybridctl._errors import ProblemError
from hybridctl._files import disk
from hybridctl._files.numbers import read_numbers
from hybridctl._files.schema import LIMITS, PROFILES, free_side, is_marked, recased
from hybridctl._files.tables import Column, Table, read_csv, read_epw, read_xlsx
from hybridctl._files.tables.selection import Selection, Where
from hybridctl._files.tables.timed import read_series
from hybridctl._time.checks import alignment_doubts
from hybridctl._time.series import Keys, TimeSeries
from hybridctl._time.sources import PLAIN_KEYS, from_plain

_BY_TIME = ("time_column", *Keys._fields)
_KEYS = ("file", "columns", "times", "where", "sheet", "decimal", "encoding", *_BY_TIME)
_KINDS = (".csv", ".tsv", ".txt", ".xlsx", ".xlsm", ".epw")
_WEB_PAGE = re.compile(rb"\W*?(?:<[?!][^>]*>\s*)*<(?:html|head|meta|body|table|style|div)\b", re.I)


class Tables:
    """Reads the tables of one problem, whose `horizon` is as its file gives it.

    They are `timed` if it has a clock.
    """

    def __init__(self, encoding: str | None, horizon: Any, timed: bool = False) -> None:
        self.paths: dict[Path, None] = {}  # those that have been read, in order
        self.headers: dict[str, list[str | float]] = {}  # the columns of each profile
        self._encoding, self._horizon, self._timed = encoding, horizon, timed
        self._doubts: list[tuple[Path, str]] = []  # about those that are read by time
        self._workbooks: dict[tuple[Path, str | None], Table] = {}
        self._stamps: dict[tuple[Path, str | None], dict[Any, Any]] = {}  # by file and sheet
        self._read: dict[str, tuple[Path, Any, Selection]] = {}  # with what picked its rows
        self._origins: dict[str, str] = {}  # a sentence for each profile

    def filled(self, entries: Mapping[str, Any], folder: Path) -> dict[str, Any]:
        """Return the entries with rows in the place of each table, whose path is from `folder`."""
        found = dict(entries)
        for key, value in entries.items():
            if key in PROFILES and isinstance(value, Mapping):
                found[key] = self._entry(key, value, folder)
            elif key in LIMITS and isinstance(value, list):
                found[key] = [self._limit(f"{key}[{j}]", x, folder) for j, x in enumerate(value)]
            elif key in LIMITS:
                found[key] = self._limit(f"{key}[0]", value, folder)
        return found

    def notes(self, message: str) -> list[str]:
        """Say where the profiles that an error names came from."""
        return [note for key, note in self._origins.items() if key in message]

    def doubts(self, dt: float | None) -> Iterator[tuple[Path, str]]:
        """Yield what is doubtful in taking the rows as steps of `dt`, after each table's path."""
        longest: dict[Any, tuple[str, Path, Selection]] = {}  # it covers the other profiles' rows
        doubts = self._doubts.copy()
        for key, (path, source, found) in self._read.items():
            doubts += [(path, doubt) for doubt in found.doubts]
            if source not in longest or len(found.rows) > len(longest[source][2].rows):
                longest[source] = key, path, found
        timed = {}
        for key, path, found in longest.values():
            doubts += [(path, doubt) for doubt in found.spacing_doubts(dt)]
            if not found.is_coarse():
                timed[f"{key} ({path.name})"] = path, found
        misaligned = alignment_doubts([x.series(name) for name, (_, x) in timed.items()])
        doubts += [(timed[name][0], text) for name, text in misaligned.items()]
        yield from dict.fromkeys(doubts)

    def _limit(self, label: str, item: Any, folder: Path) -> Any:
        if not isinstance(item, Mapping):
            return item
        return {
            key: self._entry(f"{label}.{key.lower()}", value, folder)
            if str(key).lower() in ("min", "max") and isinstance(value, Mapping)
            else value
            for key, value in item.items()
        }

    def _entry(self, key: str, given: Mapping[str, Any], folder: Path) -> Any:
        """Return a table's rows, or a mark such as `periodic` around its own or a table's."""
        if not is_marked(given):
            return self.profile(key, given, folder)
        return {
            mark: self._entry(key, x, folder) if isinstance(x, Mapping) else x
            for mark, x in given.items()
        }

    def profile(self, key: str, given: Mapping[str, Any], folder: Path) -> Array | TimeSeries:
        """Return the series of one table, or its rows (rows, width) if it is not read by time."""
        if "stamps" in (str(name).lower() for name in given):
            self._need_a_clock(key, "stamps")
            return from_plain(key, recased(given, PLAIN_KEYS, key))
        spec = {
            k: x
            for k, x in recased(given, _KEYS, key).items()
            if x is not None or k not in _BY_TIME
        }
        columns, times, where = _columns(key, spec), _times(key, spec), _where(key, spec)
        keys, time_column = Keys.of(key, spec), _time_column(key, spec)
        for name in spec.keys() & _BY_TIME:
            self._need_a_clock(key, name)
        if not (names := [column for column in columns if isinstance(column, str)]):
            raise ProblemError(f"columns of {key} must have at least one header.")
        path = folder / disk.as_path(spec.get("file"))
        if not path.exists():  # a problem file may come from Windows
            path = Path(str(path).replace("\\", "/"))
        self.paths[path], self.headers[key] = None, columns
        with disk.naming(path):
            table = self._table(path, [*names, *where, *(time_column or ())], spec)
            known, mark = (
                self._stamps.setdefault((path, spec.get("sheet")), {}),
                spec.get("decimal"),
            )
            timed = self._timed and read_series(
                f"{key} ({path})", table, names, where, keys, time_column, mark, known
            )
            for name in () if timed else sorted(spec.keys() & set(Keys._fields)):
                raise ProblemError(f"It has no column of times for {name}. Name it by time_column.")
            found = timed[1] if timed else Selection.of(table, names, where, known)
            numbers = (
                list(timed[0].values.T) if timed else found.numbers(mark, _needed(self._horizon))
            )
            for column, array in zip(found.columns, numbers, strict=True):
                _check_finite(key, column, array)
        values, count = dict(zip(names, numbers, strict=True)), len(found.rows)
        parts = [values[x] if isinstance(x, str) else np.full(count, x) for x in columns]
        with np.errstate(all="ignore"):
            rows = np.asarray(np.column_stack(parts) * times)
        if timed:
            self._doubts += [(path, doubt) for doubt in found.doubts]
            return timed[0].laid_out(
                rows, [names.index(x) if x in names else None for x in columns]
            )
        self._note(key, path, (path, spec.get("sheet"), tuple(table.header), repr(where)), found)
        return rows

    def _need_a_clock(self, key: str, name: str) -> None:
        if not self._timed:
            raise ProblemError(
                f"{key} has the key {name}, which needs a clock. Add [clock], with start, step and "
                "timezone."
            )

    def _note(self, key: str, path: Path, source: Any, found: Selection) -> None:
        """Keep what later messages say of a profile whose rows are steps."""
        if found.notice:
            logging.getLogger("hybridctl").warning("hybridctl: in %s, %s", path, found.notice)
        names, rows = [x for x in self.headers[key] if isinstance(x, str)], found.rows
        self._read[key] = path, source, found
        self._origins[key] = (
            f"{key} is the column(s) {', '.join(map(repr, names))} of {path}, which has "
            f"{len(rows)} value(s), from row {rows[0]} to row {rows[-1]}. {found.ending}"
        ).rstrip()

    def _table(self, path: Path, names: list[str], spec: Mapping[str, Any]) -> Table:
        data = disk.read_bytes(path, disk.MAX_TABLE_BYTES)
        _refuse_other_formats(path, data)
        if (kind := disk.kind_of(path, _KINDS)) == ".epw":
            return read_epw(data, names)
        if not kind.startswith(".xls"):
            return read_csv(data, names, spec.get("encoding", self._encoding))
        known = self._workbooks.get(place := (path, spec.get("sheet")))
        if known is None or not known.has(names):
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


def _where(key: str, spec: Mapping[str, Any]) -> Where:
    """Return the cells that a row must have, as a list for each header."""
    given = spec.get("where", {})
    if isinstance(given, Mapping):
        where = {str(name): x if isinstance(x, list | tuple) else [x] for name, x in given.items()}
        if all(x and all(isinstance(y, str | int | float) for y in x) for x in where.values()):
            return where
    raise ProblemError(
        f'where of {key} must give a cell, or a list of them, by header: {{ Register = "Import" }}.'
    )


def _time_column(key: str, spec: Mapping[str, Any]) -> list[str] | None:
    if (given := spec.get("time_column")) is None:
        return None
    names = list(given) if isinstance(given, list | tuple) else [given]
    if not all(isinstance(name, str) for name in names):
        raise ProblemError(f'time_column of {key} must be a header, or a list: ["Date", "Hour"].')
    return names


def _needed(horizon: Any) -> int:
    """Return the rows that every profile needs. A bad horizon is refused later, by its name."""
    try:
        return int(np.ravel(read_numbers("horizon", horizon))[0])
    except (ArithmeticError, LookupError, TypeError, ValueError):
        return 0


def _refuse_other_formats(path: Path, data: bytes) -> None:
    if _WEB_PAGE.match(data[:4000].replace(b"\0", b"")):
        raise ProblemError(
            "It is a web page (HTML), whatever its name says. Open it in a spreadsheet, and save "
            "it as .xlsx or CSV."
        )
    if path.suffix.lower() == ".xls":
        raise ProblemError(
            "The extension '.xls', of Excel's old format, is not read. Open it in a spreadsheet, "
            "and save it as .xlsx or CSV."
        )


def _check_finite(key: str, column: Column, values: Array) -> None:
    for k in np.flatnonzero(np.isinf(values) & (values != free_side(key))):
        raise column.refusal(int(k), f"{key} cannot be {values[k]}.")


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
