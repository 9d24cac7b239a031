"""Check each action of a controller against the switching rules and the limits on inputs."""

from __future__ import annotations

import math
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from hybridctl._arrays import Array
from hybridctl._errors import InfeasibleError, SolverError, fault
from hybridctl._form.automaton import Automaton
from hybridctl._form.history import History
from hybridctl._form.rows import Rows
from hybridctl._model.features import RULES
from hybridctl._model.profiles import Profiles
from hybridctl._model.switching import Ruleset
from hybridctl._problem.problem import Problem
from hybridctl._problem.roundoff import allowance, resting_sizes
from hybridctl._problem.timeline import Timeline, advanced
from hybridctl._strategy.interfaces import Action
from hybridctl._tolerances import REFEREE


class LoopState(NamedTuple):
    """The state of a closed loop before step `k`, apart from x. `mode` is the last one applied."""

    k: int
    mode: int | None
    history: History
    nodes: tuple[int, ...] | None  # in the referee's automata; None once they no longer apply
    overrides: Profiles  # the profiles that replace the problem's own, with row 0 this step's


class Referee:
    """Checks the actions of one run. `steps` is the run's length, or None if it has no set end."""

    def __init__(self, problem: Problem, controller: str, steps: int | None) -> None:
        self._problem, self._controller = problem, controller
        self._every_mode = problem.system._numbering.every
        self._shape = (problem.system.n_inputs,)
        self._has_rules = not RULES.isdisjoint(problem.features)
        self.always_allowed = () if self._has_rules else self._every_mode
        self._automata: list[tuple[Ruleset, Automaton]] = []
        self._timeline: Timeline | None = None
        self._largest = [0.0] * problem.system.n_inputs  # of each input so far
        structure = problem._structure
        self._own = (
            _stateless(problem.rows, self._on_states({})) if structure.matrices.n_rows else []
        )
        if self._has_rules and steps is not None and steps <= problem.horizon:
            self._automata = problem._rules.automata
        nodes = tuple(automaton.start for _, automaton in self._automata)
        self.start = LoopState(0, problem.initial_mode, problem._rules.history(), nodes or None, {})

    @property
    def timeline(self) -> Timeline:
        if self._timeline is None:
            self._timeline = Timeline(self._problem._data)
        return self._timeline

    def _on_states(self, overrides: Profiles) -> set[str]:
        """Return the names of the rows whose coefficients on the state are not always the same."""
        return {
            name
            for block in self._problem._structure.blocks
            if block.x is not None and (block.x.moving or f"{block.stem}_x" in overrides)
            for name in block.names
        }

    def allowed(self, at: LoopState) -> Sequence[int]:
        """Return the modes that the rules admit."""
        if at.nodes is not None:
            return self._problem._rules.open_modes(at.k, at.nodes)
        if modes := at.history.allowed():
            return modes
        raise InfeasibleError(
            f"The switching rules leave no mode for step {at.k}, after the modes that "
            f"{self._controller!r} chose. Loosen them, or look further ahead."
        )

    def after(self, at: LoopState, mode: int) -> LoopState:
        """Return the loop's state after a mode was applied, whether or not it was allowed."""
        k, _, history, nodes, overrides = at
        if self._has_rules:
            history = history.after(mode)
        if nodes is not None:
            pairs = list(zip(self._automata, nodes, strict=True))
            nodes = tuple(int(x.successor[node, ruleset.own(mode)]) for (ruleset, x), node in pairs)
            alive = (
                j >= 0 and x.live[k + 1, j] for ((_, x), _), j in zip(pairs, nodes, strict=True)
            )
            nodes = nodes if all(alive) else None
        if overrides:
            overrides = advanced(overrides)
        return tuple.__new__(
            LoopState, (k + 1, mode, history, nodes, overrides)
        )  # at half the time

    def check(
        self, at: LoopState, action: Any, allowed: Sequence[int], states: tuple[Array, Array]
    ) -> tuple[int, Array]:
        """Return the mode and input of a legal action, or raise `SolverError`.

        `states` are the run's first and its present one, which give the inputs their sizes.
        """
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
            choices = f"; allowed were {tuple(allowed)}" if len(allowed) <= 20 else ""
            raise self._fault(at, f"chose mode {mode}, which {self._reason(at, mode)}{choices}")
        if not math.isfinite(sum(u.tolist())):
            raise self._fault(at, f"gave the input {u}, which is not finite (an overflow?)")
        if (at.overrides and (self._own or len(u))) or (
            self._own and at.k >= self._problem.horizon
        ):
            rows = self.timeline.at(at.k, 1, at.overrides).rows.at(0)
            mine = _stateless(rows, self._on_states(at.overrides)) if at.overrides else self._own
            u = self._within_limits(at, rows, 0, mine, Action(mode, u), states)
        elif self._own:
            rows = self._problem.rows.at(at.k)
            u = self._within_limits(at, rows, at.k, self._own, Action(mode, u), states)
        return mode, u

    def _within_limits(
        self,
        at: LoopState,
        rows: Rows,
        k: int,
        mine: list[int],
        action: Action,
        states: tuple[Array, Array],
    ) -> Array:
        """Check some rows at their time k, and clip an input that is all but inside its bounds."""
        mode, u = action
        shift = rows.shift_in(mode)
        values, low, high = (rows.G.dot(u) + shift).tolist(), rows.low[k], rows.high[k]
        largest = list(map(max, self._largest, map(abs, u.tolist())))
        lows, highs = low.tolist(), high.tolist()
        if any(not lows[j] <= values[j] <= highs[j] and rows.mode[j] in (-1, mode) for j in mine):
            data = self._problem._data
            x = np.abs([*states, data.profiles["x_ref"][0]]).max(axis=0)
            sizes = np.append(x, largest + np.abs(data.profiles["u_ref"][0]))
            resting = resting_sizes(self._problem.system, rows, sizes)
            clipped = np.minimum(np.maximum(u, rows.u_low[k]), rows.u_high[k])
            u = np.where(np.abs(u - clipped) <= REFEREE * resting[len(x) :], clipped, u)
            limits = np.clip(values := rows.G.dot(u) + shift, low, high)
            room = allowance(REFEREE, rows.sizes(sizes) + abs(shift), limits, rows.sizes(resting))
            for j in mine:
                if abs(values[j] - limits[j]) > room[j] and rows.mode[j] in (-1, mode):
                    what = f"chose mode {mode}" + f" and the input {u}" * bool(len(u))
                    limit = rows.names[j].replace("the bounds", "the input bounds", 1)
                    raise self._fault(at, f"{what}, outside {limit} ({low[j]:g} to {high[j]:g})")
            u = np.minimum(np.maximum(u, rows.u_low[k]), rows.u_high[k])
        self._largest = largest
        return u

    def _reason(self, at: LoopState, mode: int) -> str:
        if mode not in self._every_mode:
            return "does not exist"
        if (broken_rule := at.history.broken_rule(mode)) is None:
            return "leaves no way to obey the rules to the end"
        rule, j = broken_rule
        owner = "" if j is None else f" of the device {self._problem.system.devices[j].name!r}"
        return f"breaks the rule {rule}{owner}"

    def _fault(self, at: LoopState, what: str) -> SolverError:
        return fault(f"At step {at.k}, the controller {self._controller!r} {what}.")


def _stateless(rows: Rows, others: set[str]) -> list[int]:
    """Return the hard rows in which no state takes part: only the controller can break those.

    It leaves out those whose names are among the `others`.
    """
    found = ~rows.on_state & ~rows.has_state & (rows.soft == np.inf)
    return [j for j in np.flatnonzero(found).tolist() if rows.names[j] not in others]
