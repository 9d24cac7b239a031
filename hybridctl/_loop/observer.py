"""What a loop knows of its plant's state: from readings, the filter, and the model."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from hybridctl._arrays import Array, compact
from hybridctl._equations.view import Given
from hybridctl._errors import ProblemError, SolverError, fault
from hybridctl._loop.referee import LoopState
from hybridctl._loop.view import own_sizes, view_of
from hybridctl._problem.problem import Problem
from hybridctl._problem.timeline import Timeline
from hybridctl._strategy.estimation import Estimator, Filter, Observed
from hybridctl._strategy.interfaces import name_of


class Belief(NamedTuple):
    """The whole state `x` as the loop takes it to be, and the filter's state if there is one.

    After a prediction, `came` has the x, mode, u and profiles from which it was made, until the
    added states have been made exact.
    """

    x: Array
    filtered: Mapping[str, Array] | None = None
    came: tuple[Array, int, Array, Given] | None = None

    @property
    def drift(self) -> Array | None:
        """The estimated offset on the user's next states, if the filter has one."""
        return None if self.filtered is None else self.filtered.get("drift")


def design_filter(estimator: Estimator, problem: Problem) -> Filter:
    """Return an estimator's filter for the states of a problem; of a Model, for the user's own."""
    system, n = problem.system, own_sizes(problem)[0]
    if not system.n_outputs:
        raise ProblemError(
            "An estimator needs outputs, and the system has none. Say what is measured, by "
            "SwitchedSystem(C=) or Model.output()."
        )
    A = system._A_steps.rows[..., :n, :n].reshape(-1, n, n)
    A, C = compact(A), system._C[:, :, :n]
    designed = estimator.design(Observed(A, C, system.state_names[:n], system.output_names))
    if not isinstance(designed, Filter):
        raise fault(f"design() of {name_of(estimator)!r} returned {designed!r}, not a Filter.")
    return designed


class Observer:
    """Corrects a `Belief` by a reading, and predicts it through an action. It keeps nothing."""

    def __init__(self, problem: Problem, estimator: Estimator | None) -> None:
        self._system, self._timeline, view = (
            problem.system,
            Timeline(problem._data),
            view_of(problem),
        )
        self._n, self._carry = own_sizes(problem)[0], view and view.carry
        self._added = self._n < problem.system.n_states
        self._filter = None if estimator is None else design_filter(estimator, problem)
        self._name = name_of(estimator)

    def start(self, x: Array) -> Belief:
        """Return the belief before the first reading, for a prior of the whole state."""
        if self._filter is None:
            return Belief(x)
        return Belief(x, self._checked(self._filter.start(x[: self._n].copy()), 0))

    def correct(self, prior: Belief, at: LoopState, reading: Array | None) -> Belief:
        """Take in a step's outputs, or without a filter the user's states, or None for neither."""
        (x, filtered, came), n, own = prior, self._n, reading
        if self._filter is not None and filtered is not None:
            if reading is not None and not all(map(math.isnan, reading.tolist())):
                C = self._system._C[(at.mode or 0) % len(self._system._C)]
                if self._added:
                    C, reading = C[:, :n], reading - C[:, n:].dot(x[n:])
                filtered = self._filter.correct(filtered, C, reading)
            own = self._checked(filtered, at.k)["x"]
        if own is not None:
            x = np.concatenate((own, x[n:])) if self._added else own
        if came is not None and self._carry:
            x = self._carry(at.k - 1, *came[:3], x, came[3])[1]
        return tuple.__new__(Belief, (x, filtered, None))

    def predict(self, belief: Belief, at: LoopState, mode: int, u: Array, given: Given) -> Belief:
        """Return the belief after the step `at`, before the next reading."""
        (x, filtered, _), n = belief, self._n
        A, offset = self._transition(at, mode, u)
        came = (x, mode, u, given) if self._carry else None
        if self._filter is None or filtered is None:
            following = A.dot(x) + offset
        elif self._added:
            known = offset[:n] + A[:n, n:].dot(x[n:])
            filtered = self._filter.predict(filtered, mode, A[:n, :n], known)
            following = np.concatenate((filtered["x"], A[n:].dot(x) + offset[n:]))
        else:
            filtered = self._filter.predict(filtered, mode, A, offset)
            following = filtered["x"]
        return tuple.__new__(Belief, (following, filtered, came))

    def following(
        self, x: Array, drift: Array | None, at: LoopState, mode: int, u: Array, given: Given
    ) -> Array:
        """Return the whole state after the step `at`, by the model and a drift."""
        A, offset = self._transition(at, mode, u)
        following: Array = A.dot(x) + offset
        if drift is not None:
            following[: self._n] += drift
        return self._carry(at.k, x, mode, u, following, given)[1] if self._carry else following

    def _transition(self, at: LoopState, mode: int, u: Array) -> tuple[Array, Array]:
        A, B, offset = self._timeline.dynamics(at.k, mode, at.overrides)
        return A, offset + B.dot(u) if u.size else offset

    def _checked(self, state: Any, k: int) -> Mapping[str, Array]:
        """Return a filter's state, if its estimate is n finite numbers."""
        try:
            sound = state["x"].shape == (self._n,)
        except (AttributeError, LookupError, TypeError):
            sound = False
        if not sound:
            raise fault(
                f"At step {k}, the estimator {self._name!r} returned {state!r}, not a mapping "
                f'whose "x" is an array of shape ({self._n},).'
            )
        if not math.isfinite(sum(state["x"].tolist())):
            raise SolverError(
                f"At step {k}, the estimate of {self._name!r} is {state['x']}, which is not "
                "finite. Is there an unstable state that no output shows?"
            )
        checked: Mapping[str, Array] = state
        return checked
