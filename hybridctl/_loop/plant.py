"""The true plant of a simulation: its step, its sensors, its guards, and what disturbs it."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from hybridctl._arrays import ONE, Array, as_array
from hybridctl._equations.model import Model
from hybridctl._errors import ProblemError
from hybridctl._loop.readings import Entries, read_start, without_gaps
from hybridctl._loop.view import check_problem, own_sizes, view_of
from hybridctl._model.labels import Labels
from hybridctl._model.modes import nearest
from hybridctl._model.profiles import Profiles
from hybridctl._model.system import SwitchedSystem
from hybridctl._problem.problem import Problem
from hybridctl._problem.roundoff import allowance, resting_sizes
from hybridctl._problem.timeline import Timeline
from hybridctl._tolerances import REFEREE

Plant: TypeAlias = Callable[[int, Array, int, Array], ArrayLike]
Signal: TypeAlias = ArrayLike | Callable[[int, np.random.Generator], ArrayLike]
Adder: TypeAlias = Callable[[int, Array], Array]
Dynamics: TypeAlias = Callable[[int, int, Array], Array]  # from k, the mode and [x u 1]


def read_plant(problem: Problem, plant: Any) -> Any:
    """Return the true plant as a system, a Problem or a function, if it fits the problem."""
    model = problem.system
    if plant is None:
        return model
    if isinstance(plant, Problem | Model):
        plant = check_problem(plant)
        system, alike = plant.system, _own_parts(plant) == _own_parts(problem)
    elif isinstance(plant, SwitchedSystem):
        system = plant
        alike = plant._sizes == model._sizes and plant._E.shape[2] == model._E.shape[2]
    elif callable(plant):
        return plant
    else:
        raise ProblemError(
            "plant must be a SwitchedSystem, a Model or a function of (k, x, mode, u)."
        )
    alike &= system.n_outputs in (0, model.n_outputs) or not model.n_outputs
    if not (alike and math.isclose(system.dt or model.dt or 1, model.dt or system.dt or 1)):
        raise ProblemError(
            f"plant must have the sizes and dt of {model!r}, got {system!r}."
            + " A Model must have the same states, inputs and devices, in the same order."
            * (system is not plant)
        )
    return plant


def _own_parts(problem: Problem) -> tuple[Any, ...]:
    """Return what two models of one plant must have in common."""
    system, (n, m, devices) = problem.system, own_sizes(problem)
    modes = system._numbering.counts[:devices] if devices or view_of(problem) else system.n_modes
    return system.state_names[:n], system.input_names[:m], () if modes == 1 else modes


def _linear(system: SwitchedSystem, problem: Problem) -> Dynamics:
    """Return the step of a system under a problem's forecast."""
    maps, w, n = system._maps, problem._data.course("forecast"), system.n_states
    if system._moving:
        return lambda k, mode, y: system.step(y[:n], mode, y[n:-1], w.at(k), k=k)
    if not w.rows.size:
        return lambda k, mode, y: maps[mode].dot(y)
    E = system._E
    return lambda k, mode, y: maps[mode].dot(y) + E[mode % len(E)].dot(w.at(k))


class TruePlant:
    """The plant of one run from `x0` (n,), in the states, inputs and modes of a problem.

    `step` gives the next state.
    """

    def __init__(self, problem: Problem, plant: Any, x0: Array, disturb: Adder | None) -> None:
        self._problem, self._plant, self._disturb = problem, plant, disturb
        self._n, self._m, self._devices = own_sizes(problem)
        self._model, view = _linear(problem.system, problem), view_of(problem)
        self.carry = view and view.carry
        self._size, self._sensors = problem.system.n_states, problem.system
        self._own: Dynamics  # it gives the user's next states first
        if isinstance(plant, Problem):
            self._x, self._other = (
                read_start("x0", x0[: self._n], plant),
                _linear(plant.system, plant),
            )
            self._own, self._sensors = self._step_other, plant.system
        elif isinstance(plant, SwitchedSystem):
            self._own = self._model if plant is problem.system else _linear(plant, problem)
            self._sensors = plant
        else:
            self._own, self._states = self._call, Entries.states(problem)
        if not self._sensors.output_names:
            self._sensors = problem.system
        plain = view is None and disturb is None and not isinstance(plant, Problem)
        self.step: Dynamics = self._own if plain else self._step

    def _step(self, k: int, mode: int, row: Array) -> Array:
        """Return the next state from ``[x u 1]``, in which it makes the added inputs exact."""
        n, size, following = self._n, self._size, self._own(k, mode, row)
        if n < size or n < len(following):
            own = self._disturb(k, following[:n]) if self._disturb else following[:n]
            added = following if self._own is self._model else self._model(k, mode, row)
            following = np.concatenate((own, added[n:]))
        elif self._disturb:
            following = self._disturb(k, following)
        if self.carry:
            x, u = row[:size].copy(), row[size:-1].copy()
            row[size:-1], following = self.carry(k, x, mode, u, following, {})
        if isinstance(self._plant, Problem):
            self._settle_other(k, following[:n])
        return following

    def outputs(self, x: Array, before: int | None) -> Array:
        """Return what is measured at the state `x`, with the mode of the step `before`."""
        C, mode = self._sensors._C, before or 0
        if isinstance(self._plant, Problem) and self._sensors is self._plant.system:
            x, mode = self._x, self._other_mode(mode)
        y: Array = C[mode % len(C)].dot(x)
        return y

    def _call(self, k: int, mode: int, row: Array) -> Array:
        x, u = row[: self._n].copy(), row[self._size : self._size + self._m].copy()
        return _vector("plant(k, x, mode, u)", self._plant, self._states, k, x, mode, u)

    def _other_mode(self, mode: int) -> int:
        """Return the other model's mode: an added device follows its namesake, or stays idle."""
        ours, theirs = self._problem.system, self._plant.system
        if not (ours.devices and theirs.devices):
            return mode % int(theirs.n_modes)
        indices = ours._numbering.indices(mode).tolist()
        added = {x.name: i for x, i in zip(ours.devices, indices, strict=True)}
        rest = (
            min(added.get(x.name, 0), len(x.levels) - 1) for x in theirs.devices[self._devices :]
        )
        return int(theirs._numbering.number([*indices[: self._devices], *rest]))

    def _step_other(self, k: int, mode: int, row: Array) -> Array:
        u = np.zeros(self._plant.system.n_inputs)
        u[: self._m] = row[self._size : self._size + self._m]
        mode = self._other_mode(mode)
        self._taken = mode, u, self._other(k, mode, np.concatenate((self._x, u, ONE)))
        return self._taken[2]

    def _settle_other(self, k: int, own: Array) -> None:
        """Move the other model on to the user's next states, with what its lowering added."""
        (mode, u, following), view = self._taken, view_of(self._plant)
        following = np.concatenate((own, following[self._n :]))
        carry = view and view.carry
        self._x = carry(k, self._x, mode, u, following, {})[1] if carry else following


