"""The keys of a problem file."""

from __future__ import annotations

import math
import reprlib
from collections.abc import Iterable, Mapping
from dataclasses import fields
from typing import Any

from hybridctl._errors import ProblemError, suggest
from hybridctl._files.disk import VERSION, check_version
from hybridctl._model.limits import Bounds
from hybridctl._model.profiles import BOUNDS, PRICES
from hybridctl._model.switching import Switching
from hybridctl._strategy.registry import option_names

NAMES = ("mode_names", "state_names", "input_names", "forecast_names", "output_names")
PROFILES = ("forecast", "x_ref", "u_ref", *PRICES, *BOUNDS)
LIMITS = ("constraints", "terminal", "guards")
SECTIONS = {
    "system": ("A", "B", "c", "E", "outputs", "devices", "dt", "continuous", *NAMES),
    "cost": ("Q", "R", "S", "Qf", "x_ref", "u_ref", *PRICES, "final_price", "switch"),
    "switching": tuple(field.name for field in fields(Switching)),
    "bounds": tuple(field.name for field in fields(Bounds)),
}
_TOP = ("version", "description", "horizon", "x0", "forecast", "clock", *LIMITS, "controller")
_HOME = {key: section for section, keys in SECTIONS.items() for key in keys}
KEYS = (*_TOP[1:], *_HOME)  # no key stands in two sections, so one flat table holds a problem


def free_side(key: str) -> float | None:
    """Return the infinity that leaves a limit free, or None for an entry that is no limit."""
    return {"min": -math.inf, "max": math.inf}.get(key[-3:])


def is_marked(value: Any) -> bool:
    """Whether an entry is a table that says what its list runs over: ``{ periodic = [...] }``."""
    marks = ("per_mode", "per_step", "periodic")
    return isinstance(value, Mapping) and any(str(key).strip().lower() in marks for key in value)


def recased(table: Any, known: Iterable[str], where: str) -> dict[str, Any]:
    """Return a table under the documented spelling of its keys."""
    if not isinstance(table, Mapping):
        raise ProblemError(f"{where} must be a table of keys, got {reprlib.repr(table)}.")
    spelling, result = {key.lower(): key for key in known}, {}
    for given, value in table.items():
        if (key := spelling.get(str(given).strip().lower())) is None:
            home = f"in [{_HOME[given]}]" if given in _HOME else "before the first table"
            hint = f"It belongs {home}." if given in (*_HOME, *_TOP) else suggest(given, known)
            raise ProblemError(f"Unknown key {reprlib.repr(given)} in {where}. {hint}")
        if key in result:
            raise ProblemError(f"{where} has the key {key!r} twice, in two spellings.")
        result[key] = value
    return result


def flatten(document: dict[str, Any]) -> dict[str, Any]:
    """Check a document's keys, and return its entries in one table."""
    check_version(next((v for key, v in document.items() if key.lower() == "version"), VERSION))
    if "online" in document:
        raise ProblemError("It holds a loop's state, not a problem. Open it with load_online().")
    if "states" in document and "problem" in document:
        raise ProblemError("It holds a result, not a problem. Open it with load_result().")
    top = recased(document, (*_TOP, *SECTIONS), "the file")
    entries, spelt = {key: top[key] for key in _TOP if key in top}, set(document)
    for section, keys in SECTIONS.items():
        if top.get(section) is not None:
            entries |= recased(top[section], keys, f"[{section}]")
            spelt |= set(top[section])
    if spelt - {*_TOP, *SECTIONS, *_HOME} == {"C"}:  # in a file recased as a whole, C is c
        raise ProblemError(
            "The key 'C' has two readings. For the offset, write it 'c'. For the output matrix, "
            "write 'outputs'; to weigh the outputs, give Q = C'C."
        )
    return entries


def read_strategy(table: Any) -> dict[str, Any]:
    """Return a strategy's table with its options spelt as the strategies spell them."""
    if isinstance(table, str):
        return {"name": table}
    if not isinstance(table, Mapping):
        raise ProblemError(f"controller must be a name or a table, got {reprlib.repr(table)}.")
    known = {"name", *option_names()}
    spelling = {key.lower(): key for key in sorted(known)}
    result: dict[str, Any] = {}
    for given, value in table.items():
        key: Any = given if given in known else spelling.get(given.lower(), given)
        if key in result:
            raise ProblemError(f"[controller] has the key {key!r} twice, in two spellings.")
        nested = isinstance(value, dict) and "name" in map(str.lower, value)
        result[key] = read_strategy(value) if nested else value
    return result
