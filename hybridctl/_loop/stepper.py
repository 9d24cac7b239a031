"""One step of a closed loop, for the Simulator, `Online` and python-control.

A step takes in a reading, carries the state through the actions that wait, asks the policy, and
checks its action.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from hybridctl._arrays import Array, check_count, frozen
from hybridctl._equations.view import Given
from hybridctl._errors import SolverError, TooLargeError, UnsupportedProblemError
from hybridctl._loop.design import Design, check_horizon, design_from, drifting, with_drift
from hybridctl._loop.observer import Belief, Observer
from hybridctl._loop.plant import Guards
from hybridctl._loop.referee import LoopState, Referee
from hybridctl._loop.stamped import by_the_clock
from hybridctl._loop.view import view_of
from hybridctl._model.features import RULES, Feature
from hybridctl._problem.problem import Problem
from hybridctl._strategy.estimation import Estimator
from hybridctl._strategy.interfaces import Action, Controller, Step, name_of

MAX_DELAY = 10_000


class Moment(NamedTuple):
    """All that a loop knows at the plant's step `at`. The last three are set by `Stepper.step`."""

    at: LoopState
    prior: Belief  # before this step's reading
    waiting: tuple[tuple[int, Array], ...]  # the actions of this step and the next, under a delay
    given: Given
    design: Design | None
    told: tuple[int, ...] | None  # the modes that the policy takes to be waiting; None if it is out
    belief: Belief | None = None
    action: tuple[int, Array] | None = None
    planned: tuple[Array, int | None] | None = None  # the state and last mode that the policy saw

    @property
    def due(self) -> tuple[int, Array]:
        """The action that the plant takes at this step."""
        due = self.waiting[0] if self.waiting else self.action
        assert due is not None
        return due


def read_delay(delay: Any) -> int:
    """Return a delay, as a whole number of steps."""
    if (steps := check_count("delay", delay)) > MAX_DELAY:
        raise TooLargeError(f"The delay is {steps:,} steps, and the limit is {MAX_DELAY:,}.")
    return steps


def idle_action(problem: Problem, k: int) -> Action:
    """Return what a plant takes at step k while the first action waits.

    That is the initial mode, or mode 0, with u as near zero as its bounds allow.
    """
    mode = problem.initial_mode
    if mode is None:
        own = [x.rules.initial_mode or 0 for x in problem._logic.rulesets[1:]]
        mode = problem.system._numbering.number(own) if own else 0
    low, high = (problem._data.course(x).at(k) for x in ("u_min", "u_max"))
    return Action(mode, frozen(np.clip(0.0, low, high)))


