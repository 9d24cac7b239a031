"""Load a problem from a file or a shipped example."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hybridctl._arrays import Array, as_vector
from hybridctl._errors import ProblemError, suggest
from hybridctl._files import disk, schema, text
from hybridctl._files.numbers import read_numbers
from hybridctl._files.workspace import READERS, Names, read_workspace
from hybridctl._problem.problem import Problem
from hybridctl._strategy.registry import DEFAULT_CONTROLLER

_EXAMPLES = Path(__file__).parent.parent / "examples"


@dataclass(frozen=True, eq=False)
class Case:
    """What a problem file holds.

    Attributes
    ----------
    problem : Problem
    x0 : (n,) ndarray or None
    controller : mapping
        ``{"name": ..., **options}``; "branch-and-bound" where the file names none.
    description : str
    variables : mapping
        For a .mat or .npz file, the variable that each entry was read from.
    """

    problem: Problem
    x0: Array | None = None
    controller: Mapping[str, Any] = field(default_factory=lambda: {"name": DEFAULT_CONTROLLER})
    description: str = ""
    variables: Mapping[str, str] = field(default_factory=dict)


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
        For .mat and .npz, the variable to read an entry from, or one a mode:
        ``{"A": "Ad", "B": ["B1", "B2"]}``.
    encoding : str, optional
        The code page of a text file that is not Unicode, so that its names come out right.
    **given
        Entries that add to the file's or replace them, by the file's keys: ``horizon=20``,
        ``x0=[1, 0]``, ``Q=1``, ``continuous=True``.
    """
    path = disk.as_path(path)
    given = {
        "switch" if key == "switch_cost" else key: x for key, x in given.items() if x is not None
    }
    for key in given.keys() - set(schema.KEYS):
        raise ProblemError(f"load() has no keyword {key!r}. {suggest(key, schema.KEYS)}")
    with disk.naming(path):
        source, variables = _locate(path), dict[str, str]()
        kind = disk.kind_of(source, (".toml", ".json", *READERS))
        if kind in READERS:
            entries, variables = read_workspace(disk.read_bytes(source), kind, names or {}, given)
        elif names:
            raise ProblemError("Names can be mapped only in .mat and .npz files.")
        else:
            data = disk.read_bytes(source, disk.MAX_PROBLEM_BYTES)
            entries = schema.flatten(text.read(data, kind, encoding))
        if "dt" in given and "dt" in entries and not (entries | given).get("continuous"):
            logging.getLogger("hybridctl").warning(
                "hybridctl: %s is in discrete time, so the given dt only relabels its steps.", path
            )
        entries |= given
        problem = schema.build_problem(entries)
        x0, description = entries.get("x0"), entries.get("description") or ""
        if not isinstance(description, str):
            raise ProblemError("description must be a string.")
        return Case(
            problem,
            None
            if x0 is None
            else as_vector("x0", read_numbers("x0", x0), problem.system.n_states),
            {"name": DEFAULT_CONTROLLER} | schema.read_strategy(entries.get("controller") or {}),
            description,
            variables,
        )


def _locate(path: Path) -> Path:
    if path.suffix or path.is_file():
        return path
    if str(path) not in example_names():
        raise ProblemError(f"It is no file and no example. {suggest(path, example_names())}")
    return _EXAMPLES / f"{path}.toml"
