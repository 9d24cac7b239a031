"""Design a controller for the rest of a run, and for a plant with a drift."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hybridctl._arrays import Array, frozen
from hybridctl._errors import ProblemError, UnsupportedProblemError, fault
from hybridctl._form.graphs import Graphs
from hybridctl._form.history import History, SwitchingLogic
from hybridctl._form.horizon_rules import HorizonRules, RuleState
from hybridctl._loop.referee import LoopState
from hybridctl._loop.view import own_sizes
from hybridctl._model.features import Feature
from hybridctl._model.profiles import Profiles
from hybridctl._problem.problem import Problem, assemble
from hybridctl._problem.timeline import PERIOD, Timeline, override_of
from hybridctl._strategy.interfaces import Controller, Policy, name_of


class Design(NamedTuple):
    """A `policy` for a `problem` from `x0` (n,), whose step 0 is the run's step `origin`.

    One that is `embedded` does the estimating and the delay itself.
    """

    policy: Policy
    problem: Problem
    x0: Array
    origin: LoopState
    embedded: bool = False

    @property
    def end(self) -> int | None:
        """The first step of the run for which it has no action, if there is one."""
        return None if self.policy.horizon is None else self.origin.k + self.policy.horizon

    @property
    def replans(self) -> bool:
        """Whether the policy takes new profiles."""
        return type(self.policy).foresee is not Policy.foresee

    def ahead(self, k: int) -> int:
        """Return how many steps the policy looks ahead from the run's step k."""
        return self.policy.lookahead or max((self.end or 0) - k, 1)


def design_policy(controller: Controller, problem: Problem, x0: Array, steps: int) -> Policy:
    """Design a controller for a run of at least `steps` steps."""
    policy = controller.design(problem, x0)
    if not isinstance(policy, Policy):
        raise fault(f"design() of {name_of(controller)!r} returned {policy!r}, not a Policy.")
    check_horizon(policy.horizon, name_of(controller), steps)
    return policy


def check_horizon(horizon: int | None, name: str, steps: int) -> None:
    """Refuse to run a policy for more steps than the `horizon` that it has planned for."""
    if horizon is not None and steps > horizon:
        raise UnsupportedProblemError(
            f"{name!r} plans for a horizon of {horizon} steps, and {steps} were asked for. "
            "To run past the horizon, use the controller 'mpc', without shrinking."
        )


def design_from(controller: Controller, problem: Problem, at: LoopState, x: Array) -> Design:
    """Design a controller for the steps from `at` on, where the state is `x` (n,).

    One that plans to the problem's end gets the steps that are left. One with a receding horizon
    gets as many as the problem has, since that is its default look-ahead.
    """
    if not at.k:
        return Design(design_policy(controller, problem, x, 1), problem, x, at)
    history = _detached(at.history)
    if at.mode is not None and history.mode != at.mode:  # with no rules, the referee keeps none
        history = history.after(at.mode)
    at, N = at._replace(history=history, overrides={}), problem.horizon
    refusal: Exception = UnsupportedProblemError(
        f"{name_of(controller)!r} plans for a horizon of {N} steps, and its first action would be "
        f"for step {at.k}. To run past the horizon, use the controller 'mpc', without shrinking."
    )
    if at.k < N:
        rest = _rest(problem, at, N - at.k)
        try:
            if (policy := design_policy(controller, rest, x, 1)).lookahead is None:
                return Design(policy, rest, x, at)
        except ProblemError as error:  # it may be only that a look-ahead does not fit
            refusal = error
    rest = _rest(problem, at, N)
    if (policy := design_policy(controller, rest, x, 1)).horizon is not None:
        raise refusal
    return Design(policy, rest, x, at)


def _detached(history: History) -> History:
    """Return a history that later steps cannot overwrite."""
    return history._replace(totals=history.totals[: history.length])


@dataclass(frozen=True, eq=False)
class _Resumed(SwitchingLogic):
    """Rules that start from a `past`: the time served and the budgets spent."""

    past: History

    def start(self) -> History:
        return _detached(self.past)


def _rest(problem: Problem, at: LoopState, horizon: int) -> Problem:
    """Return the problem of `horizon` steps whose step 0 is the step `at`."""
    data, old = Timeline(problem._data).rest(at.k, horizon), problem._logic
    logic = _Resumed(old.rulesets, old.active, old.span, old.features, at.history)
    data = replace(data, structure=replace(data.structure, logic=logic))
    rules = HorizonRules(Graphs(logic, horizon, True), RuleState.of(at.history, horizon), horizon)
    return _timed(assemble(data, rules, object(), None), problem, at.k)


def _timed(part: Problem, problem: Problem, k: int) -> Problem:
    """Give a part of a problem the clock of that problem's step k."""
    if (timing := problem._timing) is not None:
        reaches = tuple((steps - k, source) for steps, source in timing.reaches)
        timing = timing._replace(arguments={}, reaches=reaches)
        part._set(_timing=timing, _first_step=problem._first_step + k)
    return part


def with_drift(problem: Problem) -> Problem:
    """Return the problem with one more forecast for each state, zero, that adds to its next value.

    Of a Model's states, only the user's own get one.
    """
    system, data, n = copy.copy(problem.system), problem._data, own_sizes(problem)[0]
    columns = np.broadcast_to(np.eye(system.n_states, n), (*system._E.shape[:-1], n))
    names = [*system.forecast_names]
    for name in system.state_names[:n]:
        label = f"drift of {name}"
        while label in names:
            label += "'"
        names.append(label)
    system._set(_E=frozen(np.concatenate((system._E, columns), -1)), forecast_names=tuple(names))
    specs = data.structure.specs
    structure = replace(
        data.structure,
        system=system,
        specs=specs | {"forecast": specs["forecast"]._replace(width=len(names))},
        features=problem.features | {Feature.FORECAST},
    )
    forecast = frozen(np.pad(data.profiles["forecast"], ((0, 0), (0, n))))
    data = replace(data, structure=structure, profiles={**data.profiles, "forecast": forecast})
    if (w := data.stated.get("forecast")) is not None:
        data.stated = {**data.stated, "forecast": w._replace(rows=forecast[: len(w.rows)])}
    return _timed(assemble(data, problem._rules, object(), None), problem, 0)


def drifting(problem: Problem, at: LoopState, ahead: int, drift: Array) -> Profiles:
    """Return the overrides of the step `at` for `with_drift(problem)`, under a drift."""
    if "forecast" in at.overrides:
        rows = override_of(at.overrides, "forecast").span(0, ahead)
    else:
        rows = problem._data.course("forecast").span(at.k, ahead)
    forecast = np.hstack([rows, np.broadcast_to(drift, (len(rows), len(drift)))])
    others = {name: x for name, x in at.overrides.items() if name != "forecast" + PERIOD}
    return {**others, "forecast": frozen(forecast)}
