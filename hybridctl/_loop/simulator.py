"""The closed loop."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from hybridctl._arrays import Array, check_count
from hybridctl._equations.lowering import lower
from hybridctl._equations.model import Model
from hybridctl._errors import (
    HybridctlError,
    PluginError,
    ProblemError,
    TooLargeError,
    fault,
    overflow_error,
)
from hybridctl._loop.design import Design, check_horizon
from hybridctl._loop.ends import ProfileEnds
from hybridctl._loop.interrupts import finishing_imports
from hybridctl._loop.observer import design_filter
from hybridctl._loop.plant import (
    Adder,
    Guards,
    Plant,
    Signal,
    TruePlant,
    adder,
    called,
    read_plant,
    read_signal,
)
from hybridctl._loop.readings import Entries, read_prior, read_start
from hybridctl._loop.record import Record, check_length
from hybridctl._loop.result import Result
from hybridctl._loop.stepper import Moment, Stepper, read_delay
from hybridctl._loop.view import check_problem, view_of
from hybridctl._model.features import Feature
from hybridctl._model.system import SwitchedSystem
from hybridctl._problem.problem import Problem
from hybridctl._problem.timeline import Timeline
from hybridctl._strategy.default import SECOND_CONTROLLER, make_default, make_second
from hybridctl._strategy.estimation import Estimator
from hybridctl._strategy.interfaces import Controller, Policy, check_support
from hybridctl._strategy.registry import Spec, make_controller, make_estimator

Updates: TypeAlias = Callable[[int, np.random.Generator], Mapping[str, ArrayLike] | None]


class Simulator:
    """Runs any controller in closed loop, checks each action and computes the cost.

    Parameters
    ----------
    problem : Problem or Model
        What the controller is designed for, and what the run is priced by.
    plant : SwitchedSystem, Model or callable, optional
        The true plant, if it is not the model: a system of the same sizes, a Model with the same
        states, inputs and devices, or a function ``(k, x, mode, u)`` that returns the next state
        (n,). One that has no outputs is measured by the problem's.
    disturbance, noise : (steps, n) array_like or callable, optional
        Added to the next state, and to the state that the controller sees. A function
        ``(k, rng)`` returns one row (n,). With an estimator the noise is on the r outputs, and
        NaN in it makes a reading missing.
    updates : callable, optional
        A function ``(k, rng)`` that returns profiles by name, or None. The controller gets
        them, with row 0 the present, while the plant and the cost follow the problem's own.
    estimator : str, mapping or Estimator, optional
        The controller then gets its estimate, from the outputs, in place of the state.
    delay : int
        The steps from the choice of an action to its being applied. Until the first one is, the
        plant takes the initial mode, or mode 0, with u as near zero as its bounds allow.
    """

    def __init__(
        self,
        problem: Problem | Model,
        *,
        plant: SwitchedSystem | Model | Plant | None = None,
        disturbance: Signal | None = None,
        noise: Signal | None = None,
        updates: Updates | None = None,
        estimator: Spec | Estimator | None = None,
        delay: int = 0,
    ) -> None:
        self.problem = problem = check_problem(problem)
        self._plant, self._delay = read_plant(problem, plant), read_delay(delay)
        self._estimator = None if estimator is None else make_estimator(estimator)
        self._states = self._sensed = Entries.states(problem)
        if self._estimator is not None:
            design_filter(self._estimator, problem)  # which refuses what does not fit
            self._sensed = Entries.outputs(problem)
        self._disturbance = read_signal("disturbance", disturbance, self._states, problem.system.dt)
        self._noise = read_signal("noise", noise, self._sensed, problem.system.dt)
        self._updates = updates
        self._random = not (disturbance is None and noise is None and updates is None)
        altered = self._random or self._delay or estimator is not None
        self._nominal = self._plant is problem.system and not altered
        if updates is not None and not callable(updates):
            raise ProblemError(
                'updates must be a function of (k, rng), to {"forecast": rows, ...}.'
            )

    @finishing_imports
    def run(
        self,
        controller: Spec | Controller,
        x0: ArrayLike | None = None,
        *,
        steps: int | None = None,
        rng: int | np.random.Generator | None = None,
        estimate: ArrayLike | None = None,
    ) -> Result:
        """Design the controller for `x0` (n,) and run it for `steps`, by default the horizon.

        A Model's `x0` defaults to its initial values. `estimate` (n,) is the estimator's prior at
        time 0, by default `x0`. `rng` seeds the generator that the functions of (k, rng) get. If a
        step fails, the error's `partial` is the run so far.
        """
        problem, controller = self.problem, make_controller(controller)
        started = time.perf_counter()
        x0 = read_start("x0", x0, problem)
        prior = read_prior(estimate, problem, self._estimator is not None, x0)
        steps = problem.horizon if steps is None else check_count("steps", steps, 1)
        check_support(controller, problem)
        check_length(problem, steps)
        problem = _lasting(problem, x0, steps)
        true = (
            problem.system
            if self._plant is self.problem.system
            else _lasting(self._plant, None, steps)
        )
        generator = _generator(rng) if self._random else None
        disturb = adder("disturbance", self._disturbance, self._states, steps, generator)
        noise = adder("noise", self._noise, self._sensed, steps, generator)
        plant = TruePlant(problem, true, x0, disturb)
        stepper = Stepper(problem, controller, steps, self._estimator, self._delay, self._nominal)
        reading = self._reading(plant, noise, 0, x0, problem.initial_mode)
        now = stepper.designed(stepper.start(prior), reading)
        if steps > problem.horizon:
            ProfileEnds(problem).warn(0, steps)
        assert now.design is not None
        run = Record(problem, stepper.name, now.design.policy, x0, steps, started)
        return self._drive(stepper, now, run, plant, reading, noise, generator)

    def _reading(
        self, plant: TruePlant, noise: Adder | None, k: int, x: Array, before: int | None
    ) -> Array:
        if self._nominal:
            return x
        exact = plant.outputs(x, before) if self._estimator else x[: len(self._states.names)]
        return noise(k, exact) if noise else exact

    def _drive(
        self,
        stepper: Stepper,
        now: Moment,
        run: Record,
        plant: TruePlant,
        reading: Array,
        noise: Adder | None = None,
        rng: np.random.Generator | None = None,
    ) -> Result:
        problem, x, nominal, guards = stepper.problem, run.states[0].copy(), self._nominal, None
        if not nominal and Feature.GUARDS in problem.features:
            guards = Guards(problem, x, Timeline(problem._data))
        ends = ProfileEnds(problem, own=False) if self._updates else None
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                for k in range(len(run.modes)):
                    if k:
                        reading = x if nominal else self._reading(plant, noise, k, x, now.at.mode)
                    if self._updates and ends:
                        before = now.at.overrides
                        now = stepper.step(now, reading, _updated(self._updates, k, rng))
                        ends.renew(k, before, now.at.overrides, now.given)
                        ends.warn(k, k + 1)
                    else:
                        now = stepper.step(now, reading)
                    mode, u = now.due
                    if guards:
                        mode = guards.taken(k, x, mode, u, {})
                    if not nominal:
                        if problem._view and (self._delay or mode != now.due[0]):
                            mode, u = problem._view.completed(k, x, mode, u, {})
                        run.note(now, reading)
                    elif not k and run.policy.horizon is not None and run.policy.plan() is None:
                        plant.carry = None  # the added states of one plan stand as it has them
                    run.modes[k], run.inputs[k] = mode, u
                    now, x = stepper.after(now, mode), plant.step(k, mode, run.rows[k])
                    if not math.isfinite(sum(x.tolist())):
                        raise overflow_error(f"the state after step {k}")
                    run.states[k + 1], run.done = x, k + 1
                return run.finish(nominal)
        except HybridctlError as error:
            error.partial = run.partial()
            raise
        except Exception as cause:
            past = run.done >= problem.horizon
            failure = fault(
                f"Step {run.done} of {stepper.name!r} failed: {type(cause).__name__}: {cause}"
                + (" (That is past the horizon. To run on, use 'mpc'.)" if past else "")
            )
            failure.partial = run.partial()
            raise failure from cause


def _lasting(problem: Any, x0: Array | None, steps: int) -> Any:
    """Return a Model's Problem as a whole run from `x0` needs it, and anything else as it is."""
    view = view_of(problem) if isinstance(problem, Problem) else None
    outside = {} if view is None or x0 is None else view.outside(x0, {})
    if view is not None and (outside or not view.lasts(steps)):
        problem = lower(view.stated, steps, outside)
        problem._view.lasts(steps)  # only now does it know where its data ends
    return problem


