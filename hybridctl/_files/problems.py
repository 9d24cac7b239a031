"""Load a problem from a file or a shipped example."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hybridctl._arrays import Array, as_array
from hybridctl._errors import ProblemError, suggest
from hybridctl._files import disk, schema, text, workspaces
from hybridctl._files.building import build_problem, read_entry
from hybridctl._files.clocks import read_clock
from hybridctl._files.doubts import plant_doubts
from hybridctl._files.format1 import mended
from hybridctl._files.numbers import read_numbers
from hybridctl._files.profiles import Tables
from hybridctl._files.workspaces import Names, Reading
from hybridctl._model.labels import read_state
from hybridctl._problem.problem import Problem
from hybridctl._strategy.default import default_controller

_EXAMPLES = Path(__file__).parent.parent / "examples"


@dataclass(frozen=True, eq=False)
class Case:
    """What a problem file holds.

    Attributes
    ----------
    problem : Problem
    x0 : (n,) ndarray or None
    controller : mapping
        ``{"name": ..., **options}``. Where none is named, it is "branch-and-bound", or "miqp" for
        a problem that that refuses.
    description : str
    variables : mapping
        For a .mat or .npz file, the variable that each entry was read from.
    tables : tuple of Path
        The files that profiles were read from.
    """

    problem: Problem
    x0: Array | None = None
    controller: Mapping[str, Any] = field(default_factory=dict)
    description: str = ""
    variables: Mapping[str, str] = field(default_factory=dict)
    tables: tuple[Path, ...] = ()

    def __post_init__(self) -> None:
        nameless = isinstance(self.controller, Mapping) and "name" not in self.controller
        if nameless and isinstance(self.problem, Problem):
            named = {"name": default_controller(self.problem), **self.controller}
            object.__setattr__(self, "controller", named)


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
    """
    path = disk.as_path(path)
    given = {
        "switch" if key == "switch_cost" else key: x for key, x in given.items() if x is not None
    }
    for key in given.keys() - set(schema.KEYS):
        raise ProblemError(f"load() has no keyword {key!r}. {suggest(key, schema.KEYS)}")
    with disk.naming(path):
        source = _locate(path)
        read = _read(source, names or {}, encoding, given)
        if clock := read_clock(read.entries.get("clock"), given.get("clock")):
            given["clock"] = clock
        tables = Tables(encoding, (read.entries | given).get("horizon"), clock is not None)
        entries, repairs = mended({key: x for key, x in read.entries.items() if key not in given})
        disk.warn(path, [*read.doubts, *repairs])
        entries = tables.filled(entries, source.parent) | tables.filled(given, Path())
        try:
            entries = _with_forecast_names(entries, tables.headers.get("forecast", []))
            case = _case(entries, read.variables, tuple(tables.paths))
        except ProblemError as error:
            notes = [*tables.notes(str(error)), *read.notes(str(error))]
            raise ProblemError(" ".join([str(error), *notes])) from None
        disk.warn(path, plant_doubts(case.problem, entries, bool(read.variables) or "dt" in given))
        for table, doubt in tables.doubts(case.problem.system.dt):
            disk.warn(table, [doubt])
        return case


def _read(source: Path, names: Names, encoding: str | None, given: Mapping[str, Any]) -> Reading:
    kind = disk.kind_of(source, (".toml", ".json", *workspaces.KINDS))
    if kind in workspaces.KINDS:
        return workspaces.read_workspace(disk.read_bytes(source), kind, names, given)
    if names:
        raise ProblemError("Names can be mapped only in .mat and .npz files.")
    data = disk.read_bytes(source, disk.MAX_PROBLEM_BYTES)
    entries = schema.flatten(text.read(data, kind, encoding))
    if "dt" in given and "dt" in entries and not (entries | dict(given)).get("continuous"):
        logging.getLogger("hybridctl").warning(
            "hybridctl: %s is in discrete time, so the given dt only relabels its steps.", source
        )
    return Reading(entries, {})


def _with_forecast_names(entries: dict[str, Any], headers: list[str | float]) -> dict[str, Any]:
    """Name forecasts that have no names after their columns, where those fit."""
    names = {header for header in headers if isinstance(header, str)}
    if not names or entries.get("forecast_names") is not None or entries.get("E") is None:
        return entries
    E = as_array("E", read_entry("E", entries["E"]), stack=(3, "mode"))
    fits = len(names) == len(headers) == (E.shape[-1] if E.ndim > 1 else 1)
    return entries | {"forecast_names": headers} if fits else entries


def _case(entries: dict[str, Any], variables: dict[str, str], tables: tuple[Path, ...]) -> Case:
    problem = build_problem(entries)
    x0, description = entries.get("x0"), entries.get("description") or ""
    if not isinstance(description, str):
        raise ProblemError("description must be a string.")
    if x0 is not None:
        x0 = read_state("x0", read_numbers("x0", x0), problem.system)
    controller = schema.read_strategy(entries.get("controller") or {})
    return Case(problem, x0, controller, description, variables, tables)


def _locate(path: Path) -> Path:
    if path.suffix or path.is_file():
        return path
    if str(path) not in example_names():
        raise ProblemError(f"It is no file and no example. {suggest(path, example_names())}")
    return _EXAMPLES / f"{path}.toml"
