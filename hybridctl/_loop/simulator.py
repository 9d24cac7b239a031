"""The closed loop."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from hybridctl._arrays import Array, IntArray, as_array, as_vector, check_count, frozen
from hybridctl._errors import (
    HybridctlError,
    ProblemError,
    TooLargeError,
    UnsupportedProblemError,
    fault,
    overflow_error,
)
from hybridctl._loop.referee import Referee, broken_state_bounds, judge
from hybridctl._loop.result import Result, Status
from hybridctl._model.system import SwitchedSystem
from hybridctl._problem.problem import Problem
from hybridctl._strategy.interfaces import Controller, Policy, Step, check_support, name_of
from hybridctl._strategy.registry import DEFAULT_CONTROLLER, Spec, make_controller

MAX_TRAJECTORY = 200_000_000  # numbers

Plant: TypeAlias = Callable[[int, Array, int, Array], ArrayLike]
Signal: TypeAlias = ArrayLike | Callable[[int, np.random.Generator], ArrayLike]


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
    """

    def __init__(
        self,
        problem: Problem,
        *,
        plant: SwitchedSystem | Plant | None = None,
        disturbance: Signal | None = None,
        noise: Signal | None = None,
    ) -> None:
        if not isinstance(problem, Problem):
            raise ProblemError(f"problem must be a Problem, got {type(problem).__name__}.")
        self.problem = problem
        self._plant = _read_plant(problem.system, problem.system if plant is None else plant)
        self._disturbance = _read_signal("disturbance", disturbance, problem.system.n_states)
        self._noise = _read_signal("noise", noise, problem.system.n_states)
        self._nominal = (
            (plant is None or plant is problem.system) and disturbance is None and noise is None
        )

    def run(
        self,
        controller: Spec | Controller,
        x0: ArrayLike,
        *,
        steps: int | None = None,
        rng: int | np.random.Generator | None = None,
    ) -> Result:
        """Design the controller for `x0` (n,) and run it for `steps`, by default the horizon.

        `rng` seeds the generator that the disturbance and noise functions get. If a step fails,
        the error's `partial` is the run so far.
        """
        started = time.perf_counter()
        problem, controller = self.problem, make_controller(controller)
        x0 = as_vector("x0", x0, problem.system.n_states)
        steps = problem.horizon if steps is None else check_count("steps", steps, 1)
        check_support(controller, problem)
        run = _Run(problem, name_of(controller), x0, steps, started)
        disturb, measure = self._perturbations(steps, rng)
        seen = measure(0, x0) if measure else x0
        policy = run.policy = design_policy(controller, problem, seen, steps)
        run.designed = time.perf_counter()

        x, mode, states = x0, problem.switching.initial_mode, run.states
        plant, referee = self._plant, run.referee
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                for k in range(steps):
                    if k:
                        seen = measure(k, x) if measure else x
                    allowed = referee.allowed(k)
                    action = policy.act(Step(k, seen.copy(), mode, allowed))
                    mode, u = referee.check(k, action, allowed)
                    referee.record(mode)
                    x = plant(k, x, mode, u)
                    if disturb:
                        x = disturb(k, x)
                    if not math.isfinite(sum(x.tolist())):
                        raise overflow_error(f"the state after step {k}")
                    run.modes[k], run.inputs[k], states[k + 1] = mode, u, x
                    run.done = k + 1
                return run.finish(self._nominal)
        except HybridctlError as error:
            error.partial = run.partial()
            raise
        except Exception as cause:
            past = run.done >= problem.horizon
            failure = fault(
                f"Step {run.done} of {run.name!r} failed: {type(cause).__name__}: {cause}"
                + (" (That is past the horizon. To run on, use 'mpc'.)" if past else "")
            )
            failure.partial = run.partial()
            raise failure from cause

    def _perturbations(self, steps: int, seed: Any) -> list[Callable[[int, Array], Array] | None]:
        """Return the functions that add the disturbance and the noise of step k to a state."""
        if self._disturbance is None and self._noise is None:
            return [None, None]
        try:
            rng = np.random.default_rng(seed)
        except (TypeError, ValueError):
            raise ProblemError(f"rng must be a seed from 0 up or a Generator: {seed!r}") from None
        signals = {"disturbance": self._disturbance, "noise": self._noise}
        return [_adder(name, signal, steps, rng) for name, signal in signals.items()]


