"""The record of one run as it grows, and the Result that it ends in."""

from __future__ import annotations

import math
import time

import numpy as np

from hybridctl._arrays import Array, BoolArray, frozen
from hybridctl._errors import SolverError, TooLargeError, fault, overflow_error
from hybridctl._loop.result import Result, Status
from hybridctl._loop.stepper import Moment
from hybridctl._loop.verdict import Trajectory, broken_rows, judge
from hybridctl._problem.problem import Problem
from hybridctl._strategy.interfaces import Policy

MAX_TRAJECTORY = 200_000_000  # numbers


def check_length(problem: Problem, steps: int) -> None:
    """Refuse a run that is too long to record and check, or outlasts data with time stamps."""
    if problem._timing is not None:
        problem._timing.check_run(steps)
    _, n, m = problem.system._sizes
    if steps * max(n + m + 2, problem._structure.matrices.n_rows) > MAX_TRAJECTORY:
        raise TooLargeError(
            f"A run of {steps:,} steps is past the limit of {MAX_TRAJECTORY:,} recorded numbers. "
            "Run it in parts."
        )


class Record:
    """The `states`, `inputs` and `modes` of a run, of which `done` steps are filled in."""

    def __init__(
        self, problem: Problem, name: str, policy: Policy, x0: Array, steps: int, started: float
    ) -> None:
        self._problem, self._name, self.policy, self.done = problem, name, policy, 0
        self._started, self._designed = started, time.perf_counter()
        _, n, m = self._problem.system._sizes
        self.rows = np.ones((steps + 1, n + m + 1))  # [x u 1], which one product takes a step on
        self.states, self.inputs = self.rows[:, :n], self.rows[:-1, n:-1]
        self.modes = np.empty(steps, np.int64)
        self.states[0] = x0
        self._sensed: list[Array] | None = None  # the outputs and the estimates

    def note(self, now: Moment, reading: Array) -> None:
        """Keep the policy in charge at a step, and its outputs and estimate if it has a filter."""
        assert now.design is not None
        assert now.belief is not None
        self.policy = now.design.policy
        if now.belief.filtered is not None:
            estimate, k = now.belief.filtered["x"], now.at.k
            if self._sensed is None:
                self._sensed = [np.empty((len(self.modes), len(x))) for x in (reading, estimate)]
            self._sensed[0][k], self._sensed[1][k] = reading, estimate

    def _trajectory(self, steps: int) -> Trajectory:
        return self.states[: steps + 1], self.inputs[:steps], self.modes[:steps]

    def _broken(self, steps: int) -> BoolArray:
        ended = steps == self._problem.horizon and self.policy.lookahead is None
        return broken_rows(self._problem, self._trajectory(steps), ended)

    def finish(self, nominal: bool) -> Result:
        """Return the whole run. On the `nominal` plant, a broken limit is a fault."""
        broken = self._broken(self.done)
        if nominal and broken.any() and self._problem._view:
            self._make_exact()
            broken = self._broken(self.done)
        kept = not (broken.size and broken.any())
        if nominal and not (kept or self.policy.relaxed):
            raise self._fault(*np.argwhere(broken)[0].tolist())
        result = self._result(
            self.done, broken, nominal and kept and self.done == self._problem.horizon
        )
        if not math.isfinite(result.cost):
            raise overflow_error("the cost")
        return result

    def _make_exact(self) -> None:
        """Set what a Model's lowering added to its true values, which a plan has to round-off."""
        carry = self._problem._view.carry
        for k, mode in enumerate(self.modes.tolist() if carry else ()):
            x, u = self.states[k], self.inputs[k]
            self.inputs[k], self.states[k + 1] = carry(k, x, mode, u, self.states[k + 1], {})

    def _fault(self, k: int, j: int) -> SolverError:
        rows, who = self._problem.rows, f"the controller {self._name!r}"
        self.done = k if rows.on_state[j] else k + 1
        if not rows.on_state[j]:
            return fault(
                f"At step {k}, {who} broke {rows.names[j]}, by mode {self.modes[k]} and the input "
                f"{self.inputs[k]} at x({k}) = {self.states[k]}."
            )
        limit = rows.names[j].replace("the bounds", "the state bounds", 1)
        return fault(
            f"At step {k - 1}, {who} led the undisturbed plant out of {limit}, to "
            f"x({k}) = {self.states[k]}."
        )

    def partial(self) -> Result | None:
        """Return the run so far, cut to where its cost is still finite."""
        with np.errstate(all="ignore"):
            steps = self.done
            while not math.isfinite(self._problem.cost(*self._trajectory(steps))):
                if not steps:
                    return None
                steps = steps * 9 // 10
            return self._result(steps, self._broken(steps), False)

    def _result(self, steps: int, broken: BoolArray, provable: bool) -> Result:
        problem, run, policy = self._problem, self._trajectory(steps), self.policy
        cost, own = problem.cost(*run), policy.stats
        verdict: tuple[float | None, float | None, Status] = None, None, Status.HEURISTIC
        if provable and math.isfinite(cost):
            verdict = judge(problem, policy, self._name, cost, run)
        states, inputs, modes = run[0].copy(), run[1].copy(), run[2]
        seconds = time.perf_counter() - self._started - own.get("compile_seconds", 0.0)
        design = self._designed - self._started
        if policy.plan() is None:  # one that replans has compiled in its steps
            design -= own.get("compile_seconds", 0.0)
        return Result(
            frozen(np.arange(steps + 1.0) * (problem.system.dt or 1.0)),
            frozen(states),
            frozen(inputs),
            frozen(modes),
            cost,
            *verdict,
            {"seconds": seconds, "design_seconds": max(design, 0.0), **own},
            np.flatnonzero(broken.any(axis=1)) if broken.size else np.zeros(0, np.int64),
            self._name,
            problem,
            *(frozen(rows[:steps].copy()) for rows in self._sensed or ()),
        )
