"""The problems of a study."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from hybridctl import families
from hybridctl._arrays import Array, check_count
from hybridctl._equations.model import Model
from hybridctl._errors import ProblemError, suggest
from hybridctl._files import Case, example_names, load
from hybridctl._files.documents import document_of
from hybridctl._files.text import to_json
from hybridctl._model.labels import read_state
from hybridctl._problem.problem import Problem
from hybridctl.study._loops import Loop

SIZES = {"paper": (2, 2, 15), "unstable": (3, 2, 30), "sampled": (4, 3, 50)}  # n, q, N


class Member(NamedTuple):
    """One problem of a seeded family, made only where it is solved."""

    family: str
    n: int
    q: int
    horizon: int
    seed: int
    number: int


def family(
    name: str,
    count: int = 100,
    *,
    n: int | None = None,
    q: int | None = None,
    horizon: int | None = None,
    seed: int = 0,
) -> dict[str, Member]:
    """Return `count` problems of a family in `hybridctl.families`, by label, for `run`.

    The sizes (n, q, horizon) default to (2, 2, 15) for "paper", (3, 2, 30) for "unstable" and
    (4, 3, 50) for "sampled". Problem j is the family's function with the seed ``(seed, j)``.
    """
    if name not in SIZES:
        raise ProblemError(f"Unknown family {name!r}. {suggest(name, SIZES)}")
    n, q, horizon = (
        check_count(key, default if size is None else size, 1)
        for key, size, default in zip(
            ("n", "q", "horizon"), (n, q, horizon), SIZES[name], strict=True
        )
    )
    return {
        f"{name}({n},{q},{horizon}) {seed}:{j}": Member(
            name, n, q, horizon, check_count("seed", seed), j
        )
        for j in range(check_count("count", count, 1))
    }


class Task(NamedTuple):
    """A problem under its label, with a digest by which a resumed study knows it again."""

    label: str
    source: Member | tuple[Problem, Array]
    digest: str
    loop: Loop | None = None

    @property
    def horizon(self) -> int:
        return (self.source if isinstance(self.source, Member) else self.source[0]).horizon

    def made(self) -> tuple[Problem, Array]:
        if not isinstance(self.source, Member):
            return self.source
        name, *sizes, seed, number = self.source
        made: tuple[Problem, Array] = getattr(families, name)(*sizes, (seed, number))
        return made


def digest_of(text: str) -> str:
    """Return a short digest of a text."""
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:12]


def tasks_of(problems: Iterable[Any] | Mapping[str, Any]) -> list[Task]:
    """Check and label what the user gave."""
    if isinstance(problems, str | os.PathLike | Case | Model):
        problems = [problems]
    if not isinstance(problems, Mapping):
        problems = {
            os.fspath(item) if isinstance(item, str | os.PathLike) else f"problem {j}": item
            for j, item in enumerate(problems)
        }
    return [_task(str(label), item) for label, item in problems.items()]


def _task(label: str, item: Any) -> Task:
    if isinstance(item, Member):
        return Task(label, item, digest_of(repr(item)))
    if isinstance(item, str) and "." not in item and item not in example_names():
        hint = suggest(item, [*SIZES, *example_names()])
        hint = f"Give study.family({item!r}) for that family." if item in SIZES else hint
        raise ProblemError(f"{item!r} is no file and no example. {hint}")
    item = load(item) if isinstance(item, str | os.PathLike) else item
    item = item.case() if isinstance(item, Model) else item
    pair = (item.problem, item.x0) if isinstance(item, Case) else item
    if not (isinstance(pair, tuple | list) and len(pair) == 2 and isinstance(pair[0], Problem)):
        raise ProblemError(f"{label} must be a file, a Case, a Model or a pair (problem, x0).")
    if pair[1] is None:
        raise ProblemError(f"{label} has no x0, and a study needs one.")
    problem, x0 = pair[0], read_state(f"x0 of {label}", pair[1], pair[0].system)
    return Task(label, (problem, x0), digest_of(to_json(document_of(problem) | {"x0": x0})))
