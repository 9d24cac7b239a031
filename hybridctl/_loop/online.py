"""A controller in the user's own loop."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hybridctl._arrays import Array, check_count
from hybridctl._errors import HybridctlError, ProblemError, SolverError
from hybridctl._loop.ends import ProfileEnds
from hybridctl._loop.interrupts import finishing_imports
from hybridctl._loop.referee import LoopState
from hybridctl._loop.result import Result
from hybridctl._loop.simulator import check_problem, replay
from hybridctl._loop.stepper import Stepper, check_horizon
from hybridctl._model.labels import in_order, read_state
from hybridctl._model.system import SwitchedSystem
from hybridctl._problem.memory import history_from, history_to, read_array
from hybridctl._problem.problem import Problem
from hybridctl._strategy.interfaces import Action, Controller, check_support
from hybridctl._strategy.registry import Spec, make_controller, spec_of


class OnlineAction(Action):
    """The pair (mode, u), with each device's level in that mode as `levels` (devices,)."""

    levels: Array

    def __repr__(self) -> str:
        return repr(Action(*self))


class Online:
    """Runs a controller one measurement at a time, with its actions checked as in the Simulator.

    It keeps the time served in each mode, the budgets spent, the profiles that it was given and
    the last plan. `save` writes all that to a file, and `load_online` goes on from it. What the
    controller has to compile, it compiles here.

    Parameters
    ----------
    problem : Problem
    controller : str, mapping or Controller
        One that can run on, as "mpc" does. One that plans once stops at the problem's horizon.

    Attributes
    ----------
    problem : Problem
    """

    @finishing_imports
    def __init__(self, problem: Problem, controller: Spec | Controller = "mpc") -> None:
        self.problem, self._spec = check_problem(problem), controller
        self._controller = make_controller(controller)
        check_support(self._controller, problem)
        self._controller.prepare(problem)
        self._stepper: Stepper | None = None
        self._last: tuple[LoopState, Array, int] | None = None  # with that step's x and mode
        self._past: list[tuple[Array, int | None]] = []  # for a policy with an end and no memory
        self._result: Result | None = None
        self._ends = ProfileEnds(problem)

    @property
    def steps(self) -> int:
        """The number of steps taken so far, which is the row of the problem's profiles now due."""
        return 0 if self._last is None else self._last[0].k + 1

    def step(
        self, x: ArrayLike, *, applied: ArrayLike | None = None, **profiles: ArrayLike | None
    ) -> OnlineAction:
        """Return the action for the measured state `x` (n,). A step that raises changes nothing.

        The action is the pair (mode, u). Its attribute `levels` has each device's level.

        Parameters
        ----------
        applied : int, str or (devices,) array_like, optional
            The mode that the plant really took, if not that of the last action, or a list of its
            devices' levels. It is a fact even against the rules, and then its dwell counts anew.
        **profiles
            Any profile, such as ``forecast=rows``, with row 0 the present and at least the
            look-ahead's worth of rows. It replaces the problem's own until it is given again.
        """
        system, stepper = self.problem.system, self._stepper
        x = read_state("x", x, system)
        taken = None if applied is None else _read_applied(applied, self.problem.system)
        try:
            if stepper is None or self._last is None:
                stepper = self._designed(x, taken)
                at = stepper.start
            else:
                at = stepper.after(self._last[0], self._last[2] if taken is None else taken)
                check_horizon(stepper.policy, stepper.name, at.k + 1)
            at = stepper.override(at, profiles) if profiles else at
            mode, u = stepper.act(at, x)
        except HybridctlError:
            raise
        except Exception as cause:
            raise SolverError(
                f"Step {self.steps} failed: {type(cause).__name__}: {cause}"
            ) from cause
        self._stepper, self._last, self._result = stepper, (at, x, mode), None
        self.problem = stepper.problem
        self._ends.replace(at.k, profiles, at.overrides)
        self._ends.warn(at.k, at.k + 1)
        if stepper.policy.horizon is not None:
            self._past.append((x, at.mode))
        action = OnlineAction(mode, u)
        action.levels = system._numbering.levels(mode)
        return action

    def _designed(self, x0: Array, initial: int | None = None) -> Stepper:
        problem = self.problem
        if initial is not None and initial != problem.initial_mode:
            problem = _starting_in(problem, initial)
        stepper = Stepper.designed(problem, self._controller, x0, None)
        stepper.policy.logging = False
        return stepper

    @property
    def result(self) -> Result | None:
        """The plan behind the last action, on the model; None before a first step of this process.

        Under "mpc" its `problem` is that step's look-ahead, with the profiles as they then stood.
        """
        if self._result is None and self._stepper is not None and self._last is not None:
            policy, name, x = self._stepper.policy, self._stepper.name, self._last[1]
            if (plan := policy.plan()) is not None:
                self._result = replay(*plan, x, name)
            elif policy.memory() is None:  # it is in the middle of its run, so design it again
                x = x if policy.horizon is None else self._stepper.x0
                self._result = replay(self.problem, self._designed(x).policy, x, name)
        return self._result

    def __repr__(self) -> str:
        return f"Online({self.problem!r}, steps={self.steps})"


