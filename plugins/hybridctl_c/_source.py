"""Write macros and constant tables as C, and read the hand-written files."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Iterable, Sequence
from importlib.resources import files
from typing import Any, NamedTuple

import numpy as np

import hybridctl as hc


class Precision(NamedTuple):
    """A C type, and the numbers that go with it.

    A cost of `huge` or more has overflowed, and `barred` stands for infinity. A hard limit may be
    passed by `round_off` of its size, and a self-test trusts differences past `margin`. A charge
    that is `dear` times another is summed apart from it.

    In the QP, a row depends on others if all but `dependent` of it does, an input's weight is at
    least `flat` of the other costs, and a hard limit that must be passed is `steep` times as dear.
    """

    ctype: str
    size: int
    huge: float
    barred: float
    round_off: float
    margin: float
    dear: float
    dependent: float
    flat: float
    steep: float


PRECISIONS = {
    "float32": Precision("float", 4, 1e28, 1e32, 5e-7, 1e-3, 1e3, 1e-5, 1e-5, 1e3),
    "float64": Precision("double", 8, 1e280, 1e290, 1e-11, 1e-6, 1e7, 1e-11, 1e-10, 1e6),
}
_INTEGERS = {
    "unsigned char": (0, 255, 1),
    "short": (-32767, 32767, 2),
    "long": (-(2**31), 2**31, 4),
}


class Source:
    """The macros and tables of one export. Names get the stand-in prefix pfx."""

    def __init__(self, dtype: str) -> None:
        self.dtype, self.precision = dtype, PRECISIONS[dtype]
        self.sizes: dict[str, int] = {}
        self.flags: dict[str, int] = {}  # which only choose among the hand-written lines
        self._bytes: dict[str, int] = {}
        self._lines: list[str] = []

    def real(self, value: float, name: str = "table") -> str:
        """Return the shortest literal that gives the nearest number of the C type."""
        if np.isinf(value):
            value = np.sign(value) * self.precision.barred
        elif not abs(value) < self.precision.huge:
            raise hc.UnsupportedProblemError(
                f"The export's {name} has the entry {value:g}, which is too large for "
                f"{self.dtype}. Rescale the problem"
                + ", or use float64."
                * (self.dtype < "float64")
            )
        if self.dtype == "float64":
            return repr(float(value) + 0.0)
        return f"{np.float32(value if abs(value) > 1e-37 else 0)!s}f"

    @property
    def known(self) -> dict[str, int]:
        """Every whole number on which the hand-written files may branch."""
        return self.flags | self.sizes

    def table_bytes(self, code: str) -> int:
        """Return the size of the tables that some code has."""
        return sum(size for name, size in self._bytes.items() if f" pfx_{name}[" in code)

    def macro(self, name: str, value: float | str, note: str = "") -> None:
        """Define a number that the header does not need. Those that it needs are in `sizes`."""
        if isinstance(value, int):
            self.flags[name] = value
        self._lines.append(
            f"#define PFX_{name} {self._braced(value)}" + f" /* {note} */" * bool(note)
        )

    def reals(self, name: str, values: Any, note: str) -> None:
        """Add a table of reals."""
        array = np.asarray(values, float)
        cells = [self.real(x, name) for x in array.ravel().tolist()]
        self._table("pfx_real", self.precision.size, name, cells, array.shape, note)

    def integers(self, name: str, values: Any, note: str) -> None:
        """Add a table of the smallest type that holds some whole numbers."""
        array = np.asarray(values).astype(np.int64)
        ctype, size = next(
            (ctype, size)
            for ctype, (low, high, size) in _INTEGERS.items()
            if low <= array.min() and array.max() <= high
        )
        self._table(ctype, size, name, [*map(str, array.ravel().tolist())], array.shape, note)

    def records(self, ctype: str, name: str, rows: Sequence[Iterable[Any]], note: str) -> None:
        """Add a table of structs, whose fields are given in order."""
        cells = [self._braced(row) for row in rows]
        self._bytes[name] = 4 * sum(cell.count(",") + 1 for cell in cells)
        body = ",\n".join(_wrapped(cell, 1) for cell in cells)
        head = f"static const {ctype} pfx_{name}[{len(cells)}]"
        self._lines.append(f"\n/* {note} */\n{head} = {{\n{body}\n}};")

    def _braced(self, value: Any) -> str:
        if isinstance(value, str):
            return value
        if isinstance(value, Iterable):
            return "{" + ", ".join(self._braced(x) for x in value) + "}"
        return self.real(value) if isinstance(value, float) else str(int(value))

    def _table(
        self, ctype: str, size: int, name: str, cells: list[str], shape: Sequence[int], note: str
    ) -> None:
        self._bytes[name] = size * len(cells)
        head = f"static const {ctype} pfx_{name}" + "".join(f"[{x}]" for x in shape)
        body = _nested(np.array(cells, object).reshape(shape), 0)
        self._lines.append(f"\n/* {note} */\n{head} = {body};")

    def text(self) -> str:
        """Return the macros and tables so far."""
        return "\n".join(self._lines) + "\n"


def _wrapped(text: str, depth: int) -> str:
    indent = "    " * depth
    if len(indent + text) < 100:
        return indent + text
    return textwrap.fill(
        text, 100, initial_indent=indent, subsequent_indent=indent + " ", break_on_hyphens=False
    )


def _nested(cells: Any, depth: int) -> str:
    indent = "    " * depth
    if cells.ndim == 1:
        return _wrapped("{" + ", ".join(cells) + "}", depth)
    return f"{indent}{{\n" + ",\n".join(_nested(x, depth + 1) for x in cells) + f"\n{indent}}}"


def written(name: str, **parts: str) -> str:
    """Return a hand-written file, with each line ``/* @key */`` replaced by a part."""
    text = files("hybridctl_c").joinpath("c", name).read_text(encoding="ascii")
    return re.sub(r"/\* @(\w+) \*/", lambda found: parts[found[1]].rstrip("\n"), text)


def prefixed(text: str, prefix: str) -> str:
    """Put the prefix in the place of its stand-in."""
    return re.sub(r"\b(pfx|PFX)", lambda x: prefix if x[0] == "pfx" else prefix.upper(), text)


def inert(text: str) -> str:
    """Return a user's text so that it means nothing to C or, in backquotes, to Markdown."""
    plain = re.sub(r"[^A-Za-z0-9 _.,:;+=()\[\]-]", lambda x: f"U+{ord(x[0]):04X}", text[:80])
    return plain or " "
