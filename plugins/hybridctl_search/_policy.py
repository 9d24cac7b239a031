"""The policy of a solve: the plan's actions, and feedback once the state leaves the plan."""

from __future__ import annotations

from functools import cached_property

import numpy as np

import hybridctl as hc
from hybridctl_plan import PlanPolicy, Pricer
from hybridctl_search._discrete.plant import price
from hybridctl_search._state import Search

_ON_PLAN = 1e-13  # a state this near the planned one, entry by entry, gets the planned action


class SteeredPlan(PlanPolicy):
    """The plan of a plant with inputs, with what the next window can use again."""

    def __init__(self, search: Search, modes: hc.IntArray, settled: bool) -> None:
        super().__init__(search.pricer, modes, settled=settled)
        self.kept = search.kept


class LightPlan(hc.Policy):
    """The plan of a plant with no input. Its feedback is worked out only if it is needed.

    Attributes
    ----------
    modes : (N,) ndarray of int
    """

    local = feasible = True

    def __init__(self, search: Search, modes: hc.IntArray, settled: bool) -> None:
        self.modes, self.horizon, self.kept = modes, len(modes), search.kept
        self._problem, self._plant, self._settled = search.problem, search.plant, settled
        self._planned: list[int] = modes.tolist()
        self._feedback: PlanPolicy | None = None

    @cached_property
    def _course(self) -> tuple[hc.Array, hc.Array]:
        """The planned states, and the round-off in each, which goes with its size so far."""
        states = np.empty(self._plant.x_ref.shape)
        price(self._plant, self.modes, states)
        return states, _ON_PLAN * np.maximum.accumulate(np.abs(states))

    def act(self, step: hc.Step) -> hc.Action:
        """Choose the mode for one step."""
        if self._feedback is None:
            if self._on_plan(step):
                return hc.Action(self._planned[step.k])
            self._feedback = self._feedback_at(step.k)
        return self._feedback.act(step)

    def _on_plan(self, step: hc.Step) -> bool:
        k = step.k
        if k and step.previous_mode != self._planned[k - 1]:
            return False
        if not k and step.x.tolist() == self._plant.x0.tolist():
            return True
        states, room = self._course
        return bool((np.abs(step.x - states[k]) <= room[k]).all())

    def _feedback_at(self, k: int) -> PlanPolicy:
        """Return the full policy, brought to step k along the plan."""
        problem, x0 = self._problem, self._plant.x0
        policy = PlanPolicy(Pricer(problem, x0), self.modes, settled=self._settled)
        states, nodes = self._course[0], problem.automaton.walk(self._planned)
        for j in range(k):
            previous = self._planned[j - 1] if j else problem.initial_mode
            policy.act(hc.Step(j, states[j], previous, problem.automaton.modes(j, nodes[j])))
        return policy
