"""The problems that a replanning controller solves as a run goes on."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hybridctl._arrays import Array, frozen
from hybridctl._errors import ProblemError
from hybridctl._form.graphs import Graphs
from hybridctl._form.history import History
from hybridctl._form.horizon_rules import HorizonRules, RuleState
from hybridctl._model.features import Feature
from hybridctl._model.modes import ModeSet
from hybridctl._model.profiles import Profiles
from hybridctl._problem.data import HorizonData
from hybridctl._problem.memory import history_from, history_to, read_array
from hybridctl._problem.problem import Problem, assemble
from hybridctl._problem.reading import by_mode, read_horizon
from hybridctl._problem.sizes import couplings, memory_caps
from hybridctl._problem.timeline import Timeline
from hybridctl._problem.timing import Timing
from hybridctl._tolerances import ROUND_OFF

_CACHED_RULES = 256  # with their automata, for later windows with the same rule state


class _WindowCache:
    """The graphs, rules and data that the windows of one run reuse."""

    def __init__(self, problem: Problem, horizon: int | None) -> None:
        self.problem, self.horizon = problem, horizon
        self.timeline = Timeline(problem._data)
        self.graphs = Graphs(problem._logic, horizon or problem.horizon, True)
        self._rules: dict[object, HorizonRules] = {}
        self._data, self._origin = problem._data, object()
        self._first: Problem | None = None
        timing = problem._timing
        self.timing = (
            None if timing is None else Timing(timing.clock._shifted(problem._first_step), {})
        )
        self.reach = math.inf if timing is None else timing.reach

    def rules(self, history: History, horizon: int, first: Sequence[int] | None) -> HorizonRules:
        key = history.mode, history.runs, horizon, first
        if (rules := self._rules.get(key)) is None:
            rules = HorizonRules(self.graphs, RuleState.of(history, horizon), horizon, first)
            if len(self._rules) >= _CACHED_RULES:
                self._rules.clear()
            if self.horizon is not None and not history.length:
                self._rules[key] = rules
        return rules

    def window(
        self, data: HorizonData, rules: HorizonRules, x0_scale: Array | None, overridden: bool
    ) -> Problem:
        last, self._data = self._data, data
        alike = data.structure is last.structure and data.weights is last.weights
        if not alike or data.horizon != last.horizon:
            self._origin = object()
        window = assemble(data, rules, self._origin, x0_scale)
        if (
            self.horizon is None and not overridden
        ):  # the steps that are left are the first window's
            if self._first is None:
                self._first = window
            elif data.horizon < self._first.horizon and data.structure is self._first._structure:
                data.cache["first window"] = self._first
        return window


class Windows:
    """Make the look-ahead problem of each step of a receding-horizon run.

    A window is a `Problem` whose step 0 is the present. The time served in the current mode and
    the budgets spent are in its `automaton` and `tracks`; of the past, its `switching` shows only
    the last mode.

    Parameters
    ----------
    problem : Problem
    horizon : int or None
        The length of every window, or None for windows that all end where the problem does.
    """

    __slots__ = ("_cache", "_expected", "_history", "_k")

    def __init__(self, problem: Problem, horizon: int | None) -> None:
        horizon = horizon and read_horizon(problem.system, horizon, by_mode(problem._data))
        capped = problem.features & {Feature.MAX_SWITCHES, Feature.MAX_USES}
        if horizon is not None and horizon > problem.horizon and capped:
            raise ProblemError(
                f"A look-ahead of {horizon} steps is longer than the {problem.horizon} steps that "
                f"{' and '.join(sorted(capped))} spans. Shorten it."
            )
        self._cache, self._k = _WindowCache(problem, horizon), 0
        self._history = problem._logic.start()
        self._expected: Array | None = None  # (2, n): the next state, and the size of its terms

    def advance(self, mode: int) -> None:
        """Record the mode that was applied, and move on by a step.

        A mode that breaks the rules is taken as a fact, and its dwell counts anew.
        """
        self._history = self._history.after(mode)
        self._k += 1

    def copy(self) -> Windows:
        """Return a copy at the same step. Advancing the copy leaves the original as it is."""
        other = Windows.__new__(Windows)
        other._cache, other._k = self._cache, self._k
        other._history, other._expected = self._history, self._expected
        return other

    def current(
        self,
        first_modes: Sequence[int] | None,
        *,
        state_bounds: bool = True,
        x: Array | None = None,
        profiles: Profiles | None = None,
    ) -> Problem:
        """Return the present window, whose step 0 may take only `first_modes`, if any are given.

        A mode that the rules cannot tell from one of those stays open too. `x` (n,) is the measured
        state, to compare with the prediction of `expect`. `profiles` replace the problem's own, in
        the form that `Policy.foresee` gets.
        """
        shared = self._cache
        horizon = shared.horizon or shared.problem.horizon - self._k
        data = shared.timeline.at(self._k, horizon, profiles or {})
        x0_scale = None
        if x is not None and self._expected is not None:
            expected, sizes = self._expected
            x0_scale = sizes * (np.abs(x - expected) <= ROUND_OFF * sizes)
        first = (
            first_modes
            if first_modes is None or type(first_modes) is ModeSet
            else tuple(first_modes)
        )
        rules = shared.rules(self._history, horizon, first)
        window = shared.window(data, rules, x0_scale, bool(profiles))
        window = window if state_bounds else _without_state_bounds(window)
        if shared.timing is not None:
            window._set(_timing=shared.timing, _first_step=self._k)
            if self._k >= shared.reach and not profiles:
                shared.timing.warn_of_the_end(int(shared.reach))
                shared.reach = math.inf
        return window

    def expect(self, window: Problem, x: Array, mode: int, u: Array) -> None:
        """Predict the next state from `x` (n,) and the action planned in the present window.

        For each entry of the next measurement that equals the prediction, the next window's
        `scales` include the size of the terms that it was summed from. So round-off does not put a
        state that lies on a limit outside it.
        """
        data, self._expected = window._data, None
        if data.structure.matrices.pieces:
            links, w = couplings(data), data.profiles["forecast"][0]
            sizes = links.A.dot(np.abs(x)) + links.B.dot(np.abs(u))
            if window._x0_scale is not None:  # older round-off dies away as the plant's states do
                sizes = np.maximum(
                    sizes, np.minimum(window._x0_scale, links.A.dot(window._x0_scale))
                )
            sizes = np.minimum(sizes, memory_caps(data))
            self._expected = np.array([window.system.step(x, mode, u, w, k=0), sizes])

    def memory(self) -> dict[str, Any]:
        """Return the step, the prediction and the state of the rules, as numbers and arrays."""
        return {"step": self._k, "expected": self._expected, **history_to(self._history)}

    def recall(self, memory: Mapping[str, Any]) -> None:
        """Restore the step, the prediction and the state of the rules from a `memory`."""
        n, expected = self._cache.problem.system.n_states, memory["expected"]
        self._k, self._history = int(memory["step"]), history_from(self._history.logic, memory)
        self._expected = None if expected is None else read_array("expected", expected, (2, n))


def _without_state_bounds(window: Problem) -> Problem:
    data, structure = window._data, window._structure
    free = {
        key: frozen(np.full((1, len(structure.soft)), structure.specs[key].free))
        for key in ("x_min", "x_max")
    }
    profiles = {**data.profiles, **free}
    gone = {Feature.STATE_BOUNDS}
    if len(profiles["u_min"]) == len(profiles["u_max"]) == 1:
        gone.add(Feature.PER_STEP_BOUNDS)
    structure = replace(structure, features=structure.features - gone)
    unbounded = HorizonData(structure, data.horizon, data.weights, profiles)
    return assemble(unbounded, window._rules, object(), window._x0_scale)