class _Run:
    """The record of one run as it grows."""

    def __init__(self, problem: Problem, name: str, x0: Array, steps: int, started: float) -> None:
        _, n, m = problem.system.B.shape
        if steps * (n + m + 2) > MAX_TRAJECTORY:
            raise TooLargeError(
                f"A run of {steps:,} steps is past the limit of {MAX_TRAJECTORY:,} recorded "
                "numbers. Run it in parts."
            )
        self.problem, self.name, self.done = problem, name, 0
        self.started = self.designed = started
        self.policy: Policy
        self.referee = Referee(problem, name, steps)
        self.states, self.inputs = np.empty((steps + 1, n)), np.empty((steps, m))
        self.modes = np.empty(steps, np.int64)
        self.states[0] = x0

    def _trajectory(self, steps: int) -> tuple[Array, Array, IntArray]:
        return self.states[: steps + 1], self.inputs[:steps], self.modes[:steps]

    def finish(self, nominal: bool) -> Result:
        result = self._result(self.done, nominal and self.done == self.problem.horizon)
        if not math.isfinite(result.cost):
            raise overflow_error("the cost")
        if nominal and len(result.violations):
            self.done = k = int(result.violations[0])
            raise fault(
                f"At step {k - 1}, the controller {self.name!r} led the undisturbed plant out of "
                f"the state bounds, to x({k}) = {self.states[k]}."
            )
        return result

    def partial(self) -> Result | None:
        """Return the run so far, cut to where its cost is still finite."""
        with np.errstate(all="ignore"):
            steps = self.done
            while not math.isfinite(self.problem.cost(*self._trajectory(steps))):
                if not steps:
                    return None
                steps = steps * 9 // 10
            return self._result(steps, False)

    def _result(self, steps: int, provable: bool) -> Result:
        problem, run = self.problem, self._trajectory(steps)
        cost = problem.cost(*run)
        verdict: tuple[float | None, float | None, Status] = None, None, Status.HEURISTIC
        if provable and math.isfinite(cost):
            verdict = judge(problem, self.policy, self.name, cost, run)
        states, inputs, modes = run
        stats = {
            "seconds": time.perf_counter() - self.started,
            "design_seconds": self.designed - self.started,
            **self.policy.stats,
        }
        return Result(
            frozen(np.arange(steps + 1.0) * (problem.system.dt or 1.0)),
            frozen(states),
            frozen(inputs),
            frozen(modes),
            cost,
            *verdict,
            stats,
            broken_state_bounds(problem, states, inputs),
            self.name,
            problem,
        )


def design_policy(controller: Controller, problem: Problem, x0: Array, steps: int) -> Policy:
    """Design a controller for a run of at least `steps` steps."""
    policy = controller.design(problem, x0)
    if not isinstance(policy, Policy):
        raise fault(f"design() of {name_of(controller)!r} returned {policy!r}, not a Policy.")
    check_horizon(policy, name_of(controller), steps)
    return policy


def check_horizon(policy: Policy, name: str, steps: int) -> None:
    """Refuse to run a policy for more steps than it has planned."""
    if policy.horizon is not None and steps > policy.horizon:
        raise UnsupportedProblemError(
            f"{name!r} plans for a horizon of {policy.horizon} steps, and {steps} were asked for. "
            "To run past the horizon, use the controller 'mpc', which replans."
        )


def _read_plant(model: SwitchedSystem, plant: Any) -> Callable[[int, Array, int, Array], Array]:
    if isinstance(plant, SwitchedSystem):
        if plant.B.shape != model.B.shape or not math.isclose(
            plant.dt or model.dt or 1, model.dt or plant.dt or 1
        ):
            raise ProblemError(f"plant must have the sizes and dt of {model!r}, got {plant!r}.")
        step = plant.step
        return lambda k, x, mode, u: step(x, mode, u)
    if not callable(plant):
        raise ProblemError("plant must be a SwitchedSystem or a function of (k, x, mode, u).")
    return lambda k, x, mode, u: _called(
        "plant(k, x, mode, u)", plant, len(x), k, x.copy(), mode, u.copy()
    )


def _called(name: str, function: Callable[..., Any], n: int, k: int, *arguments: Any) -> Array:
    """Return the vector (n,) from one of the user's functions, whose faults are its own."""
    try:
        value = function(k, *arguments)
    except Exception as error:
        raise ProblemError(f"{name} failed at step {k}: {type(error).__name__}: {error}") from error
    return as_vector(f"The value of {name} at step {k}", value, n)


def _read_signal(name: str, signal: Signal | None, n: int) -> Any:
    if signal is None or callable(signal):
        return signal
    rows = as_array(name, signal, stack=(2, "step"))
    if n == 1 and rows.ndim == 1:
        return rows[:, None]
    if rows.ndim != 2 or rows.shape[1] != n:
        raise ProblemError(
            f"{name} has shape {rows.shape}; it must be (steps, {n}), one row a step, or a "
            "function of (k, rng)."
        )
    return rows


def _adder(
    name: str, signal: Any, steps: int, rng: np.random.Generator
) -> Callable[[int, Array], Array] | None:
    if signal is None:
        return None
    if callable(signal):
        return lambda k, x: x + _called(f"{name}(k, rng)", signal, len(x), k, rng)
    if len(signal) < steps:
        raise ProblemError(f"{name} has {len(signal)} rows, but the run has {steps} steps.")
    return lambda k, x: x + signal[k]


def solve(
    problem: Problem,
    x0: ArrayLike,
    controller: Spec | Controller = DEFAULT_CONTROLLER,
    **options: Any,
) -> Result:
    """Run a controller on the undisturbed model from `x0` (n,), over the horizon.

    `controller` is a name, a mapping ``{"name": ..., **options}`` or an instance.
    """
    return Simulator(problem).run(make_controller(controller, **options), x0)
