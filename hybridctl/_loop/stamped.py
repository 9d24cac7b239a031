"""Read the profiles that a loop is given by its clock, where they have time stamps."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from hybridctl._model.labels import Labels
from hybridctl._model.stacks import Stack
from hybridctl._problem.coefficients import at_the_end, on_states
from hybridctl._problem.problem import Problem
from hybridctl._time.series import TimeSeries


def by_the_clock(
    problem: Problem, k: int, ahead: int, profiles: Mapping[str, Any]
) -> Mapping[str, Any]:
    """Return profiles with rows from step k on for each series, which must cover `ahead` steps."""
    if (clock := problem.clock) is None:
        return profiles
    structure, clock = problem._structure, clock._shifted(k)
    labels, found = Labels.of(problem.system, timed=True), dict(profiles)
    for name, value in profiles.items():
        spec, series = structure.specs.get(name), None
        if isinstance(value, Stack) and value.index is not None:
            series = labels.ordered(name, value, ("step", "")).items
        elif spec is not None and hasattr(value, "iloc"):
            series = labels.ordered(name, value, ("step", spec.unit))
        if not isinstance(series, TimeSeries):
            continue
        if on_states(structure, name):
            first = ahead if at_the_end(name) else int(name != "x_ref")
            rows = series.instants(clock, ahead + 1, first=first)
        else:
            rows = series.means(clock, ahead)
        found[name] = Stack("step", rows[:, 0] if isinstance(value, Stack) else rows)
    return found
