"""The policy of "mpc": a new plan at each step, and what it carries from one to the next."""

from __future__ import annotations

import time
from array import array
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

import hybridctl as hc
from hybridctl.kit import Windows
from hybridctl_mpc._planner import Plan, Planner, Unproven
from hybridctl_mpc._schedule import Schedule

_TOTALS = ("nodes", "tables", "limited_steps", "compile_seconds")


class _PlannedStep(NamedTuple):
    """A step that was planned, with the windows as they stood at it."""

    k: int
    windows: Windows
    plan: Plan | None
    recalled: bool = False  # restored from a saved state, which has only the plan's modes


class Replanner(hc.Policy):
    """Plans at each step. A step that fails changes nothing, and a step may be repeated."""

    def __init__(self, planner: Planner, windows: Windows) -> None:
        self._planner, self._windows = planner, windows
        self._before: _PlannedStep | None = None
        self._now: _PlannedStep | None = None
        self._overrides: Mapping[str, hc.Array] | None = None
        self._seconds = array("d")
        self._totals: dict[str, float] = {}
        self._relaxed: list[int] = []

    @property
    def stats(self) -> dict[str, Any]:  # type: ignore[override]
        relaxed = {"relaxed_steps": np.array(self._relaxed, int)} if self._planner.relaxes else {}
        return {"step_seconds": np.array(self._seconds), **self._totals, **relaxed}

    def foresee(self, profiles: Mapping[str, hc.Array]) -> None:
        self._overrides = profiles

    def act(self, step: hc.Step) -> hc.Action:
        started = time.perf_counter()
        last = self._last(step)
        windows = (last.windows if last else self._windows).copy()
        if last is not None and step.previous_mode is not None:
            windows.advance(step.previous_mode)
        plan = self._planner.plan(windows, step, self._overrides, last and last.plan)
        windows.expect(plan.window, step.x, plan.action.mode, np.ravel(plan.action.u))
        self._before, self._now = last, _PlannedStep(step.k, windows, plan)
        self.relaxed = self.relaxed or plan.relaxed or plan.late
        if step.k == 0 and self.horizon is not None and not plan.relaxed:
            # The first of the shrinking windows is the whole problem.
            self.lower_bound, self.tolerance = plan.policy.lower_bound, plan.policy.tolerance
        if self.logging:
            self._log(step.k, plan, time.perf_counter() - started)
        return plan.action

    def _last(self, step: hc.Step) -> _PlannedStep | None:
        """Return the step before this one."""
        now = self._now
        if now is not None and step.k == now.k + 1 and step.previous_mode is not None:
            return now
        if step.k == 0:
            return None
        if now is None or step.k != now.k or self._before is None:
            raise hc.ProblemError(f"'mpc' got step {step.k} after step {now.k if now else 0}.")
        return self._before

    def _log(self, k: int, plan: Plan, seconds: float) -> None:
        stats, totals = plan.stats, self._totals
        for key in _TOTALS:
            if key in stats:
                totals[key] = totals.get(key, 0) + stats[key]
        self._seconds.append(seconds - stats.get("compile_seconds", 0.0))
        if plan.relaxed:
            self._relaxed.append(k)

    def plan(self) -> tuple[hc.Problem, hc.Policy] | None:
        if self._now is None or self._now.recalled or (plan := self._now.plan) is None:
            return None
        if not (plan.relaxed or plan.late):
            return plan.window, plan.policy
        policy = Unproven(plan.policy)
        policy.stats = plan.stats
        if plan.late:  # a bound of -inf gives the status "limit"
            policy.lower_bound = -np.inf
        return plan.window, policy

    def memory(self) -> dict[str, Any]:
        if self._now is None:
            return {}
        policy = self._now.plan and self._now.plan.policy
        figures = {} if policy is None else policy.stats
        return {
            "windows": self._now.windows.memory(),
            "modes": getattr(policy, "modes", None),
            "stats": {key: x for key, x in figures.items() if type(x) in (int, float, str)},
        }

    def recall(self, memory: Mapping[str, Any]) -> None:
        if not memory:
            return
        windows, plan = self._windows.copy(), None
        window = windows.current(None)
        windows.recall(memory["windows"])
        modes = np.array(memory["modes"] if memory["modes"] is not None else [], np.int64)
        if ((modes < 0) | (modes >= window.system.n_modes)).any() or modes.ndim != 1:
            raise hc.ProblemError("The last plan has a mode that the system lacks.")
        if len(modes):
            plan = Plan(window, Schedule(window, modes, None), window.x_ref[0], hc.Action(0))
            plan.policy.stats = dict(memory["stats"])
        self._now = _PlannedStep(int(memory["windows"]["step"]), windows, plan, recalled=True)