def _read_applied(applied: Any, system: SwitchedSystem) -> int:
    if system.devices and (isinstance(applied, list | tuple) or np.ndim(applied)):
        applied = in_order("applied", applied, system, "device")
        flags = [float(x) if isinstance(x, bool | np.bool_) else x for x in applied]
        return system._numbering.of_levels("applied", flags)
    try:
        return system._numbering.read("applied", applied)
    except ProblemError as error:
        levels = ", or a list with each device's level" * bool(system.devices)
        raise ProblemError(f"{error} Give a mode's number or name{levels}.") from None


def _starting_in(problem: Problem, mode: int) -> Problem:
    """Return the problem of a plant that has just taken a mode."""
    rules, start = problem.switching, {"initial_mode": mode, "initial_dwell": 1}
    devices = rules.per_device and [
        dataclasses.replace(x.rules, initial_mode=x.own(mode), initial_dwell=1)
        if x.rules.initial_mode != x.own(mode)
        else x.rules
        for x in problem._logic.rulesets[1:]
    ]
    return problem.replace(switching=dataclasses.replace(rules, per_device=devices, **start))


def state_of(live: Online) -> dict[str, Any]:
    """Return all that `restored` needs: a Problem, and otherwise plain data and arrays."""
    spec = {"name": live._spec} if isinstance(live._spec, str) else spec_of(live._spec)
    state = {"problem": live.problem, "controller": spec, "run": None}
    if live._stepper is not None and live._last is not None:
        (at, x, mode), memory = live._last, live._stepper.policy.memory()
        state["run"] = {
            "step": at.k,
            "x0": live._stepper.x0,
            "x": x,
            "before": at.mode,
            "mode": mode,
            "nodes": at.nodes,
            "rules": history_to(at.history),
            "profiles": dict(at.overrides),
            "policy": memory,
            "past": [list(pair) for pair in live._past] if memory is None else [],
        }
    return state


def restored(state: Mapping[str, Any]) -> Online:
    """Return the `Online` whose `state_of` this is."""
    live = Online(state["problem"], state["controller"])
    try:
        if (run := state["run"]) is not None:
            _resume(live, run)
    except HybridctlError:
        raise
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
        raise ProblemError(f"The saved run is damaged ({type(error).__name__}: {error}).") from None
    return live


def _resume(live: Online, run: Mapping[str, Any]) -> None:
    system, structure = live.problem.system, live.problem._structure
    x0, x = (read_array(key, run[key], (system.n_states,)) for key in ("x0", "x"))
    stepper = live._stepper = live._designed(x0)
    before = None if run["before"] is None else system._numbering.read("before", run["before"])
    nodes = None if run["nodes"] is None else tuple(check_count("nodes", j) for j in run["nodes"])
    history = history_from(structure.logic, run["rules"])
    at = LoopState(check_count("step", run["step"]), before, history, nodes, {})
    if run["policy"] is not None:
        stepper.policy.recall(run["policy"])
    past = stepper.start
    for k, (state, mode) in enumerate(run["past"]):
        past = stepper.after(past, system._numbering.read("past", mode)) if k else past
        live._past.append((read_array("past", state, x.shape), past.mode))
        stepper.act(past, live._past[-1][0])
    if run["profiles"]:
        at = stepper.override(at, run["profiles"], ahead=0)
        live._ends.replace(at.k, at.overrides, at.overrides)
    live._last = at, x, system._numbering.read("mode", run["mode"])
