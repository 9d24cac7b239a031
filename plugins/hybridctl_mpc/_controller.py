"""The controller "mpc"."""

from __future__ import annotations

import dataclasses
import time
from array import array
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

import hybridctl as hc
from hybridctl.kit import Windows, check_count, check_flag, check_support


@dataclass(frozen=True, kw_only=True)
class MPC(hc.Controller):
    """At each step, design the inner controller from the measured state and take its first action.

    Dwell times carry over from plan to plan. `max_switches` and `max_uses` hold over every N
    steps in a row, where N is the problem's horizon. Past that horizon, the references and
    per-step weights keep their last row.

    Parameters
    ----------
    inner : str, mapping or Controller
    horizon : int, optional
        The look-ahead, by default the problem's horizon. Qf weighs its last state.
    shrinking : bool
        Plan to the problem's fixed end instead: exact feedback for a finite task.
    node_limit, time_limit : optional
        The budget of each step. They set the inner controller's options of the same names.
    on_infeasible : "raise" or "relax"
        What to do when no plan keeps the state bounds: end the run with an error that carries it,
        or plan that step without them. The rules and the input bounds always hold.
    """

    name = "mpc"
    supports = frozenset(hc.Feature)

    inner: str | Mapping[str, Any] | hc.Controller = "branch-and-bound"
    horizon: int | None = None
    shrinking: bool = False
    node_limit: int | None = None
    time_limit: float | None = None
    on_infeasible: str = "raise"

    def __post_init__(self) -> None:
        if self.horizon is not None:
            object.__setattr__(self, "horizon", check_count("horizon", self.horizon, 1))
        if check_flag("shrinking", self.shrinking) and self.horizon is not None:
            raise hc.ProblemError(
                "A shrinking horizon ends where the problem's does: drop horizon."
            )
        if self.on_infeasible not in ("raise", "relax"):
            raise hc.ProblemError(
                f"on_infeasible must be 'raise' or 'relax', got {self.on_infeasible!r}."
            )
        inner: Any = hc.make_controller(self.inner)
        given = {"node_limit": self.node_limit, "time_limit": self.time_limit}
        if budget := {key: value for key, value in given.items() if value is not None}:
            for key in budget.keys() - getattr(inner, "__dataclass_fields__", {}).keys():
                raise hc.ProblemError(f"The inner controller {inner.name!r} has no option {key}.")
            inner = dataclasses.replace(inner, **budget)
        object.__setattr__(self, "inner", inner)

    def design(self, problem: hc.Problem, x0: hc.Array) -> hc.Policy:
        """Return the policy, which makes its first plan at its first step."""
        inner = hc.make_controller(self.inner)
        check_support(inner, problem)
        lookahead = None if self.shrinking else self.horizon or problem.horizon
        policy = _Replanner(inner, Windows(problem, lookahead), self.on_infeasible == "relax")
        policy.horizon = problem.horizon if self.shrinking else None
        policy.lookahead = lookahead
        return policy


class _Replanner(hc.Policy):
    def __init__(self, inner: hc.Controller, windows: Windows, relax: bool) -> None:
        self._inner, self._windows, self._relax = inner, windows, relax
        self._k = 0
        self._previous: hc.Policy | None = None  # the plan of the step before
        self._latest: hc.Policy | None = None
        self._seconds = array("d")
        self._totals: dict[str, int] = {}
        self._relaxed: list[int] = []

    @property
    def stats(self) -> dict[str, Any]:  # type: ignore[override]
        relaxed = {"relaxed_steps": np.array(self._relaxed, int)} if self._relax else {}
        return {"step_seconds": np.array(self._seconds), **self._totals, **relaxed}

    def act(self, step: hc.Step) -> hc.Action:
        started = time.perf_counter()
        if step.k != self._k:
            if step.k != self._k + 1 or step.previous_mode is None:
                raise hc.ProblemError(f"'mpc' got step {step.k} after step {self._k}.")
            self._windows.advance(step.previous_mode)
            self._k, self._previous = step.k, self._latest
        window, plan = self._plan(step)
        if step.k == 0 and self.horizon is not None:  # the first window is the whole problem
            self.lower_bound = None if self._relaxed else plan.lower_bound
            self.tolerance = plan.tolerance
        allowed = window.automaton.modes(0, window.automaton.start)
        action = plan.act(hc.Step(0, step.x, step.previous_mode, allowed))
        self._latest = plan
        for key in ("nodes", "tables", "limited_steps"):
            if key in plan.stats:
                self._totals[key] = self._totals.get(key, 0) + plan.stats[key]
        self._seconds.append(time.perf_counter() - started)
        return action

    def _plan(self, step: hc.Step) -> tuple[hc.Problem, hc.Policy]:
        window = None
        try:
            window = self._windows.current(step.allowed_modes, x=step.x)
            return window, self._inner.redesign(window, step.x, self._previous)
        except (hc.InfeasibleError, hc.SolverError) as error:
            bounded = window is not None and hc.Feature.STATE_BOUNDS in window.features
            if not (bounded and self._relax):
                hint = " To go on without the state bounds, set on_infeasible='relax'." * bounded
                raise type(error)(f"'mpc' has no plan at step {step.k}. {error}{hint}") from error
        self._relaxed.append(step.k)
        window = self._windows.current(step.allowed_modes, state_bounds=False)
        return window, self._inner.redesign(window, step.x, self._previous)
