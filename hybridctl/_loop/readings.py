"""Read the states and the outputs that a user gives to a loop, in order or by name."""

from __future__ import annotations

import math
import reprlib
from collections.abc import Mapping, Sequence, Sized
from typing import Any, NamedTuple

import numpy as np

from hybridctl._arrays import Array, as_vector, frozen
from hybridctl._errors import ProblemError, suggest
from hybridctl._loop.view import own_sizes, view_of
from hybridctl._model.labels import Labels
from hybridctl._problem.problem import Problem


class Entries(NamedTuple):
    """The `names` of the entries of a vector, each a "state" or an "output", its `unit`."""

    unit: str
    names: Sequence[str]

    @classmethod
    def states(cls, problem: Problem) -> Entries:
        """Return those of the user's states."""
        return cls("state", problem.system.state_names[: own_sizes(problem)[0]])

    @classmethod
    def outputs(cls, problem: Problem) -> Entries:
        """Return those of the outputs."""
        return cls("output", problem.system.output_names)

    def read(self, name: str, value: Any) -> Array:
        """Return a vector. An output that is NaN, None or left out by name is NaN."""
        if type(value) is not np.ndarray and isinstance(value, Mapping):
            value = self._by_name(name, value)
        if type(value) is list and all(type(x) is float for x in value):
            value = np.array(value)
        elif type(value) is not np.ndarray:
            value = Labels({self.unit: self.names}).ordered(name, value, (self.unit,))
        if self.unit == "state" or _complete(value):
            return as_vector(name, value, len(self.names))
        value, missing = without_gaps(value)
        return frozen(np.where(np.ravel(missing), np.nan, as_vector(name, value, len(self.names))))

    def _by_name(self, name: str, values: Mapping[Any, Any]) -> list[Any]:
        for key, value in values.items():
            if key not in self.names:
                raise ProblemError(
                    f"{name} has {key!r}, which is no {self.unit}. {suggest(key, self.names)} A "
                    "loop takes the outputs if it has an estimator, and otherwise the states."
                )
            if type(value) is not float and np.ndim(value):
                raise ProblemError(f"{key!r} must be one number, got {reprlib.repr(value)}.")
        if self.unit == "state" and (lacking := [x for x in self.names if x not in values]):
            raise ProblemError(
                f"{name} lacks the state {', '.join(map(repr, lacking))}. To work from fewer "
                "readings, give the loop an estimator."
            )
        return [values.get(key) for key in self.names]


def _complete(value: Any) -> bool:
    """Whether a value is a plain vector of floats with no NaN."""
    plain = type(value) is np.ndarray and value.dtype.char == "d" and value.ndim == 1
    return plain and not math.isnan(sum(value.tolist()))


def without_gaps(value: Any) -> tuple[Any, Any]:
    """Return readings with 0 for each that is NaN, None or masked, and the marks of those."""
    if hasattr(value, "iloc"):
        value = value.to_numpy(object, na_value=None)
    try:
        entries = np.array(value, object)
    except ValueError:
        return value, False
    missing = np.reshape([x is None or x != x for x in entries.flat], entries.shape)
    if isinstance(value, np.ma.MaskedArray):
        missing |= np.ma.getmaskarray(value)
    return np.where(missing, 0.0, entries).tolist(), missing


def read_start(name: str, value: Any, problem: Problem) -> Array:
    """Return a whole state (n,) from the user's entries, or from all; a model has a default."""
    view, entries = view_of(problem), Entries.states(problem)
    if view is None:
        if value is None:
            raise ProblemError(f"{name} is missing. Only a Model has a default for it.")
        return entries.read(name, value)
    if value is None:
        return frozen(np.array(view.x0))
    if isinstance(value, Sized) and np.iterable(value) and len(value) == len(view.x0):
        entries = Entries("state", problem.system.state_names)
    own = entries.read(name, value)
    return frozen(np.append(own, view.x0[len(own) :]))


def read_prior(estimate: Any, problem: Problem, estimating: bool, default: Array) -> Array:
    """Return an estimator's prior (n,). What `estimate` leaves out is as in `default` (n,)."""
    if estimate is None:
        return default
    if not estimating:
        raise ProblemError("estimate is the prior of an estimator, and this loop has none.")
    own = Entries.states(problem).read("estimate", estimate)
    return frozen(np.append(own, default[len(own) :]))


def default_prior(problem: Problem) -> Array:
    """Return the prior (n,) of a loop that has no x0: a model's start, or else the reference."""
    view = view_of(problem)
    return frozen(np.array(problem.x_ref[0] if view is None else view.x0))
