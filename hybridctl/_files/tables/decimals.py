"""Cells as numbers, with a point or a comma as the decimal mark.

A number such as 1,234 is read only where other cells show which the mark is.
"""

from __future__ import annotations

import contextlib
import re
import reprlib
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from hybridctl._arrays import Array

_SPACES = " \u00a0\u2009\u202f'’"  # what else may part thousands
_ASCII = str.maketrans("−－＋．，０１２３４５６７８９", "--+.,0123456789")
_OTHER = {".": ",", ",": "."}
_TWO_READINGS = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_PLAIN = {mark: re.compile(rf"[-+0-9eE{mark}\n]*") for mark in _OTHER}
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:(?:[0-9]++|(?P<grouped>[1-9][0-9]{{0,2}}(?P<by>[{other}{_SPACES}])[0-9]{{3}}"
        rf"(?:(?P=by)[0-9]{{3}})*+(?![0-9])))(?:[{mark}][0-9]*+)?|[{mark}][0-9]++)"
        r"(?:e[+-]?[0-9]++)?|[+-]?inf(?:inity)?",
        re.I,
    )
    for mark, other in _OTHER.items()
}


class CellError(Exception):
    """The index of a cell that is no number, and the cause."""


def _tidy(cell: str) -> str:
    return cell.strip().removeprefix("'").translate(_ASCII)


def is_number(cell: Any) -> bool:
    """Whether a cell is a number, with either decimal mark."""
    if not isinstance(cell, str):
        return isinstance(cell, int | float)
    text = _tidy(cell)
    return bool(_NUMBER["."].fullmatch(text) or _NUMBER[","].fullmatch(text))


def _mark_of(text: str) -> str | None:
    """Return the decimal mark that a cell shows: the one with which alone it is a number."""
    if "." not in text and "," not in text:
        return None
    fitting = [mark for mark, number in _NUMBER.items() if number.fullmatch(text)]
    return fitting[0] if len(fitting) == 1 else None


def marks_in(cells: Iterable[Any]) -> set[str]:
    """Return the decimal marks that some cells show."""
    return {mark for x in cells if isinstance(x, str) and (mark := _mark_of(_tidy(x)))}


def read(cells: Sequence[Any], mark: str | None, usual: Callable[[], str | None]) -> Array:
    """Return a column's numbers. Without a `mark`, its own cells tell, or else `usual` does."""
    if (plain := _read_plain(cells, mark, usual)) is not None:
        return plain
    texts = [_tidy(cell) if isinstance(cell, str) else cell for cell in cells]
    grouped = mark is not None
    if mark is None:
        shown = [x for text in texts if isinstance(text, str) and (x := _mark_of(text))]
        mark = max(_OTHER, key=shown.count) if shown else usual()
        grouped = any(isinstance(x, str) and _groups(x, mark) for x in texts)
    return np.array([_number(k, text, mark, grouped) for k, text in enumerate(texts)], float)


def _read_plain(
    cells: Sequence[Any], mark: str | None, usual: Callable[[], str | None]
) -> Array | None:
    """Read at once a column that has one mark, and nothing else but digits and signs."""
    with contextlib.suppress(TypeError, ValueError):
        text = "\n".join(cells)
        own = "," if "," in text else "."
        if _PLAIN[own].fullmatch(text) and mark in (None, own):
            shown = mark or own not in text or any(_mark_of(cell) for cell in cells)
            if shown or usual() == own:
                return np.array(text.replace(",", ".").split("\n"), float).reshape(len(cells))
    return None


def _groups(text: str, mark: str | None) -> bool:
    """Whether a cell shows beyond doubt that the other mark parts thousands."""
    return mark is not None and _OTHER[mark] in text and _mark_of(text) == mark


def _number(k: int, cell: Any, mark: str | None, grouped: bool) -> float:
    if isinstance(cell, int | float):
        return float(cell)
    if cell == "":
        raise CellError(k, "the cell is empty. Fill the gap.")
    shown = reprlib.repr(str(cell))
    if not isinstance(cell, str):
        raise CellError(
            k, f"{shown} is a date or a time. Format the cell as a number, and retype it."
        )
    if _TWO_READINGS.fullmatch(cell) and not grouped and (mark is None or mark not in cell):
        whole, part = re.split("[.,]", cell)
        raise CellError(
            k,
            f"{shown} could be {whole}.{part} or {whole}{part}. Save the table without thousands "
            'separators, or name its decimal mark in the problem file: decimal = "." or ",".',
        )
    mark = mark or "."
    if not _NUMBER[mark].fullmatch(cell):
        if _NUMBER[_OTHER[mark]].fullmatch(cell):
            raise CellError(k, f"{shown} does not have the column's decimal mark, {mark!r}.")
        raise CellError(k, f"{shown} is not a number.")
    return float(re.sub(f"[{_OTHER[mark]}{_SPACES}]", "", cell).replace(",", "."))
