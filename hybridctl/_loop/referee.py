"""Hold a controller's actions to the rules and to the limits on inputs, trusting none of them."""

from __future__ import annotations

import math
import operator
from typing import Any, NamedTuple

import numpy as np

from hybridctl._arrays import Array, IntArray
from hybridctl._errors import InfeasibleError, SolverError, fault
from hybridctl._form.automaton import Automaton
from hybridctl._form.history import History
from hybridctl._form.rows import Rows
from hybridctl._model.features import RULES
from hybridctl._model.profiles import Profiles
from hybridctl._problem.course import Timeline
from hybridctl._problem.problem import Problem
from hybridctl._problem.sizes import scales
from hybridctl._tolerances import REFEREE


class Position(NamedTuple):
    """Where a run stands before step `k`. A step that fails leaves it as it was."""

    k: int
    mode: int | None
    history: History
    nodes: tuple[int, ...] | None  # in the referee's automata; None once they no longer apply
    told: Profiles  # those that replace the problem's own, from this step on


class Referee:
    """Checks the actions of one run. `steps` is the run's length, or None if it has no set end."""

    def __init__(self, problem: Problem, controller: str, steps: int | None) -> None:
        self._problem, self._controller = problem, controller
        self._every_mode = tuple(range(problem.system.n_modes))
        self._shape = (problem.system.n_inputs,)
        self._ruled = not RULES.isdisjoint(problem.features)
        self._lookouts: list[tuple[IntArray, Automaton]] = []
        self._timeline: Timeline | None = None
        H, _, _, _, soft, on_state, _ = problem._course.still.matrices.fields
        self._limited = len(H) > 0 and bool((~on_state & ~H.any(axis=1) & (soft == np.inf)).any())
        if self._ruled and steps is not None and steps <= problem.horizon:
            self._lookouts = problem._start.lookouts
        nodes = tuple(automaton.start for _, automaton in self._lookouts)
        self.start = Position(0, problem.initial_mode, problem._start.history(), nodes or None, {})

    @property
    def timeline(self) -> Timeline:
        if self._timeline is None:
            self._timeline = Timeline(self._problem._course)
        return self._timeline

    def allowed(self, at: Position) -> tuple[int, ...]:
        """Return the modes that may be taken."""
        if not self._ruled:
            return self._every_mode
        if at.nodes is not None:
            return self._problem._start.open_modes(at.k, at.nodes)
        if modes := at.history.allowed():
            return modes
        raise InfeasibleError(
            f"The switching rules leave no mode for step {at.k}, after the modes that "
            f"{self._controller!r} chose. Loosen them, or look further ahead."
        )

    def after(self, at: Position, mode: int) -> Position:
        """Return the position after a mode was applied, whether or not it was allowed."""
        k, _, history, nodes, told = at
        if self._ruled:
            history = history.after(mode)
        if nodes is not None:
            pairs = list(zip(self._lookouts, nodes, strict=True))
            nodes = tuple(int(x.successor[node, choice[mode]]) for (choice, x), node in pairs)
            alive = (
                j >= 0 and x.live[k + 1, j] for ((_, x), _), j in zip(pairs, nodes, strict=True)
            )
            nodes = nodes if all(alive) else None
        if told:
            told = {name: rows[1:] if len(rows) > 1 else rows for name, rows in told.items()}
        return Position(k + 1, mode, history, nodes, told)

    def check(
        self, at: Position, action: Any, allowed: tuple[int, ...], x0: Array
    ) -> tuple[int, Array]:
        """Return the mode and input of a legal action in a run from x0, or raise `SolverError`."""
        try:
            mode, u = operator.index(action.mode), np.asarray(action.u)
            if u.dtype.char != "d":
                u = u.astype(float, casting="same_kind")
            if u.shape != self._shape:
                u = u.reshape(self._shape)
        except (AttributeError, TypeError, ValueError):
            wanted = f"an Action with a whole mode and a real u of shape {self._shape}"
            raise self._fault(at, f"returned {action!r}, not {wanted}") from None
        if mode not in allowed:
            choices = f"; allowed were {allowed}" if len(allowed) <= 20 else ""
            raise self._fault(at, f"chose mode {mode}, which {self._why_not(at, mode)}{choices}")
        if not math.isfinite(sum(u.tolist())):
            raise self._fault(at, f"gave the input {u}, which is not finite (an overflow?)")
        if self._limited or (at.told and len(u)):
            u = self._within_limits(at, self.timeline.at(at.k, 1, at.told).rows, mode, u, x0)
        return mode, u

    def _within_limits(self, at: Position, rows: Rows, mode: int, u: Array, x0: Array) -> Array:
        """Check the rows that no state takes part in, and clip an input that is all but inside."""
        values = rows.G.dot(u) + rows.shift[mode % len(rows.shift)]
        outside = np.maximum(rows.low[0] - values, values - rows.high[0])
        if (outside <= 0).all():
            return u
        size = scales(self._problem, x0) + np.append(0 * x0, np.abs(u))
        mine = (rows.soft == np.inf) & ~rows.H.any(axis=1) & np.isin(rows.mode, (-1, mode))
        for j in np.flatnonzero(mine & (outside > REFEREE * (rows.sizes(size) + np.abs(values)))):
            boxed = rows.names[j].startswith("the bounds")
            limit = (
                f"the input bounds {rows.u_low[0]} to {rows.u_high[0]}" if boxed else rows.names[j]
            )
            chosen = (
                f"gave the input {u}"
                if boxed
                else f"chose mode {mode}" + f" and the input {u}" * bool(len(u))
            )
            raise self._fault(at, f"{chosen}, outside {limit}")
        clipped: Array = np.minimum(np.maximum(u, rows.u_low[0]), rows.u_high[0])
        return clipped

    def _why_not(self, at: Position, mode: int) -> str:
        if mode not in self._every_mode:
            return "does not exist"
        if (objection := at.history.objection(mode)) is None:
            return "leaves no way to obey the rules to the end"
        rule, j = objection
        owner = "" if j is None else f" of the device {self._problem.system.devices[j].name!r}"
        return f"breaks the rule {rule}{owner}"

    def _fault(self, at: Position, what: str) -> SolverError:
        return fault(f"At step {at.k}, the controller {self._controller!r} {what}.")