def called(name: str, function: Callable[..., Any], k: int, *arguments: Any) -> Any:
    """Call one of the user's functions. Any exception becomes a `ProblemError` that names it."""
    try:
        return function(k, *arguments)
    except Exception as error:
        raise ProblemError(f"{name} failed at step {k}: {type(error).__name__}: {error}") from error


def _vector(
    name: str, function: Callable[..., Any], entries: Entries, k: int, *arguments: Any
) -> Array:
    return entries.read(f"The value of {name} at step {k}", called(name, function, k, *arguments))


def read_signal(name: str, signal: Signal | None, entries: Entries, dt: float | None) -> Any:
    """Return a signal as None, a function, or a row for each step. On outputs it may have NaN."""
    if signal is None or callable(signal):
        return signal
    labels, n = Labels({entries.unit: entries.names}), len(entries.names)
    given, missing = labels.ordered(name, signal, ("step", entries.unit)), False
    labels.warn_of_times(dt)
    if entries.unit == "output":
        given, missing = without_gaps(given)
    rows = np.where(missing, np.nan, as_array(name, given, stack=(2, "step")))
    if n == 1 and rows.ndim == 1:
        return rows[:, None]
    if rows.ndim != 2 or rows.shape[1] != n:
        raise ProblemError(
            f"{name} has shape {rows.shape}; it must be (steps, {n}), one row a step, or a "
            "function of (k, rng)."
            + " With an estimator, it is on the outputs."
            * (entries.unit == "output")
        )
    return rows


def adder(
    name: str, signal: Any, entries: Entries, steps: int, rng: np.random.Generator | None
) -> Adder | None:
    """Return the function that adds a signal's value at step k to a vector."""
    if signal is None:
        return None
    if callable(signal):
        return lambda k, x: x + _vector(f"{name}(k, rng)", signal, entries, k, rng)
    if len(signal) < steps:
        raise ProblemError(f"{name} has {len(signal)} rows, but the run has {steps} steps.")
    return lambda k, x: x + signal[k]


class Guards:
    """Decides which mode a perturbed plant really takes."""

    def __init__(self, problem: Problem, x0: Array, timeline: Timeline) -> None:
        self._problem, self._timeline = problem, timeline
        self._largest = np.abs(x0)

    def taken(self, k: int, x: Array, chosen: int, u: Array, overrides: Profiles) -> int:
        """Return the chosen mode if its guard holds, else the first whose guard does, if any.

        For a Model, it is the one among those in which the fewest devices differ.
        """
        rows = self._timeline.at(k, 1, overrides).rows.at(0)
        self._largest = np.maximum(self._largest, np.abs(x))
        shift = rows.shift[rows.mode % len(rows.shift), np.arange(len(rows.mode))]
        values = rows.H.dot(x) + rows.G.dot(u) + shift
        outside = np.maximum(rows.low[0] - values, values - rows.high[0])
        failed = (rows.mode >= 0) & (rows.soft == np.inf) & (outside > 0)
        if chosen not in rows.mode[failed]:
            return chosen
        largest = np.append(self._largest, np.abs(u))
        resting = rows.sizes(resting_sizes(self._problem.system, rows, largest))
        limits = np.where(values < rows.low[0], rows.low[0], rows.high[0])
        failed &= outside > allowance(REFEREE, rows.sizes(largest) + np.abs(shift), limits, resting)
        shut = set(rows.mode[failed].tolist())
        system = self._problem.system
        modes = (chosen, *range(system.n_modes))
        if self._problem._view and (free := [mode for mode in modes if mode not in shut]):
            return nearest(system._numbering, chosen, free)
        return next((mode for mode in modes if mode not in shut), chosen)
