"""A problem with its start and its controller."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hybridctl._arrays import Array
from hybridctl._problem.problem import Problem
from hybridctl._strategy.default import default_controller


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
    model : Model or None
        The Model that the problem was lowered from, if there is one.
    """

    problem: Problem
    x0: Array | None = None
    controller: Mapping[str, Any] = field(default_factory=dict)
    description: str = ""
    variables: Mapping[str, str] = field(default_factory=dict)
    tables: tuple[Path, ...] = ()
    model: Any = None

    def __post_init__(self) -> None:
        nameless = isinstance(self.controller, Mapping) and "name" not in self.controller
        if nameless and isinstance(self.problem, Problem):
            named = {"name": default_controller(self.problem), **self.controller}
            object.__setattr__(self, "controller", named)