def _generator(seed: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise ProblemError(f"rng must be a seed from 0 up or a Generator: {seed!r}") from None


def _updated(updates: Updates, k: int, rng: np.random.Generator | None) -> Mapping[str, Any] | None:
    profiles = called("updates(k, rng)", updates, k, rng)
    if not isinstance(profiles, Mapping | None):
        raise ProblemError(
            f"updates(k, rng) returned {type(profiles).__name__} at step {k}. It must return "
            'profiles by name, as in {"forecast": rows}, or None.'
        )
    return profiles


def replay(problem: Problem, policy: Policy, x0: Array, name: str = "plan") -> Result:
    """Run a policy that is already designed on the undisturbed model, from `x0` (n,)."""
    check_horizon(policy.horizon, name, problem.horizon)
    stepper = Stepper(problem, name, problem.horizon, exact=True)
    now = stepper.start(x0)
    now = now._replace(design=Design(policy, problem, x0, now.at), told=())
    run = Record(problem, name, policy, x0, problem.horizon, time.perf_counter())
    plant = TruePlant(problem, problem.system, x0, None)
    return Simulator(problem)._drive(stepper, now, run, plant, x0)


def solve(
    problem: Problem | Model,
    x0: ArrayLike | None = None,
    controller: Spec | Controller | None = None,
    **options: Any,
) -> Result:
    """Run a controller on the undisturbed model from `x0` (n,), over the horizon.

    `controller` is a name, a mapping ``{"name": ..., **options}`` or an instance. By default it
    is "branch-and-bound", or "miqp" where that refuses the problem or finds it too large. A
    Model's `x0` defaults to its initial values.
    """
    loop = Simulator(problem)
    if controller is not None:
        return loop.run(make_controller(controller, **options), x0)
    first = make_default(loop.problem, **options)
    try:
        return loop.run(first, x0)
    except TooLargeError as error:
        if first.name == SECOND_CONTROLLER:
            raise
        try:
            return loop.run(make_second(**options), x0)
        except PluginError:  # it lacks its solver, which is not the first thing to say
            raise error from None
