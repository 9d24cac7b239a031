"""The keys of a problem file: from a parsed document to a Problem, and back."""

from __future__ import annotations

import reprlib
from collections.abc import Iterable, Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from hybridctl._errors import ProblemError, suggest
from hybridctl._files.disk import VERSION, check_version
from hybridctl._files.numbers import read_numbers
from hybridctl._model.switching import Bounds, Switching
from hybridctl._model.system import SwitchedSystem
from hybridctl._model.weights import Stack, per_mode, per_step
from hybridctl._problem.problem import Problem, arguments_of
from hybridctl._strategy.registry import option_names

_NAMES = ("mode_names", "state_names", "input_names")
SECTIONS = {
    "system": ("A", "B", "c", "dt", "continuous", *_NAMES),
    "cost": ("Q", "R", "S", "Qf", "x_ref", "u_ref", "switch"),
    "switching": tuple(field.name for field in fields(Switching)),
    "bounds": tuple(field.name for field in fields(Bounds)),
}
_TOP = ("version", "description", "horizon", "x0", "controller")
_HOME = {key: section for section, keys in SECTIONS.items() for key in keys}
KEYS = (*_TOP[1:], *_HOME)  # no key stands in two sections, so one flat table holds a problem


def _recased(table: Any, known: Iterable[str], where: str) -> dict[str, Any]:
    """Return a table under the documented spelling of its keys."""
    if not isinstance(table, dict):
        raise ProblemError(f"{where} must be a table of keys, got {reprlib.repr(table)}.")
    spelling, result = {key.lower(): key for key in known}, {}
    for given, value in table.items():
        if (key := spelling.get(given.strip().lower())) is None:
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
    if "states" in document and "problem" in document:
        raise ProblemError("It holds a result, not a problem. Open it with load_result().")
    top = _recased(document, (*_TOP, *SECTIONS), "the file")
    entries, spelt = {key: top[key] for key in _TOP[1:] if key in top}, set(document)
    for section, keys in SECTIONS.items():
        if top.get(section) is not None:
            entries |= _recased(top[section], keys, f"[{section}]")
            spelt |= set(top[section])
    if spelt - {*_TOP, *SECTIONS, *_HOME} == {"C"}:  # in a file recased as a whole, C is c
        raise ProblemError(
            "The key 'C' has two readings. For the offset, write it 'c'. An output matrix has no "
            "place here: weigh the outputs with Q = C'C."
        )
    return entries


def _value(key: str, value: Any) -> Any:
    if key in _NAMES or (key == "initial_mode" and isinstance(value, str) and not value.isdigit()):
        return value
    if key == "continuous":
        flag = value.strip().lower() if isinstance(value, str) else value
        if not isinstance(flag, str | int) or flag not in (True, False, "true", "false"):
            raise ProblemError(f"continuous must be true or false, got {reprlib.repr(value)}.")
        return flag in (True, "true")
    if key in ("Q", "R", "S") and isinstance(value, dict):
        marked = _recased(value, ("per_mode", "per_step"), key)
        if len(marked) != 1:
            raise ProblemError(f"{key} must have one of the keys per_mode and per_step.")
        ((unit, items),) = marked.items()
        return (per_mode if unit == "per_mode" else per_step)(_value(key, read_numbers(key, items)))
    return read_numbers(key, value, flatten=key != "B", flags=key == "allowed")


def build_problem(entries: Mapping[str, Any]) -> Problem:
    """Return the problem of a flat table. None stands for an entry that is not there."""
    parts = {
        section: {key: _value(key, entries[key]) for key in keys if entries.get(key) is not None}
        for section, keys in SECTIONS.items()
    }
    needed = ["A", "horizon", "Q", *["R"] * ("B" in parts["system"])]
    if missing := [key for key in needed if entries.get(key) is None]:
        flags = " ".join(f"--map {key}=NAME" if key == "A" else f"--{key} ..." for key in missing)
        raise ProblemError(
            f"It lacks {', '.join(missing)}. Add that to the file, or give it to load() by keyword "
            f"or on the command line ({flags})."
        )
    continuous = parts["system"].pop("continuous", False)
    if continuous and "dt" not in parts["system"]:
        raise ProblemError("A continuous-time system needs dt, the period at which to sample it.")
    system = (SwitchedSystem.from_continuous if continuous else SwitchedSystem)(**parts["system"])
    return Problem(
        system,
        _value("horizon", entries["horizon"]),
        switch_cost=parts["cost"].pop("switch", None),
        **parts["cost"],
        switching=Switching(**parts["switching"]),
        bounds=Bounds(**parts["bounds"]),
    )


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


def document_of(problem: Problem) -> dict[str, Any]:
    """Return the document that gives this very problem again. Free entries are left out."""
    system, rules, arguments = problem.system, problem.switching, arguments_of(problem)
    plain = SwitchedSystem(system.A, system.B)
    entries = (
        {key: arguments.get(key) for key in SECTIONS["cost"]} | vars(rules) | vars(problem.bounds)
    )
    entries |= {key: getattr(system, key) for key in ("A", "B", "c", "dt", *_NAMES)}
    entries["switch"] = problem.switch_cost
    free: dict[str, Any] = dict.fromkeys(("c", "S", "x_ref", "u_ref", "switch"), 0)
    free |= dict.fromkeys(("max_dwell", "max_switches", "max_uses", "x_max", "u_max"), np.inf)
    free |= {"min_dwell": 1, "allowed": True, "x_min": -np.inf, "u_min": -np.inf}
    free |= {key: getattr(plain, key) for key in _NAMES}
    document: dict[str, Any] = {"version": VERSION, "horizon": problem.horizon}
    for key, section in _HOME.items():
        value = entries.get(key)
        if isinstance(value, Stack):
            if not system.n_inputs and key != "Q":
                continue
            value = {f"per_{value.unit}": value.items}
        elif value is None or not np.size(value) or np.all(value == free.get(key)):
            continue
        elif section == "switching" and key != "allowed":
            value = np.vectorize(lambda x: x if np.isinf(x) else int(x), [object])(value).tolist()
        document.setdefault(section, {})[key] = value
    return document
