"""The user's part of a problem that a model was lowered to.

The first states, inputs and devices of such a problem are the user's. The last ones were added, as
for a total or a peak so far. A loop carries those itself: they are never measured or disturbed.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, Protocol, TypeAlias

from hybridctl._arrays import Array
from hybridctl._errors import ProblemError
from hybridctl._problem.problem import Problem

Given: TypeAlias = Mapping[str, Any]  # a view's own record of the profiles given to a loop
Carry: TypeAlias = Callable[[int, Array, int, Array, Array, Given], tuple[Array, Array]]


class Lowerable(Protocol):
    """A model, which loops take in place of a Problem."""

    def case(self) -> Any:
        """Return the Case that it lowers to."""


class View(Protocol):
    """What a loop needs to know of a model."""

    @property
    def states(self) -> int:
        """How many of the states are the user's."""

    @property
    def inputs(self) -> int:
        """How many of the inputs are the user's."""

    @property
    def devices(self) -> int:
        """How many of the devices are the user's."""

    @property
    def x0(self) -> Array:
        """The default start, with the added states."""

    @property
    def carry(self) -> Carry | None:
        """From (k, x, mode, u, next x, given) to u and the next x, with the added entries exact."""

    def profiles(
        self, k: int, ahead: int, new: Mapping[str, Any], given: Given
    ) -> tuple[Mapping[str, Any], Given]:
        """Turn the user's profiles, whose row 0 is step k, into those of the problem."""

    def stale(self, k: int, ahead: int, given: Given) -> bool:
        """Whether `profiles` must be called at step k even though nothing is new."""

    def value(self, name: str, k: int, x: Array, mode: int, u: Array, given: Given) -> float:
        """Return the value at step k of a name that is no input or device."""


def view_of(problem: Problem) -> View | None:
    """Return the view of a problem that a model was lowered to, and None for any other."""
    return getattr(problem, "_view", None)


def own_sizes(problem: Problem) -> tuple[int, int, int]:
    """Return how many states, inputs and devices are the user's."""
    system, view = problem.system, view_of(problem)
    if view is None:
        return *system._sizes[1:], len(system.devices)
    return view.states, view.inputs, view.devices


def check_problem(problem: Any) -> Problem:
    """Return a Problem, or the one that a model lowers to, and refuse anything else."""
    if isinstance(problem, Problem):
        return problem
    if not isinstance(problem, type) and callable(getattr(problem, "case", None)):
        problem = problem.case().problem
    if not isinstance(problem, Problem):
        hint = " Give its .problem." if hasattr(problem, "problem") else ""
        raise ProblemError(f"problem must be a Problem, got {type(problem).__name__}.{hint}")
    return problem
