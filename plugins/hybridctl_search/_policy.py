"""The policy of a solve: the plan's actions, and feedback once the state leaves the plan."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from functools import cached_property

import numpy as np

import hybridctl as hc
from hybridctl.kit import Windows, tolerances
from hybridctl_plan import PlanPolicy, Pricer
from hybridctl_plan.jit import load
from hybridctl_plan.preparing import load_kernels
from hybridctl_search._plant import schedule_cost
from hybridctl_search._search import Search
from hybridctl_search._settings import Settings

_ON_PLAN = 1e-13  # a state this near the planned one, entry by entry, gets the planned action
_DRIFT = 1e-9  # round-off that an unstable plant has magnified past this calls for a new plan


class SteeredPolicy(PlanPolicy):
    """The plan of a plant with inputs, with what the next window can use again."""

    def __init__(self, search: Search, modes: hc.IntArray, settled: bool) -> None:
        super().__init__(search.pricer, modes, settled=settled)
        self.kept = search.kept


class DiscretePolicy(hc.Policy):
    """The plan of a plant with no input. Its feedback is worked out only if it is needed.

    An unstable plant can magnify round-off until the plan no longer holds, with no disturbance at
    all. The rest is then planned anew, by `solve`, and the run has no proof.

    Attributes
    ----------
    modes : (N,) ndarray of int
    """

    local = feasible = True

    def __init__(
        self,
        search: Search,
        modes: hc.IntArray,
        settled: bool,
        solve: Callable[[Settings, hc.Problem, hc.Array], hc.Policy],
    ) -> None:
        self.modes, self.horizon, self.kept = modes, len(modes), search.kept
        self._problem, self._plant, self._settled = search.problem, search.plant, settled
        self._planned: list[int] = modes.tolist()
        self._settings, self._solve = search.settings, solve
        self._feedback: hc.Policy | None = None
        self._origin = 0  # the step that is the feedback's first
        self._last: hc.Array | None = None  # the last state, while no disturbance has come

    @staticmethod
    def prepare(problem: hc.Problem) -> None:
        """Compile or load the kernels that either policy could call."""
        load_kernels(problem)
        load(*[schedule_cost] * (not problem.system.n_inputs))

    @cached_property
    def _states(self) -> tuple[hc.Array, hc.Array]:
        """The planned states, and the size of each so far."""
        states = np.empty(self._plant.x_ref.shape)
        schedule_cost(self._plant, self.modes, states)
        return states, np.maximum.accumulate(np.abs(states))

    def act(self, step: hc.Step) -> hc.Action:
        """Choose the mode for one step."""
        if self._feedback is None or step.k < self._origin:
            self._feedback, self._origin = None, 0
            if self._on_plan(step):
                self._last = step.x
                return hc.Action(self._planned[step.k])
            self._feedback = self._replanned(step) or self._feedback_at(step.k)
        action = self._feedback.act(step._replace(k=step.k - self._origin))
        if self._origin:
            self.lower_bound = None
        return action

    def _on_plan(self, step: hc.Step) -> bool:
        k = step.k
        if not k:
            return step.x.tolist() == self._plant.x0.tolist() or self._near(step, _ON_PLAN)
        return step.previous_mode == self._planned[k - 1] and (
            self._near(step, _ON_PLAN) or (self._undisturbed(step) and self._near(step, _DRIFT))
        )

    def _near(self, step: hc.Step, share: float) -> bool:
        states, sizes = self._states
        return bool((np.abs(step.x - states[step.k]) <= share * sizes[step.k]).all())

    def _undisturbed(self, step: hc.Step) -> bool:
        """Whether the state is what the model makes of the last one."""
        if self._last is None or not step.k or step.previous_mode != self._planned[step.k - 1]:
            return False
        system, w = self._problem.system, self._problem.forecast[step.k - 1]
        expected = system.step(self._last, self._planned[step.k - 1], np.zeros(0), w, k=step.k - 1)
        return bool((np.abs(step.x - expected) <= tolerances.ROUND_OFF * np.abs(expected)).all())

    def _replanned(self, step: hc.Step) -> hc.Policy | None:
        """Return a new plan from a state that round-off alone has carried off this one."""
        if not (self._plant.rows.size and self._undisturbed(step)):
            return None
        windows = Windows(self._problem, None)
        for mode in self._planned[: step.k]:
            windows.advance(mode)
        settings = self._settings._replace(callback=None)
        with contextlib.suppress(hc.InfeasibleError, hc.SolverError):
            policy = self._solve(settings, windows.current(step.allowed_modes), step.x)
            self._origin = step.k
            return policy
        return None

    def _feedback_at(self, k: int) -> PlanPolicy:
        """Return the full policy, brought to step k along the plan."""
        problem, x0 = self._problem, self._plant.x0
        policy = PlanPolicy(Pricer(problem, x0), self.modes, settled=self._settled)
        states, nodes = self._states[0], problem.automaton.walk(self._planned)
        for j in range(k):
            previous = self._planned[j - 1] if j else problem.initial_mode
            policy.act(hc.Step(j, states[j], previous, problem.automaton.modes(j, nodes[j])))
        return policy
