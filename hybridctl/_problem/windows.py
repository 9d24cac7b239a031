"""The problems that a replanning controller solves as a run goes on."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from hybridctl._arrays import Array, frozen
from hybridctl._errors import ProblemError
from hybridctl._form.graphs import Graphs
from hybridctl._form.history import History
from hybridctl._form.start import Present, Start
from hybridctl._model.features import Feature
from hybridctl._model.profiles import Profiles
from hybridctl._problem.course import Course, Timeline
from hybridctl._problem.memory import history_from, history_to, read_array
from hybridctl._problem.problem import Problem, assemble
from hybridctl._problem.reading import read_horizon
from hybridctl._problem.sizes import couplings, memory_caps
from hybridctl._tolerances import ROUND_OFF

_KEPT_STARTS = 256  # with their automata, for later windows that start alike


class _Shared:
    """What all the windows of a run have in common, and what the last one hands to the next."""

    def __init__(self, problem: Problem, horizon: int | None) -> None:
        self.problem, self.horizon = problem, horizon
        self.timeline = Timeline(problem._course)
        self.graphs = Graphs(problem._course.still.book, horizon or problem.horizon, True)
        self._starts: dict[object, Start] = {}
        self._course, self._origin = problem._course, object()
        self._first: Problem | None = None

    def start(self, history: History, horizon: int, first: tuple[int, ...] | None) -> Start:
        key = history.mode, history.runs, horizon, first
        if (start := self._starts.get(key)) is None:
            start = Start(self.graphs, Present.of(history, horizon), horizon, first)
            if len(self._starts) >= _KEPT_STARTS:
                self._starts.clear()
            if self.horizon is not None and not history.length:
                self._starts[key] = start
        return start

    def window(self, course: Course, start: Start, seen: Array | None, told: bool) -> Problem:
        last, self._course = self._course, course
        alike = course.still is last.still and course.weights is last.weights
        if not alike or course.horizon != last.horizon:
            self._origin = object()
        window = assemble(course, start, self._origin, seen)
        if self.horizon is None and not told:  # the steps that are left are the first window's
            if self._first is None:
                self._first = window
            elif course.horizon < self._first.horizon and course.still is self._first._course.still:
                course.known["whole"] = self._first
        return window


class Windows:
    """Cut a problem into the look-ahead problems of a run, one step after another.

    A window is a `Problem` whose step 0 is the present. The time served in the current mode and
    the budgets spent are in its `automaton` and `tracks`; of the past, its `switching` shows only
    the last mode.

    Parameters
    ----------
    problem : Problem
    horizon : int or None
        The length of every window, or None for windows that all end where the problem does.
    """

    __slots__ = ("_expected", "_history", "_k", "_shared")

    def __init__(self, problem: Problem, horizon: int | None) -> None:
        horizon = horizon and read_horizon(problem.system, horizon)
        capped = problem.features & {Feature.MAX_SWITCHES, Feature.MAX_USES}
        if horizon is not None and horizon > problem.horizon and capped:
            raise ProblemError(
                f"A look-ahead of {horizon} steps is longer than the {problem.horizon} steps that "
                f"{' and '.join(sorted(capped))} spans. Shorten it."
            )
        self._shared, self._k = _Shared(problem, horizon), 0
        self._history = problem._course.still.book.start()
        self._expected: Array | None = None  # (2, n): the next state, and the size of its terms

    def advance(self, mode: int) -> None:
        """Record the mode that was applied, and move on by a step.

        A mode that breaks the rules is taken as a fact, and its dwell counts anew.
        """
        self._history = self._history.after(mode)
        self._k += 1

    def copy(self) -> Windows:
        """Return windows at the same step, which can move on while these stay."""
        other = Windows.__new__(Windows)
        other._shared, other._k = self._shared, self._k
        other._history, other._expected = self._history, self._expected
        return other

    def current(
        self,
        first_modes: tuple[int, ...] | None,
        *,
        state_bounds: bool = True,
        x: Array | None = None,
        profiles: Profiles | None = None,
    ) -> Problem:
        """Return the present window, whose step 0 may take only `first_modes`, if any are given.

        A mode that the rules cannot tell from one of those stays open too. `x` (n,) is the measured
        state, which `expect` may have foreseen. `profiles` replace the problem's own, as
        `Policy.foresee` gets them.
        """
        shared = self._shared
        horizon = shared.horizon or shared.problem.horizon - self._k
        course = shared.timeline.at(self._k, horizon, profiles or {})
        seen = None
        if x is not None and self._expected is not None:
            expected, sizes = self._expected
            seen = sizes * (np.abs(x - expected) <= ROUND_OFF * sizes)
        start = shared.start(
            self._history, horizon, None if first_modes is None else tuple(first_modes)
        )
        window = shared.window(course, start, seen, bool(profiles))
        return window if state_bounds else _without_state_bounds(window)

    def expect(self, window: Problem, x: Array, mode: int, u: Array) -> None:
        """Note the action that was planned from `x` (n,) in the present window.

        Where the next state is the model's, the next window knows the size of its round-off. So
        a state that rests on a limit is not outside it, and a wild measurement leaves no trace.
        """
        course, self._expected = window._course, None
        if course.still.matrices.pieces:
            links, w = couplings(course), course.profiles["forecast"][0]
            sizes = links.A.dot(np.abs(x)) + links.B.dot(np.abs(u))
            if window._seen is not None:  # older round-off dies away as the plant's states do
                sizes = np.maximum(sizes, np.minimum(window._seen, links.A.dot(window._seen)))
            sizes = np.minimum(sizes, memory_caps(course))
            self._expected = np.array([window.system.step(x, mode, u, w), sizes])

    def memory(self) -> dict[str, Any]:
        """Return where the run is, as plain data."""
        return {"step": self._k, "expected": self._expected, **history_to(self._history)}

    def recall(self, memory: Mapping[str, Any]) -> None:
        """Go to where a run was, from its `memory`."""
        n, expected = self._shared.problem.system.n_states, memory["expected"]
        self._k, self._history = int(memory["step"]), history_from(self._history.book, memory)
        self._expected = None if expected is None else read_array("expected", expected, (2, n))


def _without_state_bounds(window: Problem) -> Problem:
    course, still = window._course, window._course.still
    free = {
        key: frozen(np.full((1, len(still.soft)), still.layouts[key].free))
        for key in ("x_min", "x_max")
    }
    profiles = {**course.profiles, **free}
    gone = {Feature.STATE_BOUNDS}
    if len(profiles["u_min"]) == len(profiles["u_max"]) == 1:
        gone.add(Feature.PER_STEP_BOUNDS)
    still = replace(still, features=still.features - gone)
    unbounded = Course(still, course.horizon, course.weights, profiles)
    return assemble(unbounded, window._start, object(), window._seen)
