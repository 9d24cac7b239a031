"""What the other controllers lend to "miqp", on quadratic problems that they take."""

from __future__ import annotations

import contextlib
import math

import numpy as np

import hybridctl as hc
from hybridctl.kit import make_default
from hybridctl_miqp._box import Run
from hybridctl_miqp._stages import is_quadratic

_GIVING_UP = hc.SolverError, hc.TooLargeError, hc.UnsupportedProblemError
_PLAIN_SCHEDULES = 8


class Peers:
    """Each method gives nothing where they do not apply, and then loads no compiled code."""

    def __init__(self, problem: hc.Problem, x0: hc.Array) -> None:
        self._problem, self._x0 = problem, x0
        self.apply = (
            is_quadratic(problem)
            and problem.features <= hc.make_controller("fixed-sequence").supports
            and make_default(problem).name == "branch-and-bound"
        )
        self._compiled = 0.0
        self._compiled = self.compile_seconds()

    def compile_seconds(self) -> float:
        """Return the time that their kernels have taken to compile and load."""
        if not self.apply:
            return 0.0
        from hybridctl_plan.jit import compile_seconds

        return compile_seconds() - self._compiled

    def plain_run(self) -> Run | None:
        """Return the best run among the greedy one and those that stay in one mode."""
        if not self.apply:
            return None
        problem, runs = self._problem, []
        controllers = [hc.make_controller("greedy")]
        for mode in range(min(problem.system.n_modes, _PLAIN_SCHEDULES)):
            scores = np.tile(np.arange(problem.system.n_modes) != mode, (problem.horizon, 1))
            modes = problem.automaton.shortest_path(scores.astype(float))
            controllers.append(hc.make_controller("fixed-sequence", modes=modes))
        for controller in controllers:
            with contextlib.suppress(*_GIVING_UP):
                runs.append(hc.solve(problem, self._x0, controller))
        if not runs:
            return None
        best = min(runs, key=lambda run: run.cost)
        return Run(best.cost, np.hstack([best.states, np.pad(best.inputs, ((0, 1), (0, 0)))]))

    def searched_cost(self) -> float:
        """Return the cost that a short search reaches, or raise its `InfeasibleError`."""
        if self.apply:
            with contextlib.suppress(*_GIVING_UP):
                search = hc.make_controller("branch-and-bound", node_limit=100_000, time_limit=1)
                return hc.solve(self._problem, self._x0, search).cost
        return math.inf

    def follow(self, modes: hc.IntArray) -> tuple[float, hc.Policy] | None:
        """Return a schedule's cost, and the feedback that may also change its modes."""
        if self.apply:
            from hybridctl_plan import PlanPolicy, Pricer

            with contextlib.suppress(*_GIVING_UP):
                pricer = Pricer(self._problem, self._x0)
                if (cost := pricer.cost(modes)) < math.inf:
                    return cost, PlanPolicy(pricer, modes, settled=True)
        return None
