"""Load a problem from a file or a shipped example."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from hybridctl._arrays import as_array
from hybridctl._errors import ProblemError, suggest
from hybridctl._files import disk, equations, schema, text, workspaces
from hybridctl._files.building import build_problem, read_entry
from hybridctl._files.clocks import read_clock
from hybridctl._files.doubts import plant_doubts
from hybridctl._files.format1 import mended
from hybridctl._files.numbers import read_numbers
from hybridctl._files.profiles import Tables
from hybridctl._files.workspaces import Names, Reading
from hybridctl._loop.readings import read_start
from hybridctl._problem.problem import Problem
from hybridctl._strategy.case import Case

_EXAMPLES = Path(__file__).parent.parent / "examples"
_BY_NAME = {"profiles", "constants"}  # the keywords of load() that only equations take


def example_names() -> list[str]:
    """Return the names of the shipped examples."""
    return sorted(path.stem for path in _EXAMPLES.glob("*.toml"))


def load(
    path: disk.FileName,
    *,
    names: Names | None = None,
    encoding: str | None = None,
    **given: Any,
) -> Case:
    """Read a problem from a .toml, .json, .mat or .npz file, or a shipped example by its name.

    Parameters
    ----------
    names : mapping, optional
        For .mat and .npz, the variable to read an entry from, or one a mode, as in
        ``{"A": "model.A", "B": ["B1", "B2"]}``. An entry mapped to None is not read.
    encoding : str, optional
        The code page of a text file that is not Unicode, so that its names come out right.
    **given
        Entries that add to the file's or replace them, by the file's keys: ``horizon=20``,
        ``x0=[1, 0]``, ``Q=1``, ``continuous=True``. Here a table's path is from the working
        folder, and `clock` is a `Clock`, or a mapping of the keys of [clock] that are to change.
        A file with equations takes `horizon`, `dt`, `x0`, `clock` and `controller`, and mappings
        of the `profiles` and `constants` that are to change.
    """
    path = disk.as_path(path)
    given = {
        "switch" if key == "switch_cost" else key: x for key, x in given.items() if x is not None
    }
    for key in given.keys() - {*schema.KEYS, *_BY_NAME}:
        raise ProblemError(f"load() has no keyword {key!r}. {suggest(key, schema.KEYS)}")
    with disk.naming(path):
        source = _locate(path)
        read = _read(source, names or {}, encoding, given)
        if not isinstance(read, Reading):
            return _model_case(source.parent, read, encoding, given)
        for key in given.keys() & _BY_NAME:
            raise ProblemError(f"{key} is for a file with equations, and this one has a system.")
        if clock := read_clock(read.entries.get("clock"), given.get("clock")):
            given["clock"] = clock
        tables = Tables(encoding, (read.entries | given).get("horizon"), clock is not None)
        entries, repairs = mended({key: x for key, x in read.entries.items() if key not in given})
        disk.warn(path, [*read.doubts, *repairs])
        entries = tables.filled(entries, source.parent) | tables.filled(given, Path())
        try:
            entries = _with_forecast_names(entries, tables.headers.get("forecast", []))
            case = _case(build_problem(entries), entries, read.variables, tuple(tables.paths))
        except ProblemError as error:
            notes = [*tables.notes(str(error)), *read.notes(str(error))]
            raise ProblemError(" ".join([str(error), *notes])) from None
        disk.warn(path, plant_doubts(case.problem, entries, bool(read.variables) or "dt" in given))
        for table, doubt in tables.doubts(case.problem.system.dt):
            disk.warn(table, [doubt])
        return case


def _read(
    source: Path, names: Names, encoding: str | None, given: Mapping[str, Any]
) -> Reading | dict[str, Any]:
    """Return a file's entries, or its document if it has equations."""
    kind = disk.kind_of(source, (".toml", ".json", *workspaces.KINDS))
    if kind in workspaces.KINDS:
        return workspaces.read_workspace(disk.read_bytes(source), kind, names, given)
    if names:
        raise ProblemError("Names can be mapped only in .mat and .npz files.")
    data = disk.read_bytes(source, disk.MAX_PROBLEM_BYTES)
    if equations.is_model(document := text.read(data, kind, encoding)):
        return document
    entries = schema.flatten(document)
    if "dt" in given and "dt" in entries and not (entries | dict(given)).get("continuous"):
        logging.getLogger("hybridctl").warning(
            "hybridctl: %s is in discrete time, so the given dt only relabels its steps.", source
        )
    return Reading(entries, {})


def _model_case(
    folder: Path, document: Any, encoding: str | None, given: Mapping[str, Any]
) -> Case:
    for key in sorted(given.keys() - set(equations.KEYS)):
        raise ProblemError(f"It has equations, so it takes no {key}. State that in the file.")
    top = equations.entries_of(document)
    clock = read_clock(top.get("clock"), given.get("clock"))
    tables = Tables(encoding, given.get("horizon", top.get("horizon")), clock is not None)
    top |= {key: x for key, x in given.items() if key not in _BY_NAME} | {"clock": clock}
    for key in given.keys() & _BY_NAME:
        own = dict(top.get(key) or {})
        for name, value in dict(given[key]).items():
            if name not in own:
                raise ProblemError(f"{key} has no {name!r}. {suggest(name, own)}")
            named = isinstance(value, Mapping) and "file" in value
            own[name] = tables.profile(name, value, Path()) if named else value
        top[key] = own
    model = equations.model_from(top, tables, folder)
    case = _case(model.case().problem, top, {}, tuple(tables.paths))
    for table, doubt in tables.doubts(model.dt):
        disk.warn(table, [doubt])
    return replace(case, model=model)


def _with_forecast_names(entries: dict[str, Any], headers: list[str | float]) -> dict[str, Any]:
    """Name forecasts that have no names after their columns, where those fit."""
    names = {header for header in headers if isinstance(header, str)}
    if not names or entries.get("forecast_names") is not None or entries.get("E") is None:
        return entries
    E = as_array("E", read_entry("E", entries["E"]), stack=(3, "mode"))
    fits = len(names) == len(headers) == (E.shape[-1] if E.ndim > 1 else 1)
    return entries | {"forecast_names": headers} if fits else entries


def _case(
    problem: Problem, entries: dict[str, Any], variables: dict[str, str], tables: tuple[Path, ...]
) -> Case:
    x0, description = entries.get("x0"), entries.get("description") or ""
    if not isinstance(description, str):
        raise ProblemError("description must be a string.")
    if x0 is not None or problem._view:
        x0 = read_start("x0", read_numbers("x0", x0), problem)
    controller = schema.read_strategy(entries.get("controller") or {})
    return Case(problem, x0, controller, description, variables, tables)


def _locate(path: Path) -> Path:
    if path.suffix or path.is_file():
        return path
    if str(path) not in example_names():
        raise ProblemError(f"It is no file and no example. {suggest(path, example_names())}")
    return _EXAMPLES / f"{path}.toml"
