"""A table: its row of headers, found under any title, and its columns."""

from __future__ import annotations

import difflib
import itertools
import operator
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from hybridctl._arrays import Array
from hybridctl._errors import ProblemError, suggest
from hybridctl._files.tables import decimals

Rows = Callable[[], Iterator[Sequence[Any]]]  # each call starts at the top
Numbered = list[tuple[int, Sequence[Any]]]  # rows, each after its number
_TITLE_ROWS = 200  # the header is among these
_LISTED, _LONGEST = 50, 300  # the headers that a message lists, and the characters of each
_SAMPLED_ROWS = 2_000  # those that are searched for the table's decimal mark


class Column(NamedTuple):
    """A column's `cells`, and the number of the row of each, as a spreadsheet counts them."""

    name: str
    cells: list[Any]
    rows: list[int]

    def head(self, count: int) -> Column:
        return Column(self.name, self.cells[:count], self.rows[:count])

    def take(self, indices: slice | Iterable[int]) -> Column:
        """Return the cells at some indices."""
        if isinstance(indices, slice):
            return Column(self.name, self.cells[indices], self.rows[indices])
        return Column(self.name, [self.cells[k] for k in indices], [self.rows[k] for k in indices])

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


def folded(cell: Any) -> str:
    """Return a header in the form in which its spellings compare equal."""
    return _spelt(cell).casefold()


def _is_text(row: Sequence[Any]) -> bool:
    """Whether a row that is not empty starts with a word, and has no number."""
    first = next(cell for cell in row if not blank(cell))
    worded = isinstance(first, str) and not first.strip(" '")[:1].isdigit()
    return worded and not any(map(decimals.is_number, row))


@dataclass(frozen=True)
class Table:
    """Rows of cells under a `header`, which is in the row numbered `top`.

    `separator` is "" for a workbook. `match` says how well the header fits what was sought.
    `kind` is "epw" for a weather file.
    """

    rows: Rows
    header: list[str]
    top: int
    separator: str
    match: tuple[int, int]
    kind: str = ""

    @classmethod
    def find(
        cls, rows: Rows, wanted: Iterable[str], separator: str = "", *, far: bool = False
    ) -> Table:
        """Return the table whose header has most of the wanted names, and then most cells.

        With `far`, it may also stand under any empty row, as the second of two tables does.
        """
        names, best = set(map(folded, wanted)), cls(rows, [], 0, separator, (0, 0))
        above: Sequence[Any] = ()
        for number, row in enumerate(itertools.islice(rows(), None if far else _TITLE_ROWS), 1):
            within, above = number > _TITLE_ROWS and not all(map(blank, above)), row
            if within:
                continue
            filled = [folded(cell) for cell in row if not blank(cell)]
            if (match := (len(names.intersection(filled)), len(filled))) > best.match:
                best = cls(rows, [_spelt(cell) for cell in row], number, separator, match)
        return best

    def places(self, name: str) -> list[int]:
        """Return the columns that have a header: in that very spelling, or else in any case."""
        exact = [j for j, cell in enumerate(self.header) if cell == _spelt(name)]
        return exact or [j for j, x in enumerate(self.header) if x.casefold() == folded(name)]

    def has(self, names: Iterable[str]) -> bool:
        """Whether each name is a header."""
        return all(map(self.places, names))

    def place(self, name: str) -> int:
        """Return the one column that has a header."""
        if len(places := self.places(name)) > 1:
            raise ProblemError(f"Row {self.top} has the column {name!r} twice. Rename one.")
        if not places:
            known = [x if len(x) <= _LONGEST else f"{x[:40]}..." for x in self.header if x]
            if len(known) > _LISTED:
                known = difflib.get_close_matches(name, known, _LISTED, 0)
            hint = suggest(name, known) if known else "It is empty."
            raise ProblemError(f"It has no column {name!r}. {hint}")
        return places[0]

    def columns(self, places: Sequence[int]) -> list[Column]:
        """Return some columns, less the rows that are wholly empty."""
        return self._columns(places, ending=False)[0]

    def block(self, places: Sequence[int]) -> tuple[list[Column], Numbered]:
        """Return some columns down to a legend or another table, and the rows from there on.

        That is a row of text that stands under an empty row, or is wider than the header.
        """
        return self._columns(places, ending=True)

    def _columns(self, places: Sequence[int], *, ending: bool) -> tuple[list[Column], Numbered]:
        numbers, cells, below = list[int](), list[Any](), Numbered()
        width = max(j + 1 for j, cell in enumerate(self.header) if cell or j in places)
        headers = len(self.header)
        pick, body, last = operator.itemgetter(0, *places or [0]), self._body(), 0
        for number, row in body:
            if not row or (not str(row[0]).strip() and all(map(blank, row))):
                continue
            if (number > last + 1 or len(row) > headers) and ending and last and _is_text(row):
                below = [(number, row), *body]
                break
            if len(row) != width:
                row = self._fitted(row, width, number)
            numbers.append(last := number)
            cells += pick(row)
        columns = ((self.header[j], cells[k :: len(places) + 1]) for k, j in enumerate(places, 1))
        return [Column(*column, numbers) for column in columns], below

    def first_rows(self, count: int) -> list[Sequence[Any]]:
        """Return the first rows under the header that are not empty."""
        filled = (row for _, row in self._body() if not all(map(blank, row)))
        return list(itertools.islice(filled, count))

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
