"""A controller in the user's own loop."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hybridctl._arrays import Array, frozen
from hybridctl._equations.model import Model
from hybridctl._errors import HybridctlError, ProblemError, SolverError, TooLargeError, suggest
from hybridctl._loop.action import OnlineAction, action_of
from hybridctl._loop.design import design_policy
from hybridctl._loop.ends import ProfileEnds
from hybridctl._loop.interrupts import finishing_imports
from hybridctl._loop.readings import Entries, default_prior, read_prior
from hybridctl._loop.result import Result
from hybridctl._loop.simulator import replay
from hybridctl._loop.stepper import Moment, Stepper, read_delay
from hybridctl._loop.view import check_problem, own_sizes, view_of
from hybridctl._model.labels import Labels, warn
from hybridctl._problem.problem import Problem
from hybridctl._strategy.estimation import Estimator
from hybridctl._strategy.interfaces import Controller, check_support
from hybridctl._strategy.registry import Spec, make_controller, make_estimator

MAX_MISSED = 100_000  # steps between two calls


class Online:
    """Runs a controller one measurement at a time, with its actions checked as in the Simulator.

    It keeps the time served in each mode, the budgets spent, the profiles that it was given, the
    filter, the actions that wait and the last plan. `save` writes all that to a file, and
    `load_online` goes on from it. What the controller has to compile, it compiles here.

    Parameters
    ----------
    problem : Problem or Model
    controller : str, mapping or Controller
        One that can run on, as "mpc" does. One that plans once stops at the problem's horizon.
    estimator : str, mapping or Estimator, optional
        `step` then takes the outputs, and the controller gets the estimate.
    estimate : (n,) array_like, optional
        The estimator's prior at the first step. By default it is a Model's initial values, or a
        Problem's first `x_ref`.
    delay : int
        The steps from the choice of an action to its being applied. Until the first one is, the
        plant is taken to be in the initial mode, or mode 0, with u as near zero as it may be.

    Attributes
    ----------
    problem : Problem
    """

    @finishing_imports
    def __init__(
        self,
        problem: Problem | Model,
        controller: Spec | Controller = "mpc",
        *,
        estimator: Spec | Estimator | None = None,
        estimate: ArrayLike | None = None,
        delay: int = 0,
    ) -> None:
        self.problem = problem = check_problem(problem)
        self._specs, self._controller = (controller, estimator), make_controller(controller)
        check_support(self._controller, problem)
        estimator = None if estimator is None else make_estimator(estimator)
        self._stepper = Stepper(problem, self._controller, None, estimator, read_delay(delay))
        self._prior = read_prior(estimate, problem, estimator is not None, default_prior(problem))
        self._sensed = Entries.outputs(problem) if estimator else Entries.states(problem)
        self._controller.prepare(self._stepper.controlled(self._stepper.start(self._prior).prior))
        self._last: Moment | None = None
        self._reading: Array | None = None  # the last step's
        self._past: list[tuple[Array, int | None]] = []  # for a policy with an end and no memory
        self._result: Result | None = None
        self._ends = ProfileEnds(problem)

    @property
    def steps(self) -> int:
        """The number of steps so far, which is the row of the problem's profiles now due."""
        return 0 if self._last is None else self._last.at.k + 1

    @property
    def estimate(self) -> Array | None:
        """The state (n,) at the last step, after its reading; before one, the estimator's prior."""
        if self._last is not None and self._last.belief is not None:
            x = self._last.belief.x
        elif self._stepper.estimator is not None:
            x = self._prior
        else:
            return None
        return frozen(x[: own_sizes(self.problem)[0]].copy())

    def step(
        self,
        x: ArrayLike | Mapping[str, float | None] | None = None,
        *,
        y: ArrayLike | Mapping[str, float | None] | None = None,
        at: Any = None,
        applied: ArrayLike | None = None,
        **profiles: ArrayLike | None,
    ) -> OnlineAction:
        """Return the action for a measurement. A step that raises changes nothing.

        The action is the pair (mode, u). Its attribute `levels` has each device's level, and
        ``action[name]`` is one level or input.

        Parameters
        ----------
        x : (n,) array_like or mapping
            The measured state. A mapping has the states by name, or with an estimator the outputs.
        y : (r,) array_like or mapping
            With an estimator, the outputs. One that is NaN, None or left out is a missing reading.
        at : datetime or str, optional
            The time now, for a problem with a clock. Steps missed since the last call count as
            served under the last action. A second call within a step plans it anew.
        applied : int, str or (devices,) array_like, optional
            The mode that the plant really took since the last step, if not the one that was due,
            or its devices' levels. It is a fact even against the rules, and then its dwell counts
            anew.
        **profiles
            Any profile, such as ``forecast=rows``, with row 0 the present and at least the
            look-ahead's worth of rows. It replaces the problem's own until it is given again.
        """
        reading, last, stepper = self._read(x, y), self._last, self._stepper
        k = self._step_at(at) if at is not None else 0 if last is None else last.at.k + 1
        taken = None if applied is None else self._read_applied(applied)
        try:
            if last is None:
                stepper = stepper if taken is None else self._starting(taken)
                before = stepper.start(self._prior, k)
            elif k == last.at.k + 1:
                before = stepper.after(last, taken)
            elif k == last.at.k:
                before = last._replace(told=None)
                if self._reading is not None:
                    reading = np.where(np.isnan(reading), self._reading, reading)
            else:
                before = self._served(last, k, taken)
            now = stepper.step(before, reading, profiles)
        except HybridctlError:
            raise
        except Exception as cause:
            raise SolverError(f"Step {k} failed: {type(cause).__name__}: {cause}") from cause
        self._stepper, self.problem = stepper, stepper.problem
        self._last, self._reading, self._result = now, reading, None
        if now.at.overrides is not before.at.overrides:
            self._ends.renew(k, before.at.overrides, now.at.overrides, now.given)
        self._ends.warn(0 if last is None else last.at.k + 1, k + 1)
        if now.design and now.planned and now.design.policy.horizon is not None:
            self._past = self._past if now.design is before.design else []
            self._past.append(now.planned)
        return action_of(stepper, now)

    def _read(self, x: Any, y: Any) -> Array:
        if x is not None and y is not None:
            raise ProblemError("step got both x and y. Give y with an estimator, and x without.")
        if self._stepper.estimator is None:
            if x is None:
                hint = " y is for a loop with an estimator." * (y is not None)
                raise ProblemError(f"step needs the measured state x.{hint}")
            return self._sensed.read("x", x)
        if y is None and not isinstance(x, Mapping):
            raise ProblemError(
                "This loop has an estimator, so step takes the outputs, as y=[...] or by name. "
                "NaN is a missing reading."
            )
        return self._sensed.read("y", x if y is None else y)

    def _step_at(self, at: Any) -> int:
        """Return the step in which a time lies, if the loop can go on to it."""
        if (clock := self.problem.clock) is None:
            raise ProblemError(
                "at needs a clock, and the problem has none. Give it one, by clock=."
            )
        k, last = clock._step_at(at), max(self.steps - 1, 0)
        if k < last:
            what = "the step of the last call" if self._last else "the clock's first step"
            raise ProblemError(
                f"at is {at}, which is before {what}: that starts at {clock._shifted(last).start}."
            )
        if self._last is not None and k - self.steps > MAX_MISSED:
            raise TooLargeError(
                f"at is {at}, so {k - self.steps:,} steps have been missed, and the limit is "
                f"{MAX_MISSED:,}. Check the time, or start a new loop."
            )
        return k

    def _served(self, last: Moment, k: int, taken: int | None) -> Moment:
        """Return the Moment before the reading of step k, with the last action standing till then.

        Under a delay, `taken` is the mode of the last of those steps only.
        """
        stepper, now, view, lost = self._stepper, last, view_of(self.problem), set[str]()
        assert last.action is not None
        for _ in range(k - self.steps):
            now = stepper.missed(stepper.after(now, None if stepper.delay else taken), last.action)
            if view is not None and now.belief is not None:
                lost |= view.overdue(now.at.k, now.belief.x, *now.due, now.given)
                taken = taken if taken is None or stepper.delay else view.standing(taken)
        for name in sorted(lost):
            warn(f"The task {name!r} did not run, as its last start fell into the steps missed.")
        return stepper.after(now, taken)

    def _read_applied(self, applied: Any) -> int:
        system, count = self.problem.system, own_sizes(self.problem)[2]
        if count and (isinstance(applied, list | tuple | Mapping) or np.ndim(applied)):
            names = [device.name for device in system.devices[:count]]
            due = self.problem.initial_mode or 0 if self._last is None else self._last.due[0]
            levels = system._numbering.levels(due).tolist()
            if isinstance(applied, Mapping):
                for key in applied.keys() - set(names):
                    raise ProblemError(f"applied has {key!r}, no device. {suggest(key, names)}")
                applied = [applied.get(name, x) for name, x in zip(names, levels, strict=False)]
            applied = Labels({"device": names}).ordered("applied", applied, ("device",))
            flags = [float(x) if isinstance(x, bool | np.bool_) else x for x in applied]
            added = levels[count:] if len(flags) == count else []
            return system._numbering.of_levels("applied", flags + added)
        try:
            return system._numbering.read("applied", applied)
        except ProblemError as error:
            hint = ", or a list with each device's level" * bool(count)
            raise ProblemError(f"{error} Give a mode's number or name{hint}.") from None

    def _starting(self, mode: int) -> Stepper:
        """Return the stepper of a plant that has just taken a mode."""
        old = self._stepper
        if mode == self.problem.initial_mode:
            return old
        problem = _starting_in(self.problem, mode)
        return Stepper(problem, self._controller, None, old.estimator, old.delay)

    @property
    def result(self) -> Result | None:
        """The plan behind the last action, on the model; None before a first step of this process.

        Under "mpc" its `problem` is that step's look-ahead, with the profiles as they then stood.
        Under a delay it starts where the action is applied.
        """
        now, name = self._last, self._stepper.name
        if self._result is None and now and now.design and now.planned and not now.design.embedded:
            (policy, problem, x0, *_), x = now.design, now.planned[0]
            if (plan := policy.plan()) is not None:
                self._result, first = replay(*plan, x, name), now.at.k + self._stepper.delay
            elif policy.memory() is None:  # it is in the middle of its run, so design it again
                x, first = x if policy.horizon is None else x0, now.design.origin.k
                self._result = replay(
                    problem, design_policy(self._controller, problem, x, 1), x, name
                )
            if self._result and (view := view_of(self.problem)):
                named = view.on(self._result.problem, first, now.given)
                self._result = dataclasses.replace(self._result, problem=named)
        return self._result

    def __repr__(self) -> str:
        return f"Online({self.problem!r}, steps={self.steps})"


def _starting_in(problem: Problem, mode: int) -> Problem:
    """Return the problem of a plant that has just taken a mode."""
    rules, start = problem.switching, {"initial_mode": mode, "initial_dwell": 1}
    devices = rules.per_device and [
        dataclasses.replace(x.rules, initial_mode=x.own(mode), initial_dwell=1)
        if x.rules.initial_mode != x.own(mode)
        else x.rules
        for x in problem._logic.rulesets[1:]
    ]
    started = problem.replace(switching=dataclasses.replace(rules, per_device=devices, **start))
    return view.on(started) if (view := view_of(problem)) else started
