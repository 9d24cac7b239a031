"""Step a policy and check its actions, for the Simulator, `Online` and python-control."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from hybridctl._arrays import Array
from hybridctl._errors import UnsupportedProblemError, fault
from hybridctl._loop.referee import LoopState, Referee
from hybridctl._problem.problem import Problem
from hybridctl._strategy.interfaces import Controller, Policy, Step, name_of


class Stepper:
    """A policy that was designed for `x0` (n,), and its referee.

    The caller keeps the `LoopState`, so a step that raises has changed nothing. `steps` is the
    run's length, or None if it has no set end.
    """

    def __init__(
        self, problem: Problem, name: str, policy: Policy, x0: Array, steps: int | None
    ) -> None:
        self.problem, self.name, self.policy, self.x0 = problem, name, policy, x0
        check_horizon(policy, name, steps or 1)
        referee = self._referee = Referee(problem, name, steps or policy.horizon)
        self.start, self.after = referee.start, referee.after
        self._overridden = False

    @classmethod
    def designed(
        cls, problem: Problem, controller: Controller, x0: Array, steps: int | None
    ) -> Stepper:
        """Design a controller that supports the problem."""
        return cls(
            problem, name_of(controller), design_policy(controller, problem, x0, 1), x0, steps
        )

    def override(
        self, at: LoopState, profiles: Mapping[str, Any], ahead: int | None = None
    ) -> LoopState:
        """Return the loop's state with some profiles replaced from its step on.

        They must cover `ahead` steps, by default as many as the policy looks ahead.
        """
        policy, self._overridden = self.policy, True
        if ahead is None:
            ahead = policy.lookahead or max((policy.horizon or 0) - at.k, 1)
        return at._replace(
            overrides=self._referee.timeline.read(at.k, ahead, at.overrides, profiles)
        )

    def act(self, at: LoopState, x: Array) -> tuple[int, Array]:
        """Return the policy's action at a measured state (n,), if it is legal."""
        if self._overridden:
            self.policy.foresee(at.overrides)
        referee = self._referee
        allowed = referee.always_allowed or referee.allowed(at)
        action = self.policy.act(tuple.__new__(Step, (at.k, x.copy(), at.mode, allowed)))
        return referee.check(at, action, allowed, (self.x0, x))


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
            "To run past the horizon, use the controller 'mpc', without shrinking."
        )
