"""A controller as a python-control input/output system."""

from __future__ import annotations

from typing import Any

import numpy as np

from hybridctl._arrays import Array
from hybridctl._errors import HybridctlError, ProblemError, import_extra
from hybridctl._loop.referee import Referee
from hybridctl._loop.simulator import check_horizon, design_policy
from hybridctl._problem.problem import Problem
from hybridctl._strategy.interfaces import Controller, Policy, Step, check_support, name_of
from hybridctl._strategy.registry import DEFAULT_CONTROLLER, Spec, make_controller


def to_iosystem(
    problem: Problem,
    controller: Spec | Controller = DEFAULT_CONTROLLER,
    *,
    name: str = "controller",
) -> Any:
    """Return a controller as a discrete-time system for python-control's `interconnect`.

    Its inputs are the plant's n states, by their names. Its outputs are "mode" and the m inputs.
    Its own two states, the step and the last mode, must start at zero. The controller is designed
    for the state that it sees at step 0, and its actions are checked as in the Simulator. It
    needs the extra `control`.
    """
    control, system = import_extra("control", "control"), problem.system
    loop = _Loop(problem, make_controller(controller))
    return control.nlsys(
        loop.update,
        loop.output,
        inputs=list(system.state_names),
        outputs=["mode", *system.input_names],
        states=["step", "last_mode"],
        dt=system.dt or True,
        name=name,
    )


class _Loop:
    """Makes a policy look like a pure function.

    An interconnection calls `output` several times a step, from zeros, until it repeats exactly,
    and then calls `update` with the true state. So answers are remembered within a step, and a
    failure is raised only by `update`, which ends the run before any stand-in takes effect.
    """

    _policy: Policy
    _referee: Referee

    def __init__(self, problem: Problem, controller: Controller) -> None:
        check_support(controller, problem)
        self._problem, self._controller, self._k = problem, controller, -1
        self._answers: dict[bytes, Array | HybridctlError] = {}

    def output(self, _time: float, own: Array, x: Array, _params: object) -> Array:
        answer = self._answer(own, x)
        return self._stand_in(own) if isinstance(answer, HybridctlError) else answer.copy()

    def update(self, _time: float, own: Array, x: Array, _params: object) -> Array:
        if isinstance(answer := self._answer(own, x), HybridctlError):
            raise answer
        return np.array([own[0] + 1, answer[0]])

    def _stand_in(self, own: Array) -> Array:
        return np.append(own[1], np.zeros(self._problem.system.n_inputs))

    def _answer(self, own: Array, x: Array) -> Array | HybridctlError:
        k, previous = round(own[0]), round(own[1])
        if k != self._k:
            if k not in (0, self._k + 1):
                raise ProblemError(
                    f"The controller got step {k} after step {self._k}. Start its states at zero."
                )
            if k:
                check_horizon(self._policy, name_of(self._controller), k)
                self._referee.record(previous)
            self._k, self._answers = k, {}
        if k and k == self._policy.horizon:  # python-control wants an output at the last time too
            return self._stand_in(own)
        if (key := x.tobytes()) not in self._answers:
            try:
                self._answers[key] = self._act(k, np.array(x, float), previous)
            except HybridctlError as error:
                self._answers[key] = error
        return self._answers[key]

    def _act(self, k: int, x: Array, previous: int) -> Array:
        if k == 0:
            self._policy = design_policy(self._controller, self._problem, x, 1)
            self._referee = Referee(self._problem, name_of(self._controller), self._policy.horizon)
            self._answers.clear()  # they came from the policy of another x0
        allowed = self._referee.allowed(k)
        step = Step(k, x, previous if k else self._problem.switching.initial_mode, allowed)
        return np.append(*self._referee.check(k, self._policy.act(step), allowed))
