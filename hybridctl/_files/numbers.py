"""Numbers as people type them: nested lists, and MATLAB-style strings."""

from __future__ import annotations

import re
import reprlib
from typing import Any

from hybridctl._errors import ProblemError

_DECIMAL = r"(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:e[+-]?[0-9]++)?"
_NUMBER = re.compile(rf"[+-]?(?:{_DECIMAL}(?:/[+-]?{_DECIMAL})?|inf|nan)", re.I)


def read_numbers(key: str, value: Any, *, flatten: bool = True, flags: bool = False) -> Any:
    """Return a value with each string in it read as a number or a matrix.

    With `flatten`, a string of one row or column gives a vector. With `flags`, true and false
    are allowed.
    """
    if isinstance(value, str):
        return _matrix(key, value, flatten)
    if isinstance(value, list):
        return [
            item if type(item) is float else read_numbers(key, item, flatten=flatten, flags=flags)
            for item in value
        ]
    if isinstance(value, dict) or (isinstance(value, bool) and not flags):
        raise ProblemError(f"{key} must hold numbers, but it has {reprlib.repr(value)}.")
    return value


def _matrix(key: str, given: str, flatten: bool) -> Any:
    def refusal(cause: str) -> ProblemError:
        return ProblemError(f"{key} = {reprlib.repr(given)} cannot be read: {cause}.")

    def number(entry: str) -> float:
        above, _, below = entry.partition("/")
        if not float(below or 1):
            raise refusal(f"{reprlib.repr(entry)} divides by zero")
        return float(above) / float(below or 1)

    text = re.sub(r"\.\.\.[ \t]*\n", " ", given.replace("−", "-")).strip().rstrip(";").rstrip()
    text = "/".join(part.strip(" ") for part in text.split("/"))
    if _NUMBER.fullmatch(text):
        return int(text) if text.isdigit() and len(text) < 20 else number(text)
    if not (found := re.fullmatch(r"\[([^\[\]]*)\](\.?')?", text)):
        raise refusal('write a number with a decimal point, or a matrix such as "[0.9 0; 0.5 1.5]"')
    rows = []
    for line in filter(None, map(str.strip, re.split("[;\n]", found[1]))):
        if re.search(r"\d,\d", line) and re.search(r"[^,\s]\s+[^,\s]", line):
            raise refusal(
                "its commas could be decimal marks or separators. Write decimals with a point, and "
                "separate all entries alike"
            )
        entries = re.split(r"\s*+,\s*+|\s++", line.removesuffix(",").rstrip())
        if odd := [entry for entry in entries if not _NUMBER.fullmatch(entry)]:
            raise refusal(f"{reprlib.repr(odd[0])} is not a number")
        rows.append([number(entry) for entry in entries])
    if len({len(row) for row in rows}) != 1:
        raise refusal("its rows differ in length" if rows else "it is empty")
    if found[2]:
        rows = [list(column) for column in zip(*rows, strict=True)]
    if len(rows) == len(rows[0]) == 1:
        return rows[0][0]
    vector = flatten and 1 in (len(rows), len(rows[0]))
    return [entry for row in rows for entry in row] if vector else rows
