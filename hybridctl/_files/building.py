"""From a file's entries to a Problem."""

from __future__ import annotations

import reprlib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import fields
from typing import Any

from hybridctl._errors import ProblemError
from hybridctl._files.clocks import read_clock
from hybridctl._files.numbers import read_numbers
from hybridctl._files.schema import LIMITS, NAMES, PROFILES, SECTIONS, is_marked, recased
from hybridctl._model.devices import Device
from hybridctl._model.limits import Bounds, Constraint
from hybridctl._model.stacks import Stack, per_device, per_mode, per_step, periodic
from hybridctl._model.switching import Switching
from hybridctl._model.system import SwitchedSystem
from hybridctl._problem.problem import Problem
from hybridctl._time.series import TimeSeries
from hybridctl._time.sources import from_plain

_ROW_KEYS = tuple(field.name for field in fields(Constraint))
_MATRICES = ("B", "E", "outputs", "x", "u", "levels")  # of which a row and a column differ
_AIMS = {*SECTIONS["cost"], *SECTIONS["bounds"], *LIMITS} - {"R", "S", "x_ref", "u_ref"}


def build_problem(entries: Mapping[str, Any]) -> Problem:
    """Return the problem of a flat table. None stands for an entry that is not there."""
    entries = {key: value for key, value in entries.items() if value is not None}
    parts = {section: _values(entries, keys) for section, keys in SECTIONS.items()}
    _check_whole(entries)
    continuous = parts["system"].pop("continuous", False)
    if continuous and "dt" not in parts["system"]:
        raise ProblemError("A continuous-time system needs dt, the period at which to sample it.")
    parts["system"]["C"] = parts["system"].pop("outputs", None)
    system = (SwitchedSystem.from_continuous if continuous else SwitchedSystem)(**parts["system"])
    if not system.n_inputs:
        parts["cost"].pop("R", None)
    return Problem(
        system,
        **_values(entries, ("horizon", "forecast")),
        switch_cost=parts["cost"].pop("switch", None),
        **parts["cost"],
        switching=Switching(**parts["switching"]),
        bounds=Bounds(**parts["bounds"]),
        constraints=[_constraint(*item) for item in _items("constraints", entries)],
        terminal=[_constraint(*item) for item in _items("terminal", entries)],
        guards=_guards(entries, system),
        clock=read_clock(entries.get("clock")),
    )


def _check_whole(entries: Mapping[str, Any]) -> None:
    """Name all that is missing at once. A bare plant has no cost, which is seldom meant."""
    needed = ["A", "horizon"]
    if entries.keys().isdisjoint(_AIMS) and entries.get("version", 1) == 1:
        needed.append("Q")
    if "B" in entries and not entries.keys() >= {"u_min", "u_max"}:
        needed.append("R")
    if missing := [key for key in needed if key not in entries]:
        flags = " ".join(f"--map {key}=NAME" if key == "A" else f"--{key} ..." for key in missing)
        raise ProblemError(
            f"It lacks {', '.join(missing)}. Add that to the file, or give it to load() by keyword "
            f"or on the command line ({flags})."
        )


def _values(table: Mapping[str, Any], keys: Iterable[str], owner: str = "") -> dict[str, Any]:
    return {key: read_entry(key, table[key], owner) for key in keys if table.get(key) is not None}


def read_entry(key: str, value: Any, owner: str = "") -> Any:
    """Return an entry as the constructors take it. `owner` comes before the key in messages."""
    named = key in ("initial_mode", "mode") and isinstance(value, str) and not value.isdigit()
    if named or key in (*NAMES, "name") or (key == "soft" and isinstance(value, bool)):
        return value
    if isinstance(value, TimeSeries):
        return value
    if isinstance(value, Mapping) and "stamps" in value and key in (*PROFILES, "min", "max"):
        return from_plain(owner + key, value)
    if key == "continuous":
        return read_flag(key, value)
    if key == "devices":
        return [_device(*item) for item in _items(key, {key: value})]
    if key == "per_device" and not isinstance(value, Stack):
        return [_rules(*item) for item in _items(key, {key: value})]
    if isinstance(value, dict) and (key in ("Q", "R", "S", "switch") or is_marked(value)):
        return _stack(key, value, owner)
    return read_numbers(owner + key, value, flatten=key not in _MATRICES, flags=key == "allowed")


def read_flag(key: str, value: Any) -> bool:
    """Return true or false, which may be spelt as a text or as 1 or 0."""
    flag = value.strip().lower() if isinstance(value, str) else value
    if not isinstance(flag, str | int | float) or flag not in (True, False, "true", "false"):
        raise ProblemError(f"{key} must be true or false, got {reprlib.repr(value)}.")
    return flag in (True, "true")


def _stack(key: str, table: dict[str, Any], owner: str) -> Stack:
    marks: dict[str, Any] = {"per_mode": per_mode, "per_step": per_step, "periodic": periodic}
    marks = {"per_device": per_device} if key == "switch" else marks
    if len(marked := recased(table, marks, owner + key)) != 1:
        raise ProblemError(f"{owner}{key} must have one key: {' or '.join(marks)}.")
    ((mark, items),) = marked.items()
    if isinstance(items, list):
        items = [None if x == {} else read_entry(key, x, owner) for x in items]
    else:
        items = (
            read_entry(key, items, owner) if is_marked(items) else read_numbers(owner + key, items)
        )
    stack: Stack = marks[mark](items)
    return stack


def _items(key: str, entries: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """Yield each item of a list of tables, after its label. A lone table is a list of one."""
    value = entries.get(key, [])
    for j, item in enumerate(value if isinstance(value, list | tuple) else [value]):
        yield f"{key}[{j}]", item


def _table(label: str, item: Any, keys: Iterable[str]) -> dict[str, Any]:
    return _values(recased(item, keys, label), keys, f"{label}.")


def _device(label: str, item: Any) -> Device:
    if isinstance(item, Device):
        return item
    parts = _table(label, item, ("name", "effect", "levels"))
    if missing := {"name", "effect"} - parts.keys():
        raise ProblemError(f"{label} lacks {' and '.join(sorted(missing))}.")
    return Device(**parts)


def _rules(label: str, item: Any) -> Switching | None:
    if item is None or isinstance(item, Switching):
        return item
    keys = [key for key in SECTIONS["switching"] if key != "per_device"]
    return Switching(**_table(label, item, keys))


def _constraint(label: str, item: Any) -> Constraint:
    return item if isinstance(item, Constraint) else Constraint(**_table(label, item, _ROW_KEYS))


def _guards(entries: Mapping[str, Any], system: SwitchedSystem) -> Any:
    given = entries.get("guards")
    if isinstance(given, Mapping) and "mode" not in (str(key).lower() for key in given):
        return given  # as Problem takes them, from a keyword of load()
    guards: dict[int, list[Constraint]] = {}
    for label, item in _items("guards", entries):
        if "mode" not in (parts := _table(label, item, ("mode", *_ROW_KEYS))):
            raise ProblemError(
                f"{label} lacks mode, the number or name of the mode that it guards."
            )
        mode = system._numbering.read(f"{label}.mode", parts.pop("mode"))
        guards.setdefault(mode, []).append(Constraint(**parts))
    return guards