class Stepper:
    """Takes a loop from one `Moment` to the next.

    The caller keeps the Moment, so a step that raises has changed nothing. `steps` is the run's
    length, or None if it has no set end. If the loop is `exact`, each reading is the whole state,
    with what a model's lowering added.
    """

    def __init__(
        self,
        problem: Problem,
        controller: Controller | str,
        steps: int | None,
        estimator: Estimator | None = None,
        delay: int = 0,
        exact: bool = False,
    ) -> None:
        self.problem, self.estimator, self.delay = problem, estimator, delay
        self.name = controller if isinstance(controller, str) else name_of(controller)
        self._controller, self._steps, self._view = controller, steps, view_of(problem)
        self.referee = Referee(problem, self.name, steps if delay < problem.horizon else None)
        plain = estimator is None and not delay and (exact or self._view is None)
        self._observer = None if plain else Observer(problem, estimator)
        self._drifting: Problem | None = None
        self._overridden = False

    def start(self, x: Array, k: int = 0) -> Moment:
        """Return the Moment before the first reading, at step k, for a prior `x` (n,)."""
        at = self.referee.start._replace(k=k, nodes=None) if k else self.referee.start
        prior = Belief(x) if self._observer is None else self._observer.start(x)
        waiting = tuple([idle_action(self.problem, k + j) for j in range(self.delay)])
        return Moment(at, prior, waiting, {}, None, None)

    def controlled(self, belief: Belief) -> Problem:
        """Return the problem that the controller is given: with the drift as a forecast, if any."""
        if belief.drift is None or Feature.FORECAST not in getattr(
            self._controller, "supports", ()
        ):
            return self.problem
        if self._drifting is None:
            self._drifting = with_drift(self.problem)
        return self._drifting

    def designed(self, now: Moment, reading: Array | None) -> Moment:
        """Return a Moment with a new policy, for the state that a reading leads to."""
        belief = self._corrected(now, reading)
        at, x, told = self._ahead(now, belief)
        design = self.design(now.prior, at, x)
        if self._steps is None and not now.at.k and (nodes := self.ends_with(design)):
            now = now._replace(at=now.at._replace(nodes=nodes))
            nodes = self._ahead(now, belief)[0].nodes
            design = design._replace(origin=design.origin._replace(nodes=nodes))
        return Moment(*now[:4], design, told)

    def ends_with(self, design: Design) -> tuple[int, ...] | None:
        """Have the referee look for dead ends, if a policy has an end. Return its first nodes."""
        if design.end is None:
            return None
        self.referee = Referee(self.problem, self.name, design.end)
        return self.referee.start.nodes

    def design(self, prior: Belief, at: LoopState, x: Array) -> Design:
        """Design the controller for a first action at the step `at`, from the state `x` (n,)."""
        controller, policy = self._controller, None
        assert not isinstance(controller, str)
        if self.estimator is not None or self.delay:
            policy = controller.design_loop(self.problem, prior.x, self.estimator, self.delay)
        if policy is None:
            design = design_from(controller, self.controlled(prior), at, x)
        elif at.k == self.delay:
            design = Design(policy, self.problem, x, at, embedded=True)
        else:
            raise UnsupportedProblemError(
                f"{self.name!r} does its own estimating and delay, so it must be called once at "
                "each step from step 0 on."
            )
        check_horizon(design.end, self.name, self._steps or at.k + 1)
        if self._steps is None:
            design.policy.logging = False
        return design

    def step(
        self, now: Moment, reading: Array, profiles: Mapping[str, Any] | None = None
    ) -> Moment:
        """Take in a step's reading and new profiles, and choose a legal action.

        The reading has the outputs if there is an estimator, and otherwise the user's states.
        """
        if self._steps is None and now.design and now.design.policy.horizon is not None:
            check_horizon(now.design.end, self.name, now.at.k + self.delay + 1)
        if now.told is None:
            now = self.designed(now, reading)
        if profiles or self._view is not None:
            now = self._informed(now, profiles or {})
        at, prior, waiting, given, design, told, _, _, _ = now
        assert design is not None
        if self._observer is None:
            belief = tuple.__new__(Belief, (reading, None, None))
        else:
            belief = self._observer.correct(prior, at, reading)
        then, x = at, belief.x
        if waiting:
            if (
                self._steps is not None and at.k + self.delay >= self._steps
            ):  # it would come too late
                return now._replace(belief=belief, action=waiting[-1])
            then, x, modes = self._ahead(now, belief)
            if told is not None and modes[: len(told)] != told and self._follows_rules(design):
                design = self.design(prior, then, x)
            told = modes
        if self._view is not None and design.replans and self._view.outside(x, given):
            now = self._informed(now._replace(design=design), {}, x)
            at, given, then = now.at, now.given, self._ahead(now, belief)[0]
        action = self._act(design, at, then, x, belief, reading, given)
        fields = at, prior, waiting, given, design, told, belief, action, (x, then.mode)
        return tuple.__new__(Moment, fields)

    def _act(
        self,
        design: Design,
        at: LoopState,
        then: LoopState,
        x: Array,
        belief: Belief,
        y: Array,
        given: Given,
    ) -> tuple[int, Array]:
        """Ask the policy at the step `at` for the action of the step `then`, and check it."""
        policy, referee, overrides = design.policy, self.referee, then.overrides
        allowed = referee.always_allowed or referee.allowed(then)
        if design.embedded:
            seen = x if self._observer is None else belief.x if self.estimator is None else y
            step, overrides = (at.k, seen.copy(), at.mode, allowed), at.overrides
        else:
            step = then.k - design.origin.k, x.copy(), then.mode, allowed
            if self._drifting is not None and belief.drift is not None and design.replans:
                overrides = drifting(self.problem, then, design.ahead(then.k), belief.drift)
        if overrides or self._overridden:
            self._overridden = True
            policy.foresee(overrides)
        action = policy.act(tuple.__new__(Step, step))
        try:
            return referee.check(then, action, allowed, (design.x0, x))
        except SolverError as error:
            if self._view is None or not self._view.carry:
                raise
            try:  # an added input that rests on zero has no size to measure its round-off by
                mode, u = action.mode, self._view.completed(then.k, x, *action, given)[1]
            except (AttributeError, LookupError, TypeError, ValueError):
                raise error from None
            return referee.check(then, Action(mode, u), allowed, (design.x0, x))

    def after(self, now: Moment, mode: int | None = None) -> Moment:
        """Return the next Moment, once the plant has taken the action due, in that `mode`."""
        at, prior, waiting, given, design, told, belief, action, _ = now
        assert belief is not None
        assert action is not None
        due, u = waiting[0] if waiting else action
        mode = due if mode is None else mode
        if self._observer is not None:
            if self._view is not None and (mode != due or waiting or told is None):
                mode, u = self._view.completed(at.k, belief.x, mode, u, given)
            prior = self._observer.predict(belief, at, mode, u, given)
        if waiting:
            waiting = (*waiting[1:], action)
            if told and design is not None:
                told = None if mode != told[0] and self._follows_rules(design) else told[1:]
        fields = self.referee.after(at, mode), prior, waiting, given, design, told, None, None, None
        return tuple.__new__(Moment, fields)

    def missed(self, now: Moment, action: tuple[int, Array]) -> Moment:
        """Return a step with no reading, at which an earlier action stood, and no policy acted."""
        now = now._replace(at=now.at._replace(nodes=None), told=None, action=action)
        if self._view is not None:
            now = self._informed(
                now._replace(action=(self._view.standing(action[0]), action[1])), {}
            )
        return now._replace(belief=self._corrected(now, None))

    def _follows_rules(self, design: Design) -> bool:
        """Whether a policy keeps its own record of the rules, which a surprise would falsify."""
        ruled = not RULES.isdisjoint(self.problem.features)
        return ruled and design.replans and not design.embedded

    def _corrected(self, now: Moment, reading: Array | None) -> Belief:
        if self._observer is None:
            return now.prior if reading is None else Belief(reading)
        return self._observer.correct(now.prior, now.at, reading)

    def _ahead(self, now: Moment, belief: Belief) -> tuple[LoopState, Array, tuple[int, ...]]:
        """Return the step and the state after the actions that wait, and the modes taken."""
        at, x, modes, guards = now.at, belief.x, [], None
        if now.waiting and Feature.GUARDS in self.problem.features:
            guards = Guards(self.problem, now.design.x0 if now.design else x, self.referee.timeline)
        for mode, u in now.waiting:
            assert self._observer is not None
            modes.append(guards.taken(at.k, x, mode, u, at.overrides) if guards else mode)
            x = self._observer.following(x, belief.drift, at, modes[-1], u, now.given)
            at = self.referee.after(at, modes[-1])
        return at, x, tuple(modes)

    def _informed(self, now: Moment, profiles: Mapping[str, Any], x: Array | None = None) -> Moment:
        """Return a Moment with new profiles, by the user's names, from its step on.

        A Model's are made anew for a state `x` that is outside its limits.
        """
        assert now.design is not None
        k, given, view = now.at.k, now.given, self._view
        ahead = now.design.ahead(k + self.delay)
        if view is not None:
            profiles = {name: value for name, value in profiles.items() if value is not None}
            if not (profiles or x is not None or view.stale(k, ahead + self.delay, given)):
                return now
            profiles, given = view.profiles(k, ahead + self.delay, profiles, given, x)
        else:
            profiles = by_the_clock(self.problem, k, ahead + self.delay, profiles)
        return now._replace(at=self.override(now.at, profiles, ahead), given=given)

    def override(self, at: LoopState, profiles: Mapping[str, Any], ahead: int) -> LoopState:
        """Replace some of the problem's profiles from a step on. They must cover `ahead` steps."""
        return at._replace(
            overrides=self.referee.timeline.read(at.k, ahead, at.overrides, profiles)
        )
