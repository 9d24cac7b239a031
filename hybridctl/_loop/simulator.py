"""The closed loop."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from hybridctl._arrays import Array, check_count
from hybridctl._errors import (
    HybridctlError,
    PluginError,
    ProblemError,
    TooLargeError,
    fault,
    overflow_error,
)
from hybridctl._loop.ends import ProfileEnds
from hybridctl._loop.interrupts import finishing_imports
from hybridctl._loop.plant import (
    Adder,
    Guards,
    Plant,
    Signal,
    adder,
    called,
    check_plant,
    dynamics,
    read_signal,
)
from hybridctl._loop.record import Record, check_length
from hybridctl._loop.result import Result
from hybridctl._loop.stepper import Stepper
from hybridctl._model.features import Feature
from hybridctl._model.labels import read_state
from hybridctl._model.system import SwitchedSystem
from hybridctl._problem.problem import Problem
from hybridctl._strategy.default import SECOND_CONTROLLER, make_default, make_second
from hybridctl._strategy.interfaces import Controller, Policy, check_support
from hybridctl._strategy.registry import Spec, make_controller

Updates: TypeAlias = Callable[[int, np.random.Generator], Mapping[str, ArrayLike] | None]


class Simulator:
    """Runs any controller in closed loop, checks each action and computes the cost.

    Parameters
    ----------
    problem : Problem
        What the controller is designed for, and what the run is priced by.
    plant : SwitchedSystem or callable, optional
        The true plant, if it is not the model: a system of the same sizes, or a function
        ``(k, x, mode, u)`` that returns the next state (n,).
    disturbance, noise : (steps, n) array_like or callable, optional
        Added to the next state, and to the state that the controller sees. A function
        ``(k, rng)`` returns one row (n,).
    updates : callable, optional
        A function ``(k, rng)`` that returns profiles by name, or None. The controller gets
        them, with row 0 the present, while the plant and the cost follow the problem's own.
    """

    def __init__(
        self,
        problem: Problem,
        *,
        plant: SwitchedSystem | Plant | None = None,
        disturbance: Signal | None = None,
        noise: Signal | None = None,
        updates: Updates | None = None,
    ) -> None:
        self.problem = check_problem(problem)
        self._plant = problem.system if plant is None else plant
        self._disturbance = read_signal("disturbance", disturbance, problem.system)
        self._noise = read_signal("noise", noise, problem.system)
        self._updates = updates
        self._random = not (disturbance is None and noise is None and updates is None)
        if plant is not None:
            check_plant(problem.system, plant)
        if updates is not None and not callable(updates):
            raise ProblemError(
                'updates must be a function of (k, rng), to {"forecast": rows, ...}.'
            )

    @finishing_imports
    def run(
        self,
        controller: Spec | Controller,
        x0: ArrayLike,
        *,
        steps: int | None = None,
        rng: int | np.random.Generator | None = None,
    ) -> Result:
        """Design the controller for `x0` (n,) and run it for `steps`, by default the horizon.

        `rng` seeds the generator that the functions of (k, rng) get. If a step fails, the error's
        `partial` is the run so far.
        """
        problem, controller = self.problem, make_controller(controller)
        started = time.perf_counter()
        x0 = read_state("x0", x0, problem.system)
        steps = problem.horizon if steps is None else check_count("steps", steps, 1)
        check_support(controller, problem)
        check_length(problem, steps)
        generator = _generator(rng) if self._random else None
        disturb = adder("disturbance", self._disturbance, problem.system, steps, generator)
        measure = adder("noise", self._noise, problem.system, steps, generator)
        stepper = Stepper.designed(problem, controller, measure(0, x0) if measure else x0, steps)
        if steps > problem.horizon:
            ProfileEnds(problem).warn(0, steps)
        return self._drive(
            stepper, Record(stepper, x0, steps, started), disturb, measure, generator
        )

    def _drive(
        self,
        stepper: Stepper,
        run: Record,
        disturb: Adder | None = None,
        measure: Adder | None = None,
        rng: np.random.Generator | None = None,
    ) -> Result:
        problem, at, x, seen = self.problem, stepper.start, run.states[0].copy(), stepper.x0
        nominal, plant = (
            self._plant is problem.system and not self._random,
            dynamics(problem, self._plant),
        )
        guards = None if nominal or Feature.GUARDS not in problem.features else Guards(problem, x)
        ends = ProfileEnds(problem, own=False) if self._updates else None
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                for k in range(len(run.modes)):
                    if k:
                        seen = measure(k, x) if measure else x
                    if self._updates and ends:
                        if profiles := _updated(self._updates, k, rng):
                            at = stepper.override(at, profiles)
                            ends.replace(k, profiles, at.overrides)
                        ends.warn(k, k + 1)
                    mode, u = stepper.act(at, seen)
                    if guards:
                        mode = guards.taken(k, x, mode, u)
                    run.modes[k], run.inputs[k] = mode, u
                    at, x = stepper.after(at, mode), plant(k, mode, run.rows[k])
                    if disturb:
                        x = disturb(k, x)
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


def check_problem(problem: Any) -> Problem:
    """Return a Problem, and refuse anything else."""
    if not isinstance(problem, Problem):
        hint = " Give its .problem." if hasattr(problem, "problem") else ""
        raise ProblemError(f"problem must be a Problem, got {type(problem).__name__}.{hint}")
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
    stepper = Stepper(problem, name, policy, x0, problem.horizon)
    record = Record(stepper, x0, problem.horizon, time.perf_counter())
    return Simulator(problem)._drive(stepper, record)


def solve(
    problem: Problem, x0: ArrayLike, controller: Spec | Controller | None = None, **options: Any
) -> Result:
    """Run a controller on the undisturbed model from `x0` (n,), over the horizon.

    `controller` is a name, a mapping ``{"name": ..., **options}`` or an instance. By default it
    is "branch-and-bound", or "miqp" where that refuses the problem or finds it too large.
    """
    loop = Simulator(problem)
    if controller is not None:
        return loop.run(make_controller(controller, **options), x0)
    first = make_default(problem, **options)
    try:
        return loop.run(first, x0)
    except TooLargeError as error:
        if first.name == SECOND_CONTROLLER:
            raise
        try:
            return loop.run(make_second(**options), x0)
        except PluginError:  # it lacks its solver, which is not the first thing to say
            raise error from None
