"""The plan of one step: the inner controller's, a relaxed one, or the last one, shifted."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Mapping
from operator import add
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

import hybridctl as hc
from hybridctl.kit import Windows, check_support, least_violation, make_default, replay, widened
from hybridctl_mpc._schedule import Schedule

# Shares of the time that is left: for the first try where a relaxed plan may have to follow, and
# for each of that plan's two solves.
_FIRST_SHARE, _VIOLATION_SHARE, _COST_SHARE = 0.6, 0.5, 0.8
_JOINS: dict[str, Any] = {"nodes": add, "compile_seconds": add, "limited_steps": max}


class Plan(NamedTuple):
    """A `policy` for a `window` from the state `x`, with its first `action`.

    `relaxed` says that it passes a limit on the states. `late` says that the solve ran out of time,
    and that this is the last plan shifted by a step.
    """

    window: hc.Problem
    policy: hc.Policy
    x: hc.Array
    action: hc.Action
    relaxed: bool = False
    late: bool = False
    before: Mapping[str, Any] | None = None  # the figures of the solve for the least violation

    @property
    def stats(self) -> Mapping[str, Any]:
        """The policy's figures, with the work of the solve `before` it counted in."""
        own, before = self.policy.stats, self.before
        if before is None:
            return own
        shared = before.keys() & _JOINS.keys()
        return {**own, **{key: _JOINS[key](before[key], own.get(key, 0)) for key in shared}}

    @classmethod
    def of(cls, window: hc.Problem, policy: hc.Policy, step: hc.Step, **how: Any) -> Plan:
        """Return the plan with the policy's first action. A greedy policy can fail only here."""
        action = policy.act(hc.Step(0, step.x, step.previous_mode, window.first_modes))
        return cls(window, policy, step.x, action, **how)


class Planner:
    """Makes plans with an inner controller, each within `time_limit` if there is one.

    If that is the default one, with some `defaults` for its options, it is chosen anew for a window
    that it refuses.
    """

    def __init__(
        self,
        inner: hc.Controller,
        time_limit: float | None,
        relax: bool,
        defaults: Mapping[str, Any] | None = None,
    ) -> None:
        self._limit, self.relaxes, self._defaults = time_limit, relax, defaults
        self._checked: frozenset[hc.Feature] | None = None
        self._use(inner)

    def _use(self, inner: hc.Controller) -> None:
        self._inner = self._first = inner
        if self.relaxes:
            self._first = self._timed(self._limit and self._limit * _FIRST_SHARE)

    def _timed(self, seconds: float | None) -> hc.Controller:
        inner: Any = self._inner
        timed: hc.Controller = (
            inner if seconds is None else dataclasses.replace(inner, time_limit=seconds)
        )
        return timed

    def _with_share(self, share: float, started: float) -> hc.Controller:
        left = self._limit and max(self._limit - (perf_counter() - started), 1e-4)
        return self._timed(left and share * left)

    def prepare(self, window: hc.Problem) -> None:
        """Compile what the inner controller needs for a window, and for its relaxed form."""
        self._inner.prepare(window)
        if self.relaxes and (softened := self._softened(window, window.x_ref[0])):
            self._inner.prepare(softened)

    def plan(self, windows: Windows, step: hc.Step, overrides: Any, last: Plan | None) -> Plan:
        """Return the plan for a step, given the last step's."""
        started, previous = perf_counter(), last and last.policy
        window = windows.current(step.allowed_modes, x=step.x, profiles=overrides)
        if window.features is not self._checked:  # a new profile can bring a new feature
            if self._defaults is not None and not window.features <= self._inner.supports:
                self._use(make_default(window, **self._defaults))
            check_support(self._inner, window)
            self._checked = window.features
        try:
            return Plan.of(window, self._first.redesign(window, step.x, previous), step)
        except (hc.InfeasibleError, hc.SolverError) as error:
            failure: hc.HybridctlError = error
        if self.relaxes:
            try:
                if plan := self._relaxed(windows, window, step, overrides, previous, started):
                    return plan
            except (hc.InfeasibleError, hc.SolverError) as error:
                failure = error
        late = self._limit and perf_counter() - started > self._limit / 4
        if late and isinstance(failure, hc.SolverError):
            return Plan.of(window, _shifted_plan(window, last), step, late=True)
        relaxable = not self.relaxes and least_violation(window, step.x) is not None
        hint = " To plan for the least violation, set on_infeasible='relax'." * relaxable
        origin = " In its look-ahead, which counts from there:" * (step.k > 0)
        message = f"'mpc' has no plan at step {step.k}.{origin} {failure}{hint}"
        raise type(failure)(message) from failure

    def _softened(self, window: hc.Problem, x: hc.Array) -> hc.Problem | None:
        needed = {hc.Feature.SOFT_LIMITS, hc.Feature.PER_STEP_BOUNDS}
        return least_violation(window, x) if needed <= self._inner.supports else None

    def _relaxed(
        self,
        windows: Windows,
        window: hc.Problem,
        step: hc.Step,
        overrides: Any,
        previous: hc.Policy | None,
        started: float,
    ) -> Plan | None:
        """Plan for the least violation and then the least cost, or else without state bounds."""
        if (softened := self._softened(window, step.x)) is None:
            if hc.Feature.STATE_BOUNDS not in window.features:
                return None
            free = windows.current(step.allowed_modes, state_bounds=False, profiles=overrides)
            policy = self._with_share(_COST_SHARE, started).redesign(free, step.x, previous)
            return Plan.of(window, policy, step, relaxed=True)
        least = self._with_share(_VIOLATION_SHARE, started).redesign(softened, step.x, previous)
        run = replay(softened, least, step.x)
        wider = widened(window, run.states, run.inputs, run.modes)
        # `redesign` drops the first step of a warm start, so this one has an extra first step.
        start = Schedule(wider, np.append(run.modes[0], run.modes), None)
        start.stats = previous.stats if previous else {"phase": -1}
        with contextlib.suppress(hc.InfeasibleError, hc.SolverError):
            cheapest = self._with_share(_COST_SHARE, started).redesign(wider, step.x, start)
            return Plan.of(window, cheapest, step, relaxed=True, before=least.stats)
        return Plan.of(window, least, step, relaxed=True)


def _shifted_plan(window: hc.Problem, last: Plan | None) -> Schedule:
    """Return the last plan less its first step, or a schedule that only keeps the rules."""
    modes, inputs = getattr(last and last.policy, "modes", [window.initial_mode or 0] * 2), None
    if last is not None and window.system.n_inputs:
        with contextlib.suppress(hc.HybridctlError):
            inputs = replay(last.window, Unproven(last.policy), last.x).inputs[1:]
    policy = Schedule(window, np.append(modes[1:], modes[-1]), inputs)
    policy.stats = {"limited_steps": 1}
    return policy


class Unproven(hc.Policy):
    """Acts as another policy, but claims no bound, and need not keep the limits on the states."""

    relaxed = True

    def __init__(self, policy: hc.Policy) -> None:
        self._policy, self.horizon, self.stats = policy, policy.horizon, policy.stats

    def act(self, step: hc.Step) -> hc.Action:
        return self._policy.act(step)
