"""The user's part of a problem that a model was lowered to.

The first states, inputs and devices of such a problem are the user's. The last ones were added, as
for a total or a peak so far. A loop carries those itself: they are never measured or disturbed.
"""

from __future__ import annotations

from typing import Any

from hybridctl._equations.model import Model
from hybridctl._equations.view import View
from hybridctl._errors import ProblemError
from hybridctl._problem.problem import Problem


def view_of(problem: Problem) -> View | None:
    """Return the view of a problem that a model was lowered to, and None for any other."""
    view: View | None = problem._view
    return view


def own_sizes(problem: Problem) -> tuple[int, int, int]:
    """Return how many states, inputs and devices are the user's."""
    system, view = problem.system, view_of(problem)
    if view is None:
        return *system._sizes[1:], len(system.devices)
    return view.states, view.inputs, view.devices


def check_problem(problem: Any) -> Problem:
    """Return a Problem, or the one that a model lowers to, and refuse anything else."""
    if isinstance(problem, Model):
        return problem.case().problem
    if not isinstance(problem, Problem):
        hint = " Give its .problem." if hasattr(problem, "problem") else ""
        raise ProblemError(f"problem must be a Problem, got {type(problem).__name__}.{hint}")
    return problem
