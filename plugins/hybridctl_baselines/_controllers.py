"""The controllers "fixed-sequence" and "greedy"."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

import hybridctl as hc
from hybridctl.kit import Cursor, check_count, overflow_error

_SUPPORTS = frozenset(
    {
        hc.Feature.OFFSETS,
        hc.Feature.CROSS_WEIGHT,
        hc.Feature.REFERENCES,
        hc.Feature.SWITCH_COSTS,
        hc.Feature.DWELL_TIMES,
        hc.Feature.ALLOWED_CHANGES,
        hc.Feature.MAX_SWITCHES,
        hc.Feature.MAX_USES,
        hc.Feature.STATE_BOUNDS,
        hc.Feature.INPUT_BOUNDS,
        hc.Feature.FORECAST,
        hc.Feature.PRICES,
        hc.Feature.DEVICES,
        hc.Feature.DEVICE_RULES,
        hc.Feature.INITIAL_DWELL,
        hc.Feature.NESTED_WEIGHTS,
        hc.Feature.PER_STEP_BOUNDS,
        hc.Feature.SOFT_LIMITS,
        hc.Feature.CONSTRAINTS,
        hc.Feature.TERMINAL,
        hc.Feature.GUARDS,
    }
)


def _limits(problem: hc.Problem) -> str:
    """Return what a message calls the problem's rows."""
    named = {hc.Feature.CONSTRAINTS, hc.Feature.TERMINAL, hc.Feature.GUARDS}
    return "limits" if problem.features & named else "bounds"


@dataclass(frozen=True, kw_only=True)
class FixedSequence(hc.Controller):
    """Given or periodic modes, with the inputs that are optimal for them.

    Parameters
    ----------
    modes : sequence of int, optional
        N modes, or fewer to be repeated. By default the modes take turns, as far as the
        switching rules let them.
    """

    name = "fixed-sequence"
    supports = _SUPPORTS | {hc.Feature.MOVING_COEFFICIENTS}

    modes: Sequence[int] | None = None

    def __post_init__(self) -> None:
        if self.modes is not None:
            listed = list(self.modes) if np.iterable(self.modes) else [self.modes]
            if not listed:
                raise hc.ProblemError("modes is empty. Give at least one mode.")
            object.__setattr__(self, "modes", tuple(check_count("A mode", i) for i in listed))

    def design(self, problem: hc.Problem, x0: hc.Array) -> hc.Policy:
        """Find the inputs for the modes from `x0` (n,)."""
        if self.modes is not None and len(self.modes) > problem.horizon:
            raise hc.ProblemError(
                f"modes has {len(self.modes)} entries, but the horizon is {problem.horizon}."
            )
        return self.redesign(problem, x0, None)

    def redesign(self, problem: hc.Problem, x0: hc.Array, previous: hc.Policy | None) -> hc.Policy:
        """Do the same for a window, one step further into the period than the last."""
        from hybridctl_plan import PlanPolicy, Pricer

        phase = 0 if previous is None else previous.stats["phase"] + 1
        policy = PlanPolicy(
            Pricer(problem, x0), self._schedule(problem, phase), switch=False, settled=True
        )
        if not policy.feasible:
            raise hc.SolverError(
                f"'fixed-sequence' found no inputs that keep the {_limits(problem)} under these "
                "modes. Other modes may have some: try 'branch-and-bound'."
            )
        policy.stats = {"phase": phase}
        return policy

    def _schedule(self, problem: hc.Problem, phase: int) -> hc.IntArray:
        q, steps = problem.system.n_modes, np.arange(problem.horizon) + phase
        if self.modes is None:
            return problem.automaton.shortest_path(1.0 - np.eye(q)[steps % q])
        if max(self.modes) >= q:
            raise hc.ProblemError(f"modes has {max(self.modes)}, but the modes are 0 to {q - 1}.")
        modes: hc.IntArray = np.take(self.modes, steps, mode="wrap")
        if (k := len(problem.automaton.walk(modes)) - 1) < len(modes):
            raise hc.ProblemError(
                f"The given modes cannot obey the switching rules from step {k} (mode {modes[k]})."
            )
        return modes


class _GreedyPolicy(hc.Policy):
    def __init__(self, problem: hc.Problem, x0: hc.Array) -> None:
        from hybridctl_plan import Pricer

        self._pricer, self.horizon = Pricer(problem, x0), problem.horizon
        self._cursor = Cursor(problem.automaton)

    def act(self, step: hc.Step) -> hc.Action:
        k, form, plan = step.k, self._pricer.form, self._pricer.plan
        node, z = self._cursor.node(k, step.previous_mode), form.lift(k, step.x)
        # The normal form has moved later prices onto this step, and greedy is not to see them.
        final = None if form.potential is None else -form.potential[k + 1]
        least, action, n = math.inf, None, len(step.x)
        for mode in step.allowed_modes:
            plan.modes[k], plan.roots[k + 1] = mode, form.G[(k + 1) % len(form.G), mode]
            plan.roots[k + 1, :, n:] = 0
            cost = self._pricer.price(k, k + 1, z, final=final).cost
            if (cost := cost + form.automaton.cost[node, mode]) < least:
                least, action = cost, self._pricer.action(k)
        if action is None and not len(self._pricer.model.rows):
            raise overflow_error("the cost")
        if action is None:
            raise hc.SolverError(
                f"'greedy' found no action that keeps the {_limits(self._pricer.problem)} at step "
                f"{k}. A controller that looks further ahead may: try 'branch-and-bound'."
            )
        return action


@dataclass(frozen=True)
class Greedy(hc.Controller):
    """At each step, the mode and input with the least cost of that step and of the next state."""

    name = "greedy"
    supports = _SUPPORTS

    def design(self, problem: hc.Problem, x0: hc.Array) -> hc.Policy:
        """Return the policy, which does not depend on `x0` (n,)."""
        return _GreedyPolicy(problem, x0)
