"""A table: its row of headers, found under any title, and its columns."""

from __future__ import annotations

import itertools
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from hybridctl._arrays import Array
from hybridctl._errors import ProblemError, suggest
from hybridctl._files.tables import decimals

Rows = Callable[[], Iterator[Sequence[Any]]]  # each call starts at the top
_TITLE_ROWS = 200  # the header is among these
_SAMPLED_ROWS = 2_000  # those that are searched for the table's decimal mark


class Column(NamedTuple):
    """A column's `cells`, and the number of the row of each, as a spreadsheet counts them."""

    name: str
    cells: list[Any]
    rows: list[int]

    def head(self, count: int) -> Column:
        return Column(self.name, self.cells[:count], self.rows[:count])

    def length(self) -> int:
        """Return the number of cells up to the last one that is not empty."""
        return next((k for k in range(len(self.cells), 0, -1) if not blank(self.cells[k - 1])), 0)

    def refusal(self, k: int, cause: str) -> ProblemError:
        return ProblemError(f"Row {self.rows[k]}, column {self.name!r}: {cause}")


def blank(cell: Any) -> bool:
    return isinstance(cell, str) and not cell.strip()


def _spelt(cell: Any) -> str:
    """Return a header without what a spreadsheet adds: spaces, a text mark, a number's .0."""
    text = f"{cell:g}" if isinstance(cell, float) else str(cell)
    return " ".join(unicodedata.normalize("NFKC", text).split()).lstrip("'\ufeff")


def _folded(cell: Any) -> str:
    return _spelt(cell).casefold()


@dataclass(frozen=True)
class Table:
    """Rows of cells under a `header`, which is in the row numbered `top`.

    `separator` is "" for a workbook. `match` says how well the header fits what was sought.
    """

    rows: Rows
    header: list[str]
    top: int
    separator: str
    match: tuple[int, int]

    @classmethod
    def find(cls, rows: Rows, wanted: Iterable[str], separator: str = "") -> Table:
        """Return the table whose header has most of the wanted names, and then most cells."""
        names, best = set(map(_folded, wanted)), cls(rows, [], 0, separator, (0, 0))
        for number, row in enumerate(itertools.islice(rows(), _TITLE_ROWS), 1):
            filled = [_folded(cell) for cell in row if not blank(cell)]
            if (match := (len(names.intersection(filled)), len(filled))) > best.match:
                best = cls(rows, [_spelt(cell) for cell in row], number, separator, match)
        return best

    def places(self, name: str) -> list[int]:
        """Return the columns that have a header: in that very spelling, or else in any case."""
        exact = [j for j, cell in enumerate(self.header) if cell == _spelt(name)]
        return exact or [j for j, x in enumerate(self.header) if x.casefold() == _folded(name)]

    def place(self, name: str) -> int:
        """Return the one column that has a header."""
        if len(places := self.places(name)) > 1:
            raise ProblemError(f"Row {self.top} has the column {name!r} twice. Rename one.")
        if not places:
            known = [cell[:40] for cell in self.header[:50] if cell]
            hint = suggest(name, known) if known else "It is empty."
            raise ProblemError(f"It has no column {name!r}. {hint}")
        return places[0]

    def columns(self, places: Sequence[int]) -> list[Column]:
        """Return some columns, less the rows that are wholly empty."""
        numbers, cells = [], [list[Any]() for _ in places]
        width = max(j for j, cell in enumerate(self.header, 1) if cell)
        pairs = list(zip(cells, places, strict=True))
        for number, row in self._body():
            if len(row) != width:
                row = self._fitted(row, width, number)
            if blank(row[0]) and all(map(blank, row)):
                continue
            numbers.append(number)
            for column, place in pairs:
                column.append(row[place])
        return [Column(self.header[place], column, numbers) for column, place in pairs]

    def first_row(self) -> Sequence[Any]:
        """Return the first row under the header that is not empty."""
        return next((row for _, row in self._body() if not all(map(blank, row))), ())

    def _body(self) -> Iterator[tuple[int, Sequence[Any]]]:
        return itertools.islice(enumerate(self.rows(), 1), self.top, None)

    def _fitted(self, row: Sequence[Any], width: int, number: int) -> Sequence[Any]:
        # A spreadsheet pads the header as far as any note beside the table.
        if len(row) > len(self.header) and not all(map(blank, row[width:])):
            raise ProblemError(
                f"Row {number} has more cells than the header in row {self.top}, so its columns "
                f"cannot be told. Give each a header. A cell with {self.separator!r} in it must be "
                "in quotes, be it a number with a decimal comma."
            )
        return [*row, *[""] * (width - len(row))]

    def numbers(self, column: Column, mark: str | None = None, *, written: bool = False) -> Array:
        """Return a column's cells as numbers, whose decimal `mark` is known or is to be found.

        `written` says that hybridctl wrote them, so that a point never parts thousands.
        """

        def usual() -> str | None:
            rows = itertools.islice(self._body(), _SAMPLED_ROWS)
            shown = decimals.marks_in(cell for _, row in rows for cell in row)
            if len(shown) == 1:
                return shown.pop()
            return "." if self.separator != ";" or written else None

        try:
            return decimals.read(column.cells, mark, usual)
        except decimals.CellError as error:
            raise column.refusal(*error.args) from None
