"""The action that `Online` returns."""

from __future__ import annotations

from typing import Any, NamedTuple

from hybridctl._arrays import Array
from hybridctl._equations.view import Given
from hybridctl._errors import ProblemError, suggest
from hybridctl._loop.stepper import Moment, Stepper
from hybridctl._loop.view import own_sizes, view_of
from hybridctl._problem.problem import Problem
from hybridctl._strategy.interfaces import Action


class _Context(NamedTuple):
    """The step `k` at which an action is applied, with the whole x and u."""

    problem: Problem
    k: int
    x: Array
    u: Array
    given: Given


class OnlineAction(Action):
    """The pair (mode, u), with each device's level in that mode as `levels` (devices,).

    ``action[name]`` is a device's level, an input, or a task's value.
    """

    levels: Array
    _context: _Context

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, str):
            return tuple.__getitem__(self, key)
        named = self._named()
        if key in named:
            return named[key]
        problem, k, x, u, given = self._context
        if (view := view_of(problem)) is None:
            raise ProblemError(f"{key!r} is no device or input. {suggest(key, named)}")
        return view.value(key, k, x, self.mode, u, given)

    def _named(self) -> dict[str, float]:
        system = self._context.problem.system
        names = (*system.input_names[: len(self.u)], *(device.name for device in system.devices))
        return dict(zip(names, [*self.u.tolist(), *self.levels.tolist()], strict=False))

    def __repr__(self) -> str:
        if (view := view_of(self._context.problem)) is None:
            return repr(Action(*self))
        names = *self._named(), *(task.name for task in view.stated.tasks)
        return f"Action({', '.join(f'{name}={self[name]:g}' for name in names)})"


def action_of(stepper: Stepper, now: Moment) -> OnlineAction:
    """Return the action chosen at a step, with the user's inputs and devices only."""
    assert now.action is not None
    assert now.planned is not None
    (mode, u), problem = now.action, stepper.problem
    _, m, devices = own_sizes(problem)
    action = tuple.__new__(OnlineAction, (mode, u[:m].copy()))
    action.levels = problem.system._numbering.levels(mode)[:devices]
    context = problem, now.at.k + stepper.delay, now.planned[0], u, now.given
    action._context = tuple.__new__(_Context, context)
    return action
