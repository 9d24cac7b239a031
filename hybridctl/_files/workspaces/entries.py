"""Take a problem's entries from a workspace's variables."""

from __future__ import annotations

import functools
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from hybridctl._arrays import as_array
from hybridctl._errors import ProblemError, suggest
from hybridctl._files.schema import KEYS, PROFILES, free_side
from hybridctl._files.workspaces import advice, shapes
from hybridctl._files.workspaces.formats import open_workspace
from hybridctl._files.workspaces.variables import Variables, select, value_of

_BY_NAME = ("A", "B", "c", "Q", "R", "S", "Qf", "x0", "dt", "horizon", "N")  # others are mapped
_ALIASES = {"N": "horizon", "switch_cost": "switch"}
Names: TypeAlias = Mapping[str, str | Sequence[str] | None]


class Reading(NamedTuple):
    """A problem's `entries`, the `variables` that each came from, and the `doubts` about them.

    `notes` gives the sentences to add to the message of an error about those entries.
    """

    entries: dict[str, Any]
    variables: dict[str, str]
    doubts: Sequence[str] = ()
    notes: Callable[[str], Iterable[str]] = lambda message: ()


def read_workspace(data: bytes, kind: str, names: Names, given: Collection[str]) -> Reading:
    """Read the entries that are not `given` otherwise."""
    variables = open_workspace(data, kind)
    if "hybridctl" in variables:
        raise ProblemError("It holds a result, not a problem. Open it with load_result().")
    sources = _sources(names, given, variables)
    entries: dict[str, Any] = {}
    for key, paths in sources.items():
        try:
            if paths and (entry := _entry(key, paths, variables, kind)) is not None:
                entries[key] = entry
        except ProblemError as error:
            way_out = advice.candidates(variables, kind) if key in ("A", "B") else ""
            raise ProblemError(f"{error} {way_out or advice.remapping(key)}") from None
    if "N" in entries:
        if not np.array_equal(entries["N"], entries.get("horizon", entries["N"])):
            raise ProblemError("N and horizon differ. Give the horizon, or map it to one of them.")
        entries["horizon"], sources["horizon"] = entries.pop("N"), ["N"]
    shapes.check_axes(entries, kind)
    doubts = advice.unread(variables, sources, {*sources, *given})
    if kind == ".mat" and advice.written_by_scipy(data):
        doubts += advice.two_readings(variables, sources)
    shapes.mark_modes(entries, kind)
    used = {key: ",".join(sources[key]) for key in entries}
    return Reading(entries, used, doubts, functools.partial(advice.notes, variables, kind, used))


def _sources(names: Names, given: Collection[str], present: Variables) -> dict[str, list[str]]:
    """Return the paths to read each entry from: none, one, or several."""
    mapped = {}
    for key, value in names.items():
        paths: list[Any] = list(value) if isinstance(value, list | tuple) else [value]
        if key not in (*KEYS, *_ALIASES):
            raise ProblemError(f"{key!r} is no entry of a problem. {suggest(key, KEYS)}")
        if not all(isinstance(path, str | None) for path in paths):
            raise ProblemError(f"names[{key!r}] must be a variable's name, one a mode, or None.")
        paths = [path.strip() for path in paths if path and path.strip()]
        mapped[key if key == "N" and not paths else _ALIASES.get(key, key)] = paths
    # A variable that is mapped to one entry does not also serve under its own name.
    taken = {path for paths in mapped.values() for path in paths}
    own = {key: [key] for key in _BY_NAME if key not in taken and (key in present or key == "A")}
    if "horizon" in (*mapped, *given):
        own.pop("N", None)
    return {key: paths for key, paths in (own | mapped).items() if key not in given}


def _entry(key: str, paths: list[str], variables: Variables, kind: str) -> Any:
    values = [value_of(select(variables, path), path) for path in paths]
    if key in shapes.MATRICES:
        for path, value in zip(paths, values, strict=True):
            if isinstance(value[0] if isinstance(value, list) and value else value, dict):
                raise ProblemError(f"{path} is a struct; {key} must be one of its fields.")
    if len(values) > 1 and key in PROFILES:  # each is a column
        columns = [np.ravel(value) for value in values]
        return as_array(key, columns, stack=(2, "column"), free=free_side(key)).T
    return shapes.shaped(key, values if len(values) > 1 else values[0], kind)
