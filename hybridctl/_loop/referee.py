"""Check what a controller does and claims, trusting none of it."""

from __future__ import annotations

import contextlib
import math
import operator
from typing import Any

import numpy as np

from hybridctl._arrays import Array, IntArray
from hybridctl._errors import InfeasibleError, SolverError, TooLargeError, fault
from hybridctl._form.automaton import Automaton
from hybridctl._form.history import History
from hybridctl._loop.result import Status
from hybridctl._problem.problem import RULES, Feature, Problem, quadratic_cost, tracking_errors
from hybridctl._strategy.interfaces import Policy

BOUND_TOLERANCE = 1e-7  # of the size of the bound and of the quantity
_ROUND_OFF = 1e-12


class Referee:
    """Holds the actions of one run to the rules and the input bounds.

    `steps` is the run's length, or None if it has no set end.
    """

    def __init__(self, problem: Problem, controller: str, steps: int | None) -> None:
        self._problem, self._controller = problem, controller
        self._every_mode = tuple(range(problem.system.n_modes))
        self._shape = (problem.system.n_inputs,)
        self._bounded = Feature.INPUT_BOUNDS in problem.features
        self._history: History | None = None
        self._automaton: Automaton | None = None
        self._node = 0
        if problem.features & RULES:
            self._history = History(problem.switching, problem.horizon)
            if steps is not None and steps <= problem.horizon:
                with contextlib.suppress(TooLargeError):  # then dead ends are not foreseen
                    self._automaton = problem.automaton
                    self._node = self._automaton.start

    def allowed(self, k: int) -> tuple[int, ...]:
        """Return the modes that may be taken at step k."""
        if self._history is None:
            return self._every_mode
        if self._automaton is not None:
            return self._automaton.modes(k, self._node)
        if modes := self._history.allowed():
            return modes
        raise InfeasibleError(
            f"The switching rules leave no mode for step {k}, after the modes that "
            f"{self._controller!r} chose. Loosen them, or look further ahead."
        )

    def check(self, k: int, action: Any, allowed: tuple[int, ...]) -> tuple[int, Array]:
        """Return the mode and input of a legal action, or raise `SolverError`."""
        try:
            mode, u = operator.index(action.mode), np.asarray(action.u)
            if u.dtype.char != "d":
                u = u.astype(float, casting="same_kind")
            if u.shape != self._shape:
                u = u.reshape(self._shape)
        except (AttributeError, TypeError, ValueError):
            wanted = f"an Action with a whole mode and a real u of shape {self._shape}"
            raise self._fault(k, f"returned {action!r}, not {wanted}") from None
        if mode not in allowed:
            reason = self._why_not(mode)
            raise self._fault(k, f"chose mode {mode}, which {reason}; allowed were {allowed}")
        if not math.isfinite(sum(u.tolist())):
            raise self._fault(k, f"gave the input {u}, which is not finite (an overflow?)")
        if self._bounded:
            u = self._within_bounds(k, u)
        return mode, u

    def record(self, mode: int) -> None:
        """Note that a mode was applied."""
        if self._history is not None:
            self._history.advance(mode)
        if self._automaton is not None:
            self._node = int(self._automaton.successor[self._node, mode])

    def _within_bounds(self, k: int, u: Array) -> Array:
        low, high = self._problem.bounds.u_min, self._problem.bounds.u_max
        clipped: Array = np.minimum(np.maximum(u, low), high)
        if (clipped != u).any() and _outside(u, low, high, np.abs(u).max()).any():
            raise self._fault(k, f"gave the input {u}, outside the input bounds {low} to {high}")
        return clipped

    def _why_not(self, mode: int) -> str:
        if self._history is None or mode not in self._every_mode:
            return "does not exist"
        rule = self._history.objection(mode)
        return f"breaks the rule {rule}" if rule else "leaves no way to obey the rules to the end"

    def _fault(self, k: int, what: str) -> SolverError:
        return fault(f"At step {k}, the controller {self._controller!r} {what}.")


def _outside(values: Array, low: Array, high: Array, size: Any) -> Any:
    slack = BOUND_TOLERANCE * (size + np.minimum(np.abs(low), np.abs(high)))
    return (values < low - slack) | (values > high + slack)


def _term_sizes(problem: Problem, states: Array, inputs: Array) -> Array:
    """Bound the terms (K + 1, n) that each state was summed from: its round-off follows them."""
    system = problem.system
    A, B, c = (np.abs(part).max(axis=0) for part in (system.A, system.B, system.c))
    sizes: Array = np.abs(states) + np.abs(problem.x_ref).max(axis=0)
    driven = (np.abs(inputs) + np.abs(problem.u_ref).max(axis=0)) @ B.T + c
    sizes[1:] += sizes[:-1] @ A.T + driven
    return sizes


def broken_state_bounds(problem: Problem, states: Array, inputs: Array) -> IntArray:
    """Return the steps, from 1 on, whose state is outside the bounds."""
    if Feature.STATE_BOUNDS not in problem.features:
        return np.zeros(0, np.int64)
    size = np.maximum.accumulate(_term_sizes(problem, states, inputs))[1:]
    size += 1e-5 * size.max(axis=1, keepdims=True)  # a QP passes round-off from state to state
    outside = _outside(states[1:], problem.bounds.x_min, problem.bounds.x_max, size)
    return np.flatnonzero(outside.any(axis=1)) + 1


def _cost_noise(
    problem: Problem, states: Array, inputs: Array, modes: IntArray
) -> tuple[float, float]:
    """Return what round-off in a run would cost on its own, and the most that it can add."""
    e, v = map(np.abs, tracking_errors(problem, states, inputs))
    blur = 16 * np.finfo(float).eps
    weights, Qf = [np.abs(weight) for weight in problem._weights], np.abs(problem.Qf)
    de, dv = blur * _term_sizes(problem, states, inputs), blur * np.abs(inputs)
    alone, exact, blurred = (
        quadratic_cost(weights, Qf, errors[0], errors[1], modes)
        for errors in ((de, dv), (e, v), (e + de, v + dv))
    )
    return alone, blurred - exact + float(blur) * exact


def judge(
    problem: Problem, policy: Policy, name: str, cost: float, run: tuple[Array, Array, IntArray]
) -> tuple[float | None, float | None, Status]:
    """Set a policy's claim against the cost that it ran up: return the bound, gap and status."""
    if policy.lower_bound is None:
        return None, None, Status.HEURISTIC
    bound = max(float(policy.lower_bound), 0.0)
    allowance = (policy.tolerance + _ROUND_OFF) * cost
    if not -_ROUND_OFF * cost <= cost - bound <= allowance:
        floor, noise = _cost_noise(problem, *run)
        if not bound <= cost * (1 + 1e-7) + noise:
            raise fault(
                f"The controller {name!r} claims the lower bound {bound!r}, but its own run costs "
                f"{cost!r}. The bound is wrong, or the problem is too ill-conditioned for float64."
            )
        if cost <= floor:  # the cost is zero but for round-off
            return min(bound, cost), 0.0, Status.OPTIMAL
        allowance += min(noise, 1e-9 * cost)
    bound = min(bound, cost)
    status = Status.OPTIMAL if cost - bound <= allowance else Status.LIMIT
    return bound, (cost - bound) / cost if cost else 0.0, status
