"""A controller as a python-control input/output system."""

from __future__ import annotations

from typing import Any

import numpy as np

from hybridctl._arrays import Array
from hybridctl._errors import HybridctlError, ProblemError, TooLargeError, import_extra
from hybridctl._loop.referee import LoopState
from hybridctl._loop.result import signal_names
from hybridctl._loop.stepper import Stepper, check_horizon
from hybridctl._model.modes import MAX_EXACT
from hybridctl._problem.problem import Problem
from hybridctl._strategy.default import make_default
from hybridctl._strategy.interfaces import Controller, check_support
from hybridctl._strategy.registry import Spec, make_controller


def to_iosystem(
    problem: Problem,
    controller: Spec | Controller | None = None,
    *,
    name: str = "controller",
) -> Any:
    """Return a controller as a discrete-time system for python-control's `interconnect`.

    Its inputs are the plant's n states, by their names. Its outputs are "mode" and the m inputs.
    Its own two states, the step and the last mode, must start at zero. The controller is designed
    for the state that it sees at step 0, and its actions are checked as in the Simulator. A
    "." in a name becomes "_". It needs the extra `control`.
    """
    control, system = import_extra("control", "control"), problem.system
    if system.n_modes > MAX_EXACT:
        raise TooLargeError(
            f"python-control's signals are float64, which cannot tell {system.n_modes:,} modes "
            "apart: the limit is 2^53. Use Online, whose actions have the devices' levels."
        )
    loop = _Loop(
        problem, make_default(problem) if controller is None else make_controller(controller)
    )
    return control.nlsys(
        loop.update,
        loop.output,
        inputs=signal_names(system.state_names),
        outputs=signal_names(["mode", *system.input_names]),
        states=["step", "last_mode"],
        dt=system.dt or True,
        name=signal_names([name])[0],
    )


class _Loop:
    """Makes a policy look like a pure function.

    An interconnection calls `output` several times a step, from zeros, until it repeats exactly,
    and then calls `update` with the true state. So answers are remembered within a step, and a
    failure is raised only by `update`, which ends the run before any stand-in takes effect.
    """

    _stepper: Stepper
    _at: LoopState

    def __init__(self, problem: Problem, controller: Controller) -> None:
        check_support(controller, problem)
        self._problem, self._controller, self._k = problem, controller, -1
        self._answers: dict[bytes, Array | HybridctlError] = {}
        self._designs: dict[bytes, Stepper] = {}  # by the state at step 0
        self._asked = b""  # the state that a policy last acted on

    def output(self, _time: float, own: Array, x: Array, _params: object) -> Array:
        answer = self._answer(own, x)
        return self._placeholder(own) if isinstance(answer, HybridctlError) else answer.copy()

    def update(self, _time: float, own: Array, x: Array, _params: object) -> Array:
        if isinstance(answer := self._answer(own, x), HybridctlError):
            raise answer
        if self._asked != x.tobytes() and self._k != self._stepper.policy.horizon:
            self._act(self._k, np.array(x, float))  # a policy goes on from its last call
        return np.array([own[0] + 1, answer[0]])

    def _placeholder(self, own: Array) -> Array:
        return np.append(own[1], np.zeros(self._problem.system.n_inputs))

    def _answer(self, own: Array, x: Array) -> Array | HybridctlError:
        k, previous = round(own[0]), round(own[1])
        if k != self._k:
            if k not in (0, self._k + 1):
                raise ProblemError(
                    f"The controller got step {k} after step {self._k}. Start its states at zero."
                )
            if k:
                check_horizon(self._stepper.policy, self._stepper.name, k)
                self._at = self._stepper.after(self._at, previous)
            self._k, self._answers, self._designs = k, {}, {}
        if k and k == self._stepper.policy.horizon:  # python-control wants a last output too
            return self._placeholder(own)
        if (key := x.tobytes()) not in self._answers:
            try:
                self._answers[key] = self._act(k, np.array(x, float))
            except HybridctlError as error:
                self._answers[key] = error
        return self._answers[key]

    def _act(self, k: int, x: Array) -> Array:
        self._asked = key = x.tobytes()
        if k == 0:
            if key not in self._designs:
                self._designs[key] = Stepper.designed(self._problem, self._controller, x, None)
            self._stepper = self._designs[key]
            self._at = self._stepper.start
        return np.append(*self._stepper.act(self._at, x))
