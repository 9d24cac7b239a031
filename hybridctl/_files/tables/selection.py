"""The rows of a table that are a profile's steps."""

from __future__ import annotations

import re
import reprlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hybridctl._arrays import Array
from hybridctl._errors import ProblemError, suggest
from hybridctl._files.tables.decimals import is_number
from hybridctl._files.tables.table import Column, Table, blank, folded
from hybridctl._files.tables.times import TimeColumns
from hybridctl._time.checks import Series, spacing_doubts
from hybridctl._time.stamps import Readings

TOTAL = re.compile(r"\s*(grand )?(totals?|sum|summe|gesamt|average|mean)\s*:?\s*", re.I)
Where = Mapping[str, Sequence[Any]]  # the cells that a row may have, by header


@dataclass
class Selection:
    """The `columns` of a profile, cut to the rows that are steps, and the stamps of those rows.

    `ending` says why the rows stop before the file does. `doubts` are texts for warnings, and
    `notice` is one for the log.
    """

    table: Table
    times: TimeColumns
    columns: list[Column]
    labels: Column  # the table's first column
    clocks: list[Column]  # those of `times`
    readings: Readings
    ending: str = ""
    notice: str = ""
    doubts: list[str] = field(default_factory=list)

    @classmethod
    def read(
        cls,
        table: Table,
        times: TimeColumns,
        names: Sequence[str],
        where: Where,
        known: dict[Any, Readings],
    ) -> Selection:
        """Read the named columns in the rows that `where` picks.

        `known` keeps the stamps of the table for its other profiles.
        """
        places = [0, *map(table.place, (*names, *where)), *times.places.values()]
        read, below = table.block(places)
        if where:
            tests = zip(read[1 + len(names) :], where.values(), strict=False)
            if not (kept := sorted(set.intersection(*(_matching(*test) for test in tests)))):
                raise ProblemError(f"No row has all the cells of where: {dict(where)}.")
            read = [column.take(kept) for column in read]
        clocks = read[1 + len(names) + len(where) :]
        key = table.top, table.separator, repr((where, times[1:])), len(read[0].rows)
        if key not in known:
            known[key] = times.read(clocks)
        found = cls(table, times, read[1 : 1 + len(names)], read[0], clocks, known[key])
        found._note_the_end(below, places[1 : 1 + len(names)])
        return found

    @classmethod
    def of(
        cls, table: Table, names: Sequence[str], where: Where, known: dict[Any, Readings]
    ) -> Selection:
        """Read the named columns up to their last cell. Others may go on for longer."""
        found = cls.read(table, TimeColumns.of(table), names, where, known)
        if not (count := max(column.length() for column in found.columns)):
            raise ProblemError(f"The column {names[0]!r} has no values under it.")
        found.keep(slice(count))
        if TOTAL.fullmatch(str(found.labels.cells[-1])):
            raise found.labels.refusal(
                -1, "this row sums up the others, and is no step. Delete it."
            )
        if table.match[1] == 1 and not where:
            found._refuse_empty_rows()
        return found

    @property
    def rows(self) -> list[int]:
        """The number of each row, as a spreadsheet counts them."""
        return self.labels.rows

    def keep(self, rows: Any) -> None:
        """Keep only some rows, given by a slice or their indices."""
        self.clocks = [x.take(rows) for x in self.clocks]
        self.labels, *self.columns = (x.take(rows) for x in (self.labels, *self.columns))
        self.readings = tuple(x.take(rows) for x in self.readings)

    def _note_the_end(self, below: list[tuple[int, Sequence[Any]]], places: list[int]) -> None:
        """Doubt the words that end the table if they part its values, and head no other table."""
        if not below:
            return
        (number, words), names = below[0], {folded(x.name) for x in self.columns}
        self.ending = f"The table ends above row {number}, which has only text."
        filled = [folded(cell) for cell in words if not blank(cell)]
        heading = len(filled) > 1 and names.isdisjoint(filled)
        heading = heading and all(re.search(r"[^\W\d]{2}", cell) for cell in filled)
        if not heading and any(is_number(x[j]) for _, x in below for j in places if j < len(x)):
            self.doubts.append(f"{self.ending} The values below it are not read.")

    def _refuse_empty_rows(self) -> None:
        """In a table of one column, an empty row is an empty cell, unless all rows are spaced."""
        steps = np.diff(self.rows)
        for k in np.flatnonzero(steps != steps.min(initial=2))[:1]:
            gap = Column(self.columns[0].name, [""], [self.rows[k] + 1])
            raise gap.refusal(0, "the cell is empty. Fill it. If the row is no step, delete it.")

    def numbers(self, mark: str | None, needed: int) -> list[Array]:
        """Return the columns' values. They stop at a gap, if `needed` rows come before it."""
        try:
            values = [self.table.numbers(column, mark) for column in self.columns]
        except ProblemError:
            self._drop_the_skipped_hour()
            self._stop_at_a_gap(needed)
            values = [self.table.numbers(column, mark) for column in self.columns]
        if self.ending and len(self.rows) < min(needed, 2):  # one row would pass for a constant
            raise ProblemError(f"{self.ending} That leaves one row of values.")
        if not self.readings:
            self._doubt_a_total(values)
        return values

    def _drop_the_skipped_hour(self) -> None:
        """Drop the rows without values that stand for the hour which summer time skips."""
        for stamps in self.readings:
            for zoned in stamps.in_each_zone():
                skipped = np.flatnonzero(marks := zoned.skipped())
                if not len(skipped) or marks.all():
                    continue
                cells = [column.cells[k] for column in self.columns for k in skipped]
                if stamps.zone is None:  # then only the rest of the row tells it from a gap
                    numbers = {self.rows[k] for k in skipped}
                    cells += [x for column in self.others(numbers) for x in column.cells]
                if not any(map(is_number, cells)):
                    if stamps.zone is None:
                        self.notice = (
                            f"row {self.rows[skipped[0]]} has no values, and is left out as the "
                            f"hour that summer time skips in {zoned.zone}."
                        )
                    self.readings = (stamps,)
                    self.keep(np.flatnonzero(~marks))
                    return

    def others(self, numbers: set[int], test: Callable[[str], Any] = bool) -> Iterator[Column]:
        """Yield some rows of the columns whose header passes a `test`, less those of the time."""
        places = [j for j, name in enumerate(self.table.header) if test(name)]
        for column in self.table.block(sorted({*places} - {*self.times.places.values()}))[0]:
            yield column.take([k for k, number in enumerate(column.rows) if number in numbers])

    def _stop_at_a_gap(self, needed: int) -> None:
        gaps = [
            (next((k for k, x in enumerate(column.cells) if not is_number(x)), len(self.rows)), j)
            for j, column in enumerate(self.columns)
        ]
        k, j = min(gaps)
        if not max(needed, 2) <= k < len(self.rows):
            return
        column = self.columns[j]
        cause = "the cell is empty"
        if not blank(column.cells[k]):
            cause = f"{reprlib.repr(str(column.cells[k]))} is not a number"
        self.ending = f"{column.refusal(k, cause)}, so only the {k} rows above it are read."
        # Values that are not out yet have a dash or a word in their place, to the table's end.
        if any(is_number(x) or re.match(r"\W*\d|=", str(x)) for x in column.cells[k:]):
            self.doubts.append(self.ending)
        self.keep(slice(k))

    def _doubt_a_total(self, values: list[Array]) -> None:
        """Doubt a last row that stands apart, and is the sum of the others."""
        if len(self.rows) < 3:
            return
        (*_, before, last), steps = self.labels.cells, np.diff(self.rows)
        unlike = blank(last) != blank(before) or is_number(last) != is_number(before)
        with np.errstate(all="ignore"):
            summed = all(x[-1] and np.isclose(x[-1], x[:-1].sum(), 1e-3, 0) for x in values)
        if summed and (unlike or steps[-1] > steps[:-1].max()):
            self.doubts.append(
                f"Row {self.rows[-1]} is the sum of the rows above it, but it is read as a step. "
                "If it is a total, delete it."
            )

    def series(self, name: str = "") -> Series:
        """Return the rows' stamps, under a name or that of their columns."""
        return Series(name or self.times.name, self.readings, self.rows)

    def spacing_doubts(self, dt: float | None) -> Iterator[str]:
        """Yield how the rows' stamps differ from steps of `dt`."""
        doubts = spacing_doubts(self.series(), dt)
        mixed = any(x.kind in ("doubled", "out of order") for x in doubts)
        hint = self.where_hint() if mixed else ""
        if self.is_coarse() and not hint:
            doubts = [x for x in doubts if x.kind in ("order", "out of order", "no time")]
        for kind, text in doubts:
            yield text + hint * (kind in ("doubled", "out of order"))

    def is_coarse(self) -> bool:
        """Whether the stamps cannot tell the rows apart, as dates beside hourly values."""
        if not self.readings:
            return True
        wall = self.readings[0].wall[~np.isnat(self.readings[0].wall)]
        if self.readings[0].calendar == "day":
            return bool((wall == wall[0]).all())
        return bool(
            (wall == wall.astype("M8[D]")).all() and 2 * len(np.unique(wall)) <= len(wall) + 1
        )

    def where_hint(self) -> str:
        """Name a column of words that parts the rows into series, if there is one."""
        wall = self.readings[0].wall
        for column in self.others(set(self.rows)):
            kinds = list(dict.fromkeys(map(str, column.cells)))
            if 1 < len(kinds) <= (len(wall) + 1) // 2 and not all(map(is_number, kinds)):
                steps = np.diff(wall[[str(cell) == kinds[0] for cell in column.cells]])
                if 2 * np.count_nonzero(steps) > len(steps):
                    return self.pick(column)
        return ""

    @staticmethod
    def pick(column: Column) -> str:
        """Say how to read one of the series that a column tells apart."""
        kinds = list(dict.fromkeys(map(str, column.cells)))
        return (
            f" The column {column.name!r} has {reprlib.repr(kinds)[1:-1]}. To read one series, "
            f'give where = {{ "{column.name}" = "{kinds[0]}" }}.'
        )


def _matching(column: Column, wanted: Sequence[Any]) -> set[int]:
    """Return the indices of the cells that are among the wanted, in that spelling or any case."""
    spelt = {cell: _compared(cell) for cell in set(column.cells)}
    chosen = set()
    for value in wanted:
        alike = [cell for cell, text in spelt.items() if text == _compared(value)]
        if not alike:
            there = [str(cell).strip() for cell in dict.fromkeys(column.cells) if not blank(cell)]
            raise ProblemError(
                f"No row has {value!r} in the column {column.name!r}. {suggest(value, there[:50])}"
            )
        chosen |= {cell for cell in alike if " ".join(str(cell).split()) == value} or set(alike)
    return {k for k, cell in enumerate(column.cells) if cell in chosen}


def _compared(cell: Any) -> str:
    text = folded(repr(cell) if isinstance(cell, float) else cell)
    return re.sub(r"^(-?\d+)[.,]0+$", r"\1", text)
