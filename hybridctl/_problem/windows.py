"""The problems that a replanning controller solves as a run goes on."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any

import numpy as np

from hybridctl._errors import ProblemError
from hybridctl._form.automaton import Automaton, Graph, Run, reach
from hybridctl._form.history import History
from hybridctl._form.normal_form import NormalForm
from hybridctl._model.weights import Factors
from hybridctl._problem.problem import Feature, Problem, rows_from


class Windows:
    """Cut a problem into the look-ahead problems of a run, one step after another.

    A window is a `Problem` whose step 0 is the present. The time served in the current mode and
    the budgets spent are in its `automaton`; of the past, its `switching` shows only the last mode.

    Parameters
    ----------
    problem : Problem
    horizon : int or None
        The length of every window, or None for windows that all end where the problem does.
    """

    def __init__(self, problem: Problem, horizon: int | None) -> None:
        capped = problem.features & {Feature.MAX_SWITCHES, Feature.MAX_USES}
        if horizon is not None and horizon > problem.horizon and capped:
            raise ProblemError(
                f"A look-ahead of {horizon} steps is longer than the {problem.horizon} steps that "
                f"{' and '.join(sorted(capped))} spans. Shorten it."
            )
        self._problem, self._horizon, self._k = problem, horizon, 0
        self._history = History(problem.switching, problem.horizon)
        self._node = problem.automaton.start if horizon is None else 0
        self._seeds: list[Run] = []
        self._graph: Graph | None = None
        self._form: NormalForm | None = None
        self._known: dict[object, Problem] = {}
        data = (problem.x_ref, problem.u_ref, *problem._weights)
        moves = [np.flatnonzero((x != x[-1]).reshape(len(x), -1).any(axis=1)) for x in data]
        # From this step on the references and weights stand still, so all windows share a form.
        self._settled = max((int(steps[-1]) + 1 for steps in moves if len(steps)), default=0)

    def advance(self, mode: int) -> None:
        """Record the mode that was applied, and move on by a step."""
        if self._horizon is None:
            self._node = int(self._problem.automaton.successor[self._node, mode])
        self._history.advance(mode)
        self._k += 1
        if self._k <= self._settled:
            self._forget()

    def current(self, first_modes: tuple[int, ...], *, state_bounds: bool = True) -> Problem:
        """Return the present window, whose step 0 may take only `first_modes`."""
        window = self._shrunk() if self._horizon is None else self._receded(first_modes)
        if state_bounds:
            return window
        free = np.full(window.system.n_states, np.inf)
        bounds = replace(window.bounds, x_min=-free, x_max=free)
        features = window.features - {Feature.STATE_BOUNDS}
        return _derive(window, bounds=bounds, features=features, normal_form=window.normal_form)

    def _forget(self) -> None:
        self._form = None
        self._known.clear()

    def _cut(self, horizon: int, automaton: Automaton) -> Problem:
        mode = self._history.run.mode
        window = _steps_of(self._problem, self._k, horizon)
        switching = replace(window.switching, initial_mode=None if mode < 0 else mode)
        vars(window).update(switching=switching, automaton=automaton)
        return window

    def _shrunk(self) -> Problem:
        whole, k = self._problem.automaton, self._k
        live = reach(whole.successor, self._node, whole.live[k:])
        automaton = replace(whole, start=self._node, live=live, viable=whole.viable[k:])
        window = self._cut(self._problem.horizon - k, automaton)
        vars(window).update(normal_form=self._problem.normal_form.tail(k, automaton))
        return window

    def _receded(self, first_modes: tuple[int, ...]) -> Problem:
        assert self._horizon is not None
        graph, start = self._start(self._horizon)
        key = start, self._history.run.mode, first_modes
        if key in self._known:
            return self._known[key]
        open_nodes = np.ones_like(graph.viable)
        targets = graph.successor[start, list(first_modes)]
        open_nodes[1] = np.isin(np.arange(len(graph.successor)), targets)
        if graph.counted:
            # Steps that are still inside a cap's span early in the plan hold their share of it.
            spent = graph.left[:, start, None] - graph.left
            for ahead in range(1, self._horizon):
                left = self._history.left(ahead)[graph.counted, None]
                open_nodes[ahead] &= (spent <= left).all(axis=0)
        window = self._cut(self._horizon, graph.automaton(start, open_nodes))
        if self._form is None:
            self._form = window.normal_form
        vars(window).update(normal_form=replace(self._form, automaton=window.automaton))
        if not graph.counted:
            self._known[key] = window
        return window

    def _start(self, horizon: int) -> tuple[Graph, int]:
        """Return the graph and its present node, after growing the graph if it lacks the node."""
        problem, run, left = self._problem, self._history.run, self._history.left(horizon)
        while self._graph is None or (start := self._graph.node(run, left)) is None:
            self._seeds.append(run)
            rules, costs = problem.switching, problem.switch_cost
            self._graph = Graph(rules, costs, horizon, problem.horizon, self._seeds)
            self._forget()
        return self._graph, start


def _derive(problem: Problem, **changes: Any) -> Problem:
    """Return a copy with attributes replaced, unchecked. Its normal form is made anew."""
    derived = copy.copy(problem)
    vars(derived).pop("normal_form", None)
    vars(derived).update(changes)
    return derived


def _steps_of(problem: Problem, first: int, horizon: int) -> Problem:
    """Return the costs of `horizon` steps from `first` on. The caller sets the automaton."""

    def cut(array: Any) -> Any:
        return array if len(array) == 1 else rows_from(array, first, horizon)

    return _derive(
        problem,
        horizon=horizon,
        x_ref=rows_from(problem.x_ref, first, horizon + 1),
        u_ref=rows_from(problem.u_ref, first, horizon),
        _weights=tuple(map(cut, problem._weights)),
        _factors=Factors(*map(cut, problem._factors)),
    )
