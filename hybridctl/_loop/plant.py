"""The true plant of a simulation: its step, its guards, and the signals that disturb it."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from hybridctl._arrays import Array, as_array
from hybridctl._errors import ProblemError
from hybridctl._model.labels import in_order, read_state
from hybridctl._model.system import SwitchedSystem
from hybridctl._problem.data import Timeline
from hybridctl._problem.problem import Problem
from hybridctl._problem.roundoff import allowance, resting_sizes
from hybridctl._tolerances import REFEREE

Plant: TypeAlias = Callable[[int, Array, int, Array], ArrayLike]
Signal: TypeAlias = ArrayLike | Callable[[int, np.random.Generator], ArrayLike]
Adder: TypeAlias = Callable[[int, Array], Array]


def check_plant(model: SwitchedSystem, plant: Any) -> None:
    """Refuse what cannot stand in for the model."""
    if isinstance(plant, SwitchedSystem):
        alike = plant._sizes == model._sizes and plant._E.shape[2] == model._E.shape[2]
        if not (alike and math.isclose(plant.dt or model.dt or 1, model.dt or plant.dt or 1)):
            raise ProblemError(f"plant must have the sizes and dt of {model!r}, got {plant!r}.")
    elif not callable(plant):
        raise ProblemError("plant must be a SwitchedSystem or a function of (k, x, mode, u).")


def dynamics(problem: Problem, plant: Any) -> Callable[[int, int, Array], Array]:
    """Return the function from a step k, its mode and its ``[x u 1]`` to the next state."""
    if not isinstance(plant, SwitchedSystem):
        name, system, n = "plant(k, x, mode, u)", problem.system, problem.system.n_states
        return lambda k, mode, y: _vector(
            name, plant, system, k, y[:n].copy(), mode, y[n:-1].copy()
        )
    maps, w = plant._maps, problem._data.profiles["forecast"]
    if not w.size:
        return lambda k, mode, y: maps[mode].dot(y)
    E = plant._E
    return lambda k, mode, y: maps[mode].dot(y) + E[mode % len(E)].dot(w[min(k, len(w) - 1)])


def called(name: str, function: Callable[..., Any], k: int, *arguments: Any) -> Any:
    """Call one of the user's functions. Any exception becomes a `ProblemError` that names it."""
    try:
        return function(k, *arguments)
    except Exception as error:
        raise ProblemError(f"{name} failed at step {k}: {type(error).__name__}: {error}") from error


def _vector(
    name: str, function: Callable[..., Any], system: SwitchedSystem, k: int, *arguments: Any
) -> Array:
    return read_state(
        f"The value of {name} at step {k}", called(name, function, k, *arguments), system
    )


def read_signal(name: str, signal: Signal | None, system: SwitchedSystem) -> Any:
    """Return a signal as None, a function, or rows (steps, n)."""
    if signal is None or callable(signal):
        return signal
    rows = as_array(name, in_order(name, signal, system, "step", "state"), stack=(2, "step"))
    n = system.n_states
    if n == 1 and rows.ndim == 1:
        return rows[:, None]
    if rows.ndim != 2 or rows.shape[1] != n:
        raise ProblemError(
            f"{name} has shape {rows.shape}; it must be (steps, {n}), one row a step, or a "
            "function of (k, rng)."
        )
    return rows


def adder(
    name: str, signal: Any, system: SwitchedSystem, steps: int, rng: np.random.Generator | None
) -> Adder | None:
    """Return the function that adds a signal's value at step k to a state."""
    if signal is None:
        return None
    if callable(signal):
        return lambda k, x: x + _vector(f"{name}(k, rng)", signal, system, k, rng)
    if len(signal) < steps:
        raise ProblemError(f"{name} has {len(signal)} rows, but the run has {steps} steps.")
    return lambda k, x: x + signal[k]


class Guards:
    """Decides which mode a perturbed plant really takes."""

    def __init__(self, problem: Problem, x0: Array) -> None:
        self._problem, self._timeline = problem, Timeline(problem._data)
        self._largest = np.abs(x0)

    def taken(self, k: int, x: Array, chosen: int, u: Array) -> int:
        """Return the chosen mode if its guard holds, else the first whose guard does, if any."""
        rows, self._largest = self._timeline.at(k, 1, {}).rows, np.maximum(self._largest, np.abs(x))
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
        modes = (chosen, *range(self._problem.system.n_modes))
        return next((mode for mode in modes if mode not in shut), chosen)
