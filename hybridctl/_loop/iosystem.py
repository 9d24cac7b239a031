"""A controller as a python-control input/output system."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hybridctl._arrays import Array
from hybridctl._equations.model import Model
from hybridctl._errors import HybridctlError, ProblemError, TooLargeError, import_extra
from hybridctl._loop.design import check_horizon
from hybridctl._loop.readings import Entries, default_prior, read_prior
from hybridctl._loop.result import signal_names
from hybridctl._loop.stepper import Moment, Stepper, read_delay
from hybridctl._loop.view import check_problem, own_sizes
from hybridctl._model.modes import MAX_EXACT
from hybridctl._problem.problem import Problem
from hybridctl._strategy.default import make_default
from hybridctl._strategy.estimation import Estimator
from hybridctl._strategy.interfaces import Controller, check_support
from hybridctl._strategy.registry import Spec, make_controller, make_estimator


def to_iosystem(
    problem: Problem | Model,
    controller: Spec | Controller | None = None,
    *,
    name: str = "controller",
    estimator: Spec | Estimator | None = None,
    estimate: ArrayLike | None = None,
    delay: int = 0,
) -> Any:
    """Return a controller as a discrete-time system for python-control's `interconnect`.

    Its inputs are the plant's n states, or with an `estimator` its outputs, by their names. Its
    outputs are "mode" and the m inputs. Its own two states, the step and the last mode, must start
    at zero. The controller is designed for the state that it sees at step 0, and its actions are
    checked as in the Simulator. `estimate` and `delay` are as for `Online`: the delay itself is
    the plant's. A "." in a name becomes "_". It needs the extra `control`.
    """
    control, problem = import_extra("control", "control"), check_problem(problem)
    system = problem.system
    if system.n_modes > MAX_EXACT:
        raise TooLargeError(
            f"python-control's signals are float64, which cannot tell {system.n_modes:,} modes "
            "apart: the limit is 2^53. Use Online, whose actions have the devices' levels."
        )
    controller = make_default(problem) if controller is None else make_controller(controller)
    check_support(controller, problem)
    estimator = None if estimator is None else make_estimator(estimator)
    stepper = Stepper(problem, controller, None, estimator, read_delay(delay))
    prior = read_prior(estimate, problem, estimator is not None, default_prior(problem))
    loop, sensed = _Loop(stepper, prior), Entries.outputs if estimator else Entries.states
    return control.nlsys(
        loop.update,
        loop.output,
        inputs=signal_names(sensed(problem).names),
        outputs=signal_names(["mode", *system.input_names[: own_sizes(problem)[1]]]),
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

    _now: Moment  # before the present step's reading
    _done: Moment  # after the reading that was last asked about

    def __init__(self, stepper: Stepper, prior: Array) -> None:
        self._stepper, self._start, self._k = stepper, stepper.start(prior), -1
        self._inputs = own_sizes(stepper.problem)[1]
        self._answers: dict[bytes, Array | HybridctlError] = {}
        self._designs: dict[bytes, Moment] = {}  # by the reading at step 0
        self._asked = b""  # the reading that a policy last acted on
        self._last: int | None = None  # the first step for which the policy has no action

    def output(self, _time: float, own: Array, x: Array, _params: object) -> Array:
        answer = self._answer(own, x)
        return self._placeholder(own) if isinstance(answer, HybridctlError) else answer.copy()

    def update(self, _time: float, own: Array, x: Array, _params: object) -> Array:
        if isinstance(answer := self._answer(own, x), HybridctlError):
            raise answer
        if self._asked != x.tobytes() and not self._ended():
            self._act(np.array(x, float))  # a policy goes on from its last call
        return np.array([own[0] + 1, answer[0]])

    def _placeholder(self, own: Array) -> Array:
        return np.append(own[1], np.zeros(self._inputs))

    def _ended(self) -> bool:
        """Whether the plan has run out. python-control wants outputs up to the last time."""
        return (
            self._k > 0 and self._last is not None and self._k + self._stepper.delay >= self._last
        )

    def _answer(self, own: Array, x: Array) -> Array | HybridctlError:
        k, previous, stepper = round(own[0]), round(own[1]), self._stepper
        if k != self._k:
            if k not in (0, self._k + 1):
                raise ProblemError(
                    f"The controller got step {k} after step {self._k}. Start its states at zero."
                )
            if k:
                check_horizon(self._last, stepper.name, k)
                if not self._ended():
                    self._now = stepper.after(self._done, None if stepper.delay else previous)
            self._k, self._answers, self._designs = k, {}, {}
        if self._ended():
            return self._placeholder(own)
        if (key := x.tobytes()) not in self._answers:
            try:
                self._answers[key] = self._act(np.array(x, float))
            except HybridctlError as error:
                self._answers[key] = error
        return self._answers[key]

    def _act(self, reading: Array) -> Array:
        self._asked = key = reading.tobytes()
        if self._k == 0:
            if key not in self._designs:
                self._designs[key] = self._stepper.designed(self._start, reading)
            self._now = self._designs[key]
        self._done = done = self._stepper.step(self._now, reading)
        assert done.design is not None
        assert done.action is not None
        self._last = done.design.end
        return np.append(done.action[0], done.action[1][: self._inputs])
