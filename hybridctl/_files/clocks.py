"""The table [clock] of a problem file, and the series that it reads."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

from hybridctl._errors import ProblemError
from hybridctl._files.schema import LIMITS, SECTIONS, recased
from hybridctl._model.limits import each_constraint
from hybridctl._problem.problem import Problem
from hybridctl._time.clock import Clock
from hybridctl._time.series import TimeSeries
from hybridctl._time.sources import to_plain

_KEYS = ("start", "step", "timezone")


def read_clock(table: Any, changes: Any = None) -> Clock | None:
    """Return the clock of a table, or None for None. `changes` replace it, or some of its keys."""
    if changes is not None and not isinstance(changes, Mapping):
        return read_clock(changes)
    if isinstance(table, Clock) or table is changes is None:
        return table
    keys = {
        k: x
        for part in (table, changes)
        if part is not None
        for k, x in recased(part, _KEYS, "[clock]").items()
    }
    if missing := [key for key in _KEYS[:2] if key not in keys]:
        raise ProblemError(
            f'[clock] lacks {" and ".join(missing)}. It is like start = "2026-03-29 00:00", '
            'step = "15 min" and timezone = "Europe/Berlin".'
        )
    return Clock(**keys)


def with_series(document: dict[str, Any], problem: Problem) -> dict[str, Any]:
    """Put each profile that has time stamps in the place of its rows in a problem's document."""
    given = dict(problem._timing.arguments) if problem._timing else {}
    limits = [x[-1] for x in each_constraint(problem.system, *map(given.get, LIMITS))]
    rows = [row for key in LIMITS if key in given for row in document[key]]
    for row, limit in zip(rows, limits, strict=True):
        sides = {"min": limit.min, "max": limit.max}
        row |= {side: to_plain(x) for side, x in sides.items() if isinstance(x, TimeSeries)}
    for key, value in (given | (vars(given["bounds"]) if "bounds" in given else {})).items():
        if isinstance(value, TimeSeries):
            section = next((name for name, keys in SECTIONS.items() if key in keys), None)
            (document.setdefault(section, {}) if section else document)[key] = to_plain(value)
    return document


def cut_to_run(problem: Problem, steps: int) -> Problem:
    """Return the problem with just a run's rows of each series, which may go on for years."""
    if (timing := problem._timing) is None or not timing.arguments:
        return problem
    with warnings.catch_warnings(action="ignore"):  # they were given when it was made
        return problem.replace(**timing.rows(problem.system, problem.horizon, steps + 1))
